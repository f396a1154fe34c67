// What the footprint kernels of planes and of volumes share. One kernel gathers each cell's voxels and another each
// voxel's cells, so neither needs atomics. The arguments are in device memory, so that one CUDA graph serves every run
// of passes, and `node` counts on from their first item. A long launch is cut into runs of blocks from `first_block`
// on.
#pragma once
#include "../footprint/damping.h"
#include "teams.cuh"

NKM_BEGIN

template <class Real> NKM_FN Pass pass_at(const ProjectViews<Real>& a, int) { return {a.first, int(a.last - a.first)}; }
template <class Real> NKM_FN Pass pass_at(const BackprojectViews<Real>& a, int) {
    return {a.first, int(a.last - a.first)};
}
template <template <class> class Step, class Real> NKM_FN Pass pass_at(const Step<Real>& a, int node) {
    return pass_of(a, a.first + node);
}

// The views that a launch has blocks for.
template <class Real> NKM_FN int room_of(const ProjectViews<Real>& a) { return int(a.last - a.first); }
template <template <class> class Step, class Real> NKM_FN int room_of(const Step<Real>& a) { return a.most_views; }

// What is back-projected, and into what. The lines of a pass's member begin at line_of(member, view).
template <class Real> struct Backprojection {
    const Real* values;
    Real* image;
    bool by_member;
    int lines;

    NKM_FN Backprojection(const BackprojectViews<Real>& a)
        : values(a.values), image(a.image), by_member(false), lines(a.views.lines) {}
    template <class Step>
    NKM_FN Backprojection(const Step& a) : values(a.changes), image(a.stepped), by_member(true), lines(a.views.lines) {}
    NKM_FN long long line_of(int member, int view) const { return (long long)(by_member ? member : view) * lines; }
};

// The whole numbers k whose [k, k + 1] may meet [low, high], within 0 to count.
template <class Real> NKM_FN void indices_met(Real low, Real high, int count, int& first, int& end) {
    first = int(clamped(low, Real(0), Real(count)));
    end = int(clamped(high + 1, Real(0), Real(count)));
}

// A view's slabs. Pixel `place` of a slab lies between the edges `place` and `place + 1`.
template <class Real> struct Slabs {
    const View<Real>& view;

    NKM_FN int count() const { return view.along_x() ? view.views.height : view.views.width; }
    NKM_FN int places() const { return view.along_x() ? view.views.width : view.views.height; }
    NKM_FN int x(int slab, int place) const { return view.along_x() ? place : slab; }
    NKM_FN int y(int slab, int place) const { return view.along_x() ? slab : place; }
    NKM_FN Real column_of_edge(int slab, int edge) const {
        const Real along = Real(edge), across = Real(slab) + Real(0.5);
        return view.column_of(view.along_x() ? along : across, view.along_x() ? across : along);
    }
};

// The columns that the voxels above a pixel fall on.
template <class Real> struct PixelShadow {
    Real low, high;

    NKM_FN PixelShadow(Real one, Real other) : low(lesser(one, other)), high(greater(one, other)) {}
    static NKM_FN PixelShadow of(const View<Real>& view, int x, int y) {
        const Slabs<Real> slabs = {view};
        const int slab = view.along_x() ? y : x, place = view.along_x() ? x : y;
        return {slabs.column_of_edge(slab, place), slabs.column_of_edge(slab, place + 1)};
    }
};

// The wedge between a detector column's two edges.
template <class Real> struct Wedge {
    // Rounding must not lose a pixel that the other direction finds.
    static constexpr Real MARGIN = Real(0.01);
    Real slope[2], start[2];

    NKM_FN Wedge(const View<Real>& view, int column) {
        NKM_FOR(edge, 2) {
            Real along, across, offset;
            view.line_of(view.tangents(false)[column + edge], along, across, offset);
            slope[edge] = -across / along;
            start[edge] = -offset / along + slope[edge] / 2;
        }
    }

    NKM_FN Real edge_in(int edge, int slab) const { return start[edge] + slope[edge] * Real(slab); }
    NKM_FN Real width_in(int slab) const { return magnitude(edge_in(1, slab) - edge_in(0, slab)) + 2 * MARGIN; }
    NKM_FN void places_in(int slab, int places, int& first, int& end) const {
        const Real one = edge_in(0, slab), other = edge_in(1, slab);
        indices_met(lesser(one, other) - MARGIN, greater(one, other) + MARGIN, places, first, end);
    }
};

NKM_END

// A thread for each cell of the views from a.first on.
template <class Real, int D, class Arguments>
__global__ void __launch_bounds__(nkm::BLOCK_THREADS, 1)
    each_length(const Arguments* __restrict__ arguments, int, int first_block) {
    const Arguments& a = *arguments;
    const nkm::Views<Real>& views = a.views;
    const long long thread = nkm::thread_index(first_block), view_cells = (long long)views.lines * views.line_length;
    const long long item = a.first + thread / view_cells;
    const int cell = int(thread % view_cells), line = cell / views.line_length, place = cell % views.line_length;
    if (item >= a.last) return;
    const nkm::View<Real> view(views, views.order[item]);
    const nkm::ColumnRays<Real> rays = view.rays_of(view.tangents(true)[views.depth == nkm::SLICE ? place : line]);
    scale_cells(a, nkm::Cells<Real, D>(view, views.order[item], 0, line, place, rays));
}

// A thread for each row of each view of a pass.
template <class Real, int D, class Arguments>
__global__ void __launch_bounds__(nkm::BLOCK_THREADS, 1)
    each_row(const Arguments* __restrict__ arguments, int node, int first_block) {
    const Arguments& a = *arguments;
    const nkm::Pass pass = pass_at(a, node);
    const int rows = a.views.depth == nkm::SLICE ? 1 : a.views.line_length,
              thread = int(nkm::thread_index(first_block));
    if (pass.count > 1 && thread / rows < pass.count) nkm::damp_row<Real, D>(a, pass, thread / rows, thread % rows);
}
