// Projection by footprints, and steps on a view at a time, on a GPU. One kernel gathers each cell's voxels and the
// other each voxel's cells, so neither needs atomics. In a stack or a volume a thread works out a footprint once, for
// a quad of slices or rows. The arguments are in device memory, so that one CUDA graph serves every run of views.
#include "../footprint/steps.h"
#include "quads.cuh"
#include "teams.cuh"

using namespace nkm;

template <int DEPTH> constexpr int LANES_OF = DEPTH == SLICE ? 1 : QUAD;

// The columns that a column of voxels falls on.
template <class Real> struct VoxelShadow {
    Real low, high;

    NKM_FN VoxelShadow(const View<Real>& view, int x, int y) {
        const Real half_x = view.along_x() ? Real(0.5) : 0, half_y = Real(0.5) - half_x;
        const Real center_x = Real(x) + Real(0.5), center_y = Real(y) + Real(0.5);
        const Real one = view.column_of(center_x - half_x, center_y - half_y);
        const Real other = view.column_of(center_x + half_x, center_y + half_y);
        low = lesser(one, other);
        high = greater(one, other);
    }
};

// The whole numbers k whose [k, k + 1] may meet [low, high], within 0 to count.
template <class Real> NKM_FN void indices_met(Real low, Real high, int count, int& first, int& end) {
    first = int(clamped(low, Real(0), Real(count)));
    end = int(clamped(high + 1, Real(0), Real(count)));
}

// Over every `parts`-th slab from `part`, for the cells of a column from `row` on.
template <int D, int DEPTH, class Real>
NKM_FN RunSums<Real, D, LANES_OF<DEPTH>> sum_over_slabs(const View<Real>& view, const Real* image, int column, int row,
                                                        int part, int parts) {
    const Views<Real>& views = view.views;
    const int slabs = view.along_x() ? views.height : views.width, places = view.along_x() ? views.width : views.height;
    const int stride = views.lattice.material_stride;
    Real slope[2], start[2];
    NKM_FOR(edge, 2) {
        Real along, across, offset;
        view.line_of(view.tangents(false)[column + edge], along, across, offset);
        slope[edge] = -across / along;
        start[edge] = -offset / along + slope[edge] / 2;
    }
    RunSums<Real, D, LANES_OF<DEPTH>> sums;
    NKM_ROLLED for (int slab = part; slab < slabs; slab += parts) {
        const Real one = start[0] + slope[0] * Real(slab), other = start[1] + slope[1] * Real(slab);
        int first, end;
        indices_met(lesser(one, other) - Real(0.01), greater(one, other) + Real(0.01), places, first, end);
        NKM_ROLLED for (int place = first; place < end; ++place) {
            const int x = view.along_x() ? place : slab, y = view.along_x() ? slab : place;
            const VoxelShadow<Real> shadow(view, x, y);
            const Real share = overlap(shadow.low, shadow.high, Real(column));
            const Real* line =
                image + y * views.lattice.outer_stride + (DEPTH == SLICE ? x : x * views.lattice.middle_stride);
            if constexpr (DEPTH == VOLUME) {
                const Real rows = view.rows_per_voxel(Real(x) + Real(0.5), Real(y) + Real(0.5)), step = 1 / rows;
                sums.add_between((Real(row) - view.lowest_row(rows)) * step, step, line, views.slices, stride,
                                 [&](int) { return share * rows; });
            } else {
                sums.add(share, line + row, stride);
            }
        }
    }
    return sums;
}

template <class Real> NKM_FN Real* changes_of(const ProjectViews<Real>&) { return nullptr; }
template <template <class> class Step, class Real> NKM_FN Real* changes_of(const Step<Real>& a) { return a.changes; }

// The cells of the views from a.first + node on. One view has too few to fill a GPU, so `parts` threads share each
// ray's slabs. Their sums meet in shared memory, and then each cell has a thread of its own.
template <class Real, int D, class Arguments, int DEPTH>
__global__ void __launch_bounds__(CELL_THREADS, 1)
    each_cell(const Arguments* __restrict__ arguments, int node, int parts) {
    constexpr int LANES = LANES_OF<DEPTH>;
    const Arguments& a = *arguments;
    const Views<Real>& views = a.views;
    const int runs = CELL_THREADS / parts, block_cells = runs * LANES, view_cells = views.lines * views.line_length;
    const int view_blocks = (view_cells + block_cells - 1) / block_cells,
              first_cell = blockIdx.x % view_blocks * block_cells;
    const int index = views.order[a.first + node + blockIdx.x / view_blocks];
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
    const Cells<Real, D> cells(view, index, line, place, view.rays_of(view.tangents(true)[column_of(cell)]));
    const Vector<Real, D> change = visit_cells(a, cells, scaled(cells.length, sum));
    if (Real* changes = changes_of(a)) {
        store_vector(changes + (long long)line * D * views.line_length + place, views.line_length,
                     scaled(cells.length, change));
    }
}

// What a view back-projects: a step's changes, which are weighted already, or given values times their rays' lengths.
template <class Real, int D, class Step> struct Source {
    static constexpr bool is_step = true;
    static NKM_FN const Real* of_view(const Step& a, int) { return a.changes; }
    static NKM_FN Real* target(const Step& a) { return a.stepped; }
};

template <class Real, int D> struct Source<Real, D, BackprojectViews<Real>> {
    static constexpr bool is_step = false;
    static NKM_FN Real* target(const BackprojectViews<Real>& a) { return a.image; }
    static NKM_FN const Real* of_view(const BackprojectViews<Real>& a, int index) {
        return a.values + (long long)index * a.views.lines * D * a.views.line_length;
    }
};

// A thread for each pixel or quad of voxels: over the view a.first + node for a step, and otherwise over all of them.
template <class Real, int D, class Arguments, int DEPTH>
__global__ void __launch_bounds__(BLOCK_THREADS, 1) each_voxel(const Arguments* __restrict__ arguments, int node) {
    using From = Source<Real, D, Arguments>;
    constexpr int LANES = LANES_OF<DEPTH>;
    const Arguments& a = *arguments;
    const Views<Real>& views = a.views;
    const int runs = DEPTH == SLICE ? 1 : views.lattice.material_stride / QUAD, stride = views.line_length;
    const int pixel = int(thread_index() / runs), z = int(thread_index() - (long long)pixel * runs) * QUAD;
    const int x = pixel % views.width, y = pixel / views.width;
    if (y >= views.height) return;

    RunSums<Real, D, LANES> sums;
    const long long first_item = a.first + node, end_item = From::is_step ? first_item + 1 : a.last;
    NKM_ROLLED for (long long item = first_item; item < end_item; ++item) {
        const int index = views.order[item];
        const View<Real> view(views, index);
        const VoxelShadow<Real> shadow(view, x, y);
        const Real rows =
            DEPTH == VOLUME || views.magnified ? view.rows_per_voxel(Real(x) + Real(0.5), Real(y) + Real(0.5)) : 1;
        int first, end;
        indices_met(shadow.low, shadow.high, views.columns, first, end);
        NKM_ROLLED for (int column = first; column < end; ++column) {
            const Real share = overlap(shadow.low, shadow.high, Real(column));
            const Real* line = From::of_view(a, index) + (DEPTH == SLICE ? column : (long long)column * D * stride);
            const ColumnRays<Real> rays =
                From::is_step ? ColumnRays<Real>{} : view.rays_of(view.tangents(true)[column]);
            if constexpr (DEPTH == VOLUME) {
                sums.add_between(view.lowest_row(rows) + Real(z) * rows, rows, line, views.rows, stride, [&](int row) {
                    return From::is_step ? share : share * Cells<Real, D>(view, index, column, row, rays).length;
                });
            } else {
                sums.add(share * rows * (From::is_step ? 1 : rays.slab_length), line + z, stride);
            }
        }
    }
    Real* target =
        From::target(a) + y * views.lattice.outer_stride + (DEPTH == SLICE ? x : x * views.lattice.middle_stride + z);
    NKM_FOR(d, D) {
        auto* stored = reinterpret_cast<Run<Real, LANES>*>(target + d * views.lattice.material_stride);
        Run<Real, LANES> run = *stored;
        // What pads a volume's lines stays zero.
        NKM_FOR(lane, LANES)
            run.at[lane] += DEPTH != VOLUME || z + lane < views.slices ? sums.of[d].at[lane] : 0;
        *stored = run;
    }
}
