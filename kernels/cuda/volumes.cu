// Footprints of a volume. A warp works along z, so each footprint is worked out by one lane for hundreds of voxels.
#include "line_sums.cuh"
#include "passes.cuh"

using namespace nkm;

constexpr int WARPS = BLOCK_THREADS / WARP;

// Adds the voxels in a column's wedge to the cells from `first_row` on. Each lane takes a slab, from `first_slab` on.
template <class Real, int D>
NKM_FN void add_slabs(LineSums<Real, D, false>& line, const View<Real>& view, const Wedge<Real>& wedge, int column,
                      int first_row, int first_slab) {
    const Slabs<Real> slabs = {view};
    const int slab = first_slab + line.lane;
    int first, end;
    wedge.places_in(slab, slab < slabs.count() ? slabs.places() : 0, first, end);
    const Real widest = greater(wedge.width_in(first_slab), wedge.width_in(first_slab + WARP - 1));
    const int most_places = int(lesser(widest + 2, Real(slabs.places())));
    Real before = slabs.column_of_edge(slab, first);
    NKM_ROLLED for (int place = first; place < first + most_places; ++place) {
        const Real after = slabs.column_of_edge(slab, place + 1);
        const PixelShadow<Real> shadow(before, after);
        const int x = slabs.x(slab, place), y = slabs.y(slab, place);
        const Real rows = view.rows_per_voxel(Real(x) + Real(0.5), Real(y) + Real(0.5)), step = quotient(Real(1), rows);
        const Real share = overlap(shadow.low, shadow.high, Real(column));
        line.add({(long long)y * view.views.width + x, place < end && share > 0, share * rows, 0,
                  (Real(first_row) - view.lowest_row(rows)) * step, step, rows});
        before = after;
    }
}

// A block for each run of rows of each detector column of a pass. Its warps share the slabs.
template <class Real, int D, class Arguments>
__global__ void __launch_bounds__(BLOCK_THREADS, 1)
    each_column(const Arguments* __restrict__ arguments, int node, int first_block) {
    using Sums = LineSums<Real, D, false>;
    const Arguments& a = *arguments;
    const Views<Real>& views = a.views;
    const Pass pass = pass_at(a, node);
    // Neighbouring columns run together, since they read the same voxels.
    const int block = first_block + blockIdx.x, column = block % views.columns, run = block / views.columns;
    const int member = run % room_of(a), first_row = run / room_of(a) * Sums::OUTPUTS;
    if (member >= pass.count) return;
    const int index = views.order[pass.first + member];
    const View<Real> view(views, index);
    const Wedge<Real> wedge(view, column);

    Sums line = {a.image, views.lattice.material_stride, lesser(views.line_length - first_row, int(Sums::OUTPUTS))};
    NKM_ROLLED for (int slab = threadIdx.x / WARP * WARP; slab < Slabs<Real>{view}.count(); slab += BLOCK_THREADS)
        add_slabs(line, view, wedge, column, first_row, slab);
    typename Sums::Place* const own = line.room.window[0].at;
    NKM_FOR(k, Sums::DEEP) own[k * WARP + line.lane] = line.sums[k];
    __syncthreads();

    const ColumnRays<Real> rays = view.rays_of(view.tangents(true)[column]);
    NKM_ROLLED for (int row = threadIdx.x; row < line.outputs; row += BLOCK_THREADS) {
        Vector<Real, D> sum = {};
        NKM_FOR(warp, WARPS) {
            const typename Sums::Place* const part =
                reinterpret_cast<typename Sums::Room*>(shared_memory)[warp].window[0].at;
            NKM_FOR(d, D) sum[d] += part[row].of[d];
        }
        const Cells<Real, D> cells(view, index, member, column, first_row + row, rays);
        visit_cells(a, cells, scaled(cells.length, sum));
    }
}

// A warp for each run of voxels along z, over all the views of a pass. Each lane takes a view.
template <class Real, int D, class Arguments>
__global__ void __launch_bounds__(BLOCK_THREADS, 1)
    each_voxel(const Arguments* __restrict__ arguments, int node, int first_block) {
    using Sums = LineSums<Real, D, true>;
    const Arguments& a = *arguments;
    const Views<Real>& views = a.views;
    const Backprojection<Real> work(a);
    const Pass pass = pass_at(a, node);
    // Neighbouring pixels run together, since they read the same cells.
    const unsigned warp = unsigned(thread_index(first_block) / WARP), plane_row = warp / unsigned(views.width);
    const int x = int(warp % unsigned(views.width)), y = int(plane_row % unsigned(views.height));
    const int first_slice = int(plane_row / unsigned(views.height)) * Sums::OUTPUTS;
    const Occupied<Real> occupied(views.lattice, y, x);
    if (first_slice >= occupied.end || first_slice + Sums::OUTPUTS <= occupied.first) return;

    Sums line = {work.values, views.line_length, lesser(occupied.end - first_slice, int(Sums::OUTPUTS))};
    NKM_ROLLED for (int first_member = 0; first_member < pass.count; first_member += WARP) {
        const int member = lesser(first_member + line.lane, pass.count - 1), index = views.order[pass.first + member];
        const View<Real> view(views, index);
        const PixelShadow<Real> shadow = PixelShadow<Real>::of(view, x, y);
        const Real rows = view.rows_per_voxel(Real(x) + Real(0.5), Real(y) + Real(0.5));
        int first, end;
        indices_met(shadow.low, shadow.high, views.columns, first, end);
        line.add({work.line_of(member, index) + first, member == first_member + line.lane ? end - first : 0,
                  overlap(shadow.low, shadow.high, Real(first)), overlap(shadow.low, shadow.high, Real(end - 1)),
                  view.lowest_row(rows) + Real(first_slice) * rows, rows, quotient(Real(1), rows)});
    }
    Real* const voxels = work.image + y * views.lattice.outer_stride + x * views.lattice.middle_stride + first_slice;
    NKM_FOR(k, Sums::DEEP) {
        const int z = k * WARP + line.lane;
        if (z < line.outputs && first_slice + z >= occupied.first) NKM_FOR(d, D) voxels[d * views.lattice.material_stride + z] += line.sums[k].of[d];
    }
}
