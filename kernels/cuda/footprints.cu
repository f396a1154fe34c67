// Projection by footprints, and steps on a view at a time, on a GPU. One kernel gathers each cell's voxels and the
// other each voxel's cells, so neither needs atomics. Neighbouring threads take neighbouring places along a line.
#include "../footprint/steps.h"
#include "teams.cuh"

using namespace nkm;

// Where a column of voxels falls on the detector.
template <class Real> struct VoxelShadow {
    Real low, high, rows_per_voxel, lowest_row;

    NKM_FN VoxelShadow(const View<Real>& view, int x, int y) {
        const Real half_x = view.along_x() ? Real(0.5) : 0, half_y = Real(0.5) - half_x;
        const Real center_x = Real(x) + Real(0.5), center_y = Real(y) + Real(0.5);
        const Real one = view.column_of(center_x - half_x, center_y - half_y),
                   other = view.column_of(center_x + half_x, center_y + half_y);
        low = lesser(one, other);
        high = greater(one, other);
        rows_per_voxel = view.views.depth == VOLUME ? view.rows_per_voxel(center_x, center_y) : 1;
        lowest_row = view.views.depth == VOLUME ? view.lowest_row(rows_per_voxel) : 0;
    }

    NKM_FN Real row_share(int z, int row) const {
        return overlap(lowest_row + Real(z) * rows_per_voxel, lowest_row + Real(z + 1) * rows_per_voxel, Real(row));
    }
};

// The whole numbers k whose [k, k + 1] may meet [low, high], within 0 to count.
template <class Real> NKM_FN void indices_met(Real low, Real high, int count, int& first, int& end) {
    first = int(clamped(low, Real(0), Real(count)));
    end = int(clamped(high + 1, Real(0), Real(count)));
}

template <class Real> NKM_FN long long element_of(const Views<Real>& views, int x, int y, int z) {
    return y * views.lattice.outer_stride + (views.depth == SLICE ? x : x * views.lattice.middle_stride + z);
}

// This member's share of the slabs.
template <int D, class Real, class Team>
NKM_FN Vector<Real, D> sum_over_slabs(const View<Real>& view, const Real* image, int column, int row,
                                      const Team& team) {
    const Views<Real>& views = view.views;
    const int slabs = view.along_x() ? views.height : views.width, places = view.along_x() ? views.width : views.height;
    Real along[2], across[2], offset[2];
    NKM_FOR(edge, 2) view.line_of(view.tangents(false)[column + edge], along[edge], across[edge], offset[edge]);
    Vector<Real, D> sum = {};
    NKM_ROLLED for (int slab = team.rank; slab < slabs; slab += Team::size) {
        const Real one = -(across[0] * (Real(slab) + Real(0.5)) + offset[0]) / along[0];
        const Real other = -(across[1] * (Real(slab) + Real(0.5)) + offset[1]) / along[1];
        int first, end;
        indices_met(lesser(one, other) - Real(0.01), greater(one, other) + Real(0.01), places, first, end);
        NKM_ROLLED for (int place = first; place < end; ++place) {
            const int x = view.along_x() ? place : slab, y = view.along_x() ? slab : place;
            const VoxelShadow<Real> shadow(view, x, y);
            const Real share = overlap(shadow.low, shadow.high, Real(column));
            const Real bottom = (Real(row) - shadow.lowest_row) / shadow.rows_per_voxel;
            int z = row, z_end = row + 1;
            if (views.depth == VOLUME) indices_met(bottom, bottom + 1 / shadow.rows_per_voxel, views.slices, z, z_end);
            NKM_ROLLED for (; z < z_end; ++z) {
                const Real* voxel = image + element_of(views, x, y, z);
                sum = add_scaled(sum, share * shadow.row_share(z, row), load_vector<Real, D>(voxel, views.lattice.material_stride));
            }
        }
    }
    return sum;
}

template <class Real> NKM_FN Real* changes_of(const ProjectViews<Real>&) { return nullptr; }
template <template <class> class Step, class Real> NKM_FN Real* changes_of(const Step<Real>& a) { return a.changes; }

// The cells of the view a.first. A slice has too few to fill a GPU, so there a warp shares each cell's slabs.
template <class Real, int D, class Arguments, class Team>
__global__ void __launch_bounds__(BLOCK_THREADS, 1) each_cell(const Arguments a) {
    const Views<Real>& views = a.views;
    const long long cell = ((long long)blockIdx.x * BLOCK_THREADS + threadIdx.x) / Team::size;
    const int line = int(cell / views.line_length), place = int(cell % views.line_length);
    const int column = views.depth == SLICE ? place : line;
    if (line >= views.lines || column >= views.columns) return;
    const Team team = {};
    const int index = views.order[a.first];
    const View<Real> view(views, index);
    Vector<Real, D> sum = sum_over_slabs<D>(view, a.image, column, views.depth == SLICE ? 0 : place, team);
    NKM_FOR(d, D) sum[d] = team.sum(sum[d]);
    if (team.rank > 0) return;
    const Cells<Real, D> cells(view, index, line, place, view.rays_of(view.tangents(true)[column]));
    const Vector<Real, D> change = visit_cells(a, cells, scaled(cells.length, sum));
    if (Real* changes = changes_of(a)) {
        store_vector(changes + (long long)line * D * views.line_length + place, views.line_length, scaled(cells.length, change));
    }
}

// What a cell back-projects: a step's change, which is weighted already, or a given value times its ray's length.
template <int D, template <class> class Step, class Real>
NKM_FN Vector<Real, D> value_at(const Step<Real>& a, const View<Real>&, int, int, int line, int place) {
    return load_vector<Real, D>(a.changes + (long long)line * D * a.views.line_length + place, a.views.line_length);
}

template <int D, class Real>
NKM_FN Vector<Real, D> value_at(const BackprojectViews<Real>& a, const View<Real>& view, int index, int column, int line, int place) {
    const Cells<Real, D> cells(view, index, line, place, view.rays_of(view.tangents(true)[column]));
    return scaled(cells.length, cells.read_vector(a.values));
}

// A thread for each voxel, over the views from a.first up to a.last.
template <class Real, int D, class Arguments> __global__ void __launch_bounds__(BLOCK_THREADS, 1) each_voxel(const Arguments a) {
    const Views<Real>& views = a.views;
    const long long voxel = (long long)blockIdx.x * BLOCK_THREADS + threadIdx.x;
    const int depth = views.depth == SLICE ? 1 : views.lattice.inner;
    const int z = int(voxel % depth), x = int(voxel / depth % views.width), y = int(voxel / depth / views.width);
    if (y >= views.height) return;
    Vector<Real, D> sum = {};
    NKM_ROLLED for (long long item = a.first; item < a.last; ++item) {
        const int index = views.order[item];
        const View<Real> view(views, index);
        const VoxelShadow<Real> shadow(view, x, y);
        int first, end, first_row = z, end_row = z + 1;
        indices_met(shadow.low, shadow.high, views.columns, first, end);
        const Real bottom = shadow.lowest_row + Real(z) * shadow.rows_per_voxel;
        if (views.depth == VOLUME) indices_met(bottom, bottom + shadow.rows_per_voxel, views.rows, first_row, end_row);
        const Real weight = views.magnified ? view.rows_per_voxel(Real(x) + Real(0.5), Real(y) + Real(0.5)) : 1;
        NKM_ROLLED for (int column = first; column < end; ++column) {
            const Real share = weight * overlap(shadow.low, shadow.high, Real(column));
            NKM_ROLLED for (int row = first_row; row < end_row; ++row) {
                const bool is_slice = views.depth == SLICE;
                sum = add_scaled(sum, share * shadow.row_share(z, row), value_at<D>(a, view, index, column, is_slice ? 0 : column, is_slice ? column : row));
            }
        }
    }
    Real* target = a.image + element_of(views, x, y, z);
    store_vector(target, views.lattice.material_stride, plus(load_vector<Real, D>(target, views.lattice.material_stride), sum));
}
