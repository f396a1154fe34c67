// Footprints of a slice or a stack. In a stack a thread works out a footprint once, for a quad of slices.
#include "passes.cuh"
#include "quads.cuh"

using namespace nkm;

template <int DEPTH> constexpr int LANES_OF = DEPTH == SLICE ? 1 : QUAD;

// Over every `parts`-th slab from `part`, for a column's cells from `slice` on. Neighbouring pixels share an edge.
template <int D, int DEPTH, class Real>
NKM_FN RunSums<Real, D, LANES_OF<DEPTH>> sum_over_slabs(const View<Real>& view, const Real* image, int column,
                                                        int slice, int part, int parts) {
    const Lattice<Real>& lattice = view.views.lattice;
    const Slabs<Real> slabs = {view};
    const Wedge<Real> wedge(view, column);
    const long long x_stride = DEPTH == SLICE ? 1 : lattice.middle_stride, y_stride = lattice.outer_stride;
    const long long place_stride = view.along_x() ? x_stride : y_stride,
                    slab_stride = view.along_x() ? y_stride : x_stride;
    const int stride = lattice.material_stride, count = slabs.count(), places = slabs.places();
    RunSums<Real, D, LANES_OF<DEPTH>> sums;
    NKM_ROLLED for (int slab = part; slab < count; slab += parts) {
        int first, end;
        wedge.places_in(slab, places, first, end);
        auto within_column = [&](int edge) {
            return clamped(slabs.column_of_edge(slab, edge) - Real(column), Real(0), Real(1));
        };
        const Real* pixel = image + slab * slab_stride + first * place_stride + slice;
        Real before = within_column(first);
        NKM_ROLLED for (int place = first; place < end; ++place, pixel += place_stride) {
            const Real after = within_column(place + 1);
            sums.add(magnitude(after - before), pixel, stride);
            before = after;
        }
    }
    return sums;
}

// A pass has too few cells to fill a GPU, so `parts` threads share each ray's slabs. Their sums meet in shared memory,
// and then each cell has a thread of its own.
template <class Real, int D, class Arguments, int DEPTH>
__global__ void __launch_bounds__(CELL_THREADS, 1)
    each_cell(const Arguments* __restrict__ arguments, int node, int first_block, int parts) {
    constexpr int LANES = LANES_OF<DEPTH>;
    const Arguments& a = *arguments;
    const Views<Real>& views = a.views;
    const Pass pass = pass_at(a, node);
    const int runs = CELL_THREADS / parts, block_cells = runs * LANES, view_cells = views.lines * views.line_length;
    const int block = first_block + blockIdx.x, view_blocks = (view_cells + block_cells - 1) / block_cells;
    const int member = block / view_blocks, first_cell = block % view_blocks * block_cells;
    if (member >= pass.count) return;
    const int index = views.order[pass.first + member];
    const View<Real> view(views, index);
    auto column_of = [&](int cell) { return DEPTH == SLICE ? cell : cell / views.line_length; };

    RunSums<Real, D, LANES> sums;
    const int run_start = first_cell + threadIdx.x % runs * LANES;
    if (column_of(run_start) < views.columns) {
        sums = sum_over_slabs<D, DEPTH>(view, a.image, column_of(run_start),
                                        DEPTH == SLICE ? 0 : run_start % views.line_length, threadIdx.x / runs, parts);
    }
    Real* shared = reinterpret_cast<Real*>(shared_memory);
    Vector<Real, D> sum = {};
    NKM_FOR(d, D) {
        reinterpret_cast<Run<Real, LANES>*>(shared)[threadIdx.x] = sums.of[d];
        __syncthreads();
        NKM_ROLLED for (int part = 0; part < parts && threadIdx.x < block_cells; ++part) {
            sum[d] += shared[part * block_cells + threadIdx.x];
        }
        __syncthreads();
    }

    const int cell = first_cell + threadIdx.x, line = cell / views.line_length, place = cell % views.line_length;
    if (threadIdx.x >= block_cells || column_of(cell) >= views.columns) return;
    const Cells<Real, D> cells(view, index, member, line, place, view.rays_of(view.tangents(true)[column_of(cell)]));
    visit_cells(a, cells, scaled(cells.length, sum));
}

// A thread for each pixel of a slice, or of a quad of slices, over all the views of a pass.
template <class Real, int D, class Arguments, int DEPTH>
__global__ void __launch_bounds__(BLOCK_THREADS, 1)
    each_pixel(const Arguments* __restrict__ arguments, int node, int first_block) {
    constexpr int LANES = LANES_OF<DEPTH>;
    const Arguments& a = *arguments;
    const Views<Real>& views = a.views;
    const Backprojection<Real> work(a);
    const Pass pass = pass_at(a, node);
    const int runs = DEPTH == SLICE ? 1 : views.lattice.material_stride / QUAD, stride = views.line_length;
    const long long thread = thread_index(first_block), pixel = thread / runs;
    const int x = int(pixel % views.width), y = int(pixel / views.width), slice = int(thread - pixel * runs) * QUAD;
    if (y >= views.height) return;
    const Occupied<Real> occupied(views.lattice, y, DEPTH == SLICE ? 0 : x);
    const int place = DEPTH == SLICE ? x : slice;
    if (place + LANES <= occupied.first || place >= occupied.end) return;

    RunSums<Real, D, LANES> sums;
    NKM_ROLLED for (int member = 0; member < pass.count; ++member) {
        const int index = views.order[pass.first + member];
        const View<Real> view(views, index);
        const PixelShadow<Real> shadow = PixelShadow<Real>::of(view, x, y);
        const Real weight = views.magnified ? view.rows_per_voxel(Real(x) + Real(0.5), Real(y) + Real(0.5)) : 1;
        const Real* const values = work.values + work.line_of(member, index) * D * stride + slice;
        int first, end;
        indices_met(shadow.low, shadow.high, views.columns, first, end);
        NKM_ROLLED for (int column = first; column < end; ++column)
            sums.add(weight * overlap(shadow.low, shadow.high, Real(column)),
                     values + column * (DEPTH == SLICE ? 1 : D * stride), stride);
    }
    Real* target =
        work.image + y * views.lattice.outer_stride + (DEPTH == SLICE ? x : x * views.lattice.middle_stride + slice);
    NKM_FOR(d, D) {
        auto* stored = reinterpret_cast<Run<Real, LANES>*>(target + d * views.lattice.material_stride);
        Run<Real, LANES> run = *stored;
        NKM_FOR(lane, LANES)
            run.at[lane] += occupied.template holds<Real>(place + lane) ? sums.of[d].at[lane] : 0;
        *stored = run;
    }
}
