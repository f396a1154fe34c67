// Exact intersection lengths of a line with the pixels, with no matrix.
//
// The grid is cut into slabs across the axis that the ray follows most closely. In one slab the ray meets at most
// two cells along each other axis, and no slab depends on another: so slabs go to SIMD lanes and to a warp's threads.
//
// A line is its length per slab, then (lowest coordinate in slab 0, slope, 1 / |slope|) for each other axis.
// A span is (first slab, end slab, axis).
#pragma once
#include "../common/portable.h"
#include "arguments.h"

NKM_BEGIN

// Where a ray crosses one minor axis within a slab: the lower cell, and the share of the slab spent in it.
template <class T> struct Crossing {
    T cell, share;

    // The explicit fused multiply-add gives every device the same pixels, on which the waves rely.
    NKM_FN Crossing(const RealOf<T>* line, T slab) {
        T lowest = fused(slab, splat<T>(line[1]), splat<T>(line[0]));
        cell = round_down(lowest);
        share = lesser(splat<T>(1), (cell + RealOf<T>(1) - lowest) * line[2]);
    }

    NKM_FN auto inside(int step, int extent) const {
        return (cell >= RealOf<T>(-step)) & (cell < RealOf<T>(extent - step));
    }
};

// A ray in a plane, which meets two pixels in each slab.
template <class Real> struct PlaneRay {
    Real line[4];
    int begin, end, stride, stride_across, extent_across;

    NKM_FN PlaneRay(const Rows<Real>& rows, const Layout<Real>& grid, int ray) {
        const int* span = rows.spans + 3ll * ray;
        NKM_FOR(k, 4) line[k] = rows.lines[4ll * ray + k];
        begin = span[0];
        end = span[1];
        stride = span[2] == 0 ? 1 : grid.pitch;
        stride_across = span[2] == 0 ? grid.pitch : 1;
        extent_across = span[2] == 0 ? grid.height : grid.width;
    }

    template <class T, class Emit> NKM_FN void cross(T slab, Emit emit) const {
        const Crossing<T> a(line + 1, slab);
        const auto pixel = to_int(slab) * stride + to_int(a.cell) * stride_across;
        const auto live = slab < Real(end);
        emit(pixel, a.share * line[0], live & a.inside(0, extent_across));
        emit(pixel + stride_across, (Real(1) - a.share) * line[0],
             live & a.inside(1, extent_across) & (a.share < Real(1)));
    }
};

// Calls emit(pixel, length, wanted) with a T of slabs at a time. Pixels that are not wanted may lie outside the image.
template <class T, class Team, class Emit>
NKM_FN void trace(const Rows<RealOf<T>>& rows, const Layout<RealOf<T>>& grid, int ray, const Team& team, Emit emit) {
    using Real = RealOf<T>;
    const int* span = rows.spans + 3ll * ray;
    const int begin = span[0] + team.rank * Lanes<T>::count, end = span[1], axis = span[2];
    const int advance = Team::size * Lanes<T>::count, plane = grid.pitch * grid.height;
    const int stride = axis == 0 ? 1 : axis == 1 ? grid.pitch : plane;
    const int stride_a = axis == 0 ? grid.pitch : 1, extent_a = axis == 0 ? grid.height : grid.width;
    const Real* stored = rows.lines + (long long)ray * rows.line_size;
    T slab = Lanes<T>::ramp() + Real(begin);

    if (rows.kind == TRACED_2D) {
        const PlaneRay<Real> in_plane(rows, grid, ray);
        NKM_ROLLED for (int i = begin; i < end; i += advance, slab += Real(advance)) in_plane.cross(slab, emit);
        return;
    }
    const int stride_b = axis == 2 ? grid.pitch : plane, extent_b = axis == 2 ? grid.height : grid.depth;
    const Real line[7] = {stored[0], stored[1], stored[2], stored[3], stored[4], stored[5], stored[6]};
    const bool level = line[2] == 0 || line[5] == 0, together = (line[2] > 0) == (line[5] > 0);
    NKM_ROLLED for (int i = begin; i < end; i += advance, slab += Real(advance)) {
        Crossing<T> a(line + 1, slab), b(line + 4, slab);
        T both = level      ? a.share * b.share
                 : together ? lesser(a.share, b.share)
                            : greater(T{}, a.share - (Real(1) - b.share));
        T shares[4] = {both, b.share - both, a.share - both, (Real(1) - a.share) - (b.share - both)};
        auto pixel = to_int(slab) * stride + to_int(a.cell) * stride_a + to_int(b.cell) * stride_b;
        NKM_FOR(k, 4) {
            emit(pixel + ((k & 1) * stride_a + (k >> 1) * stride_b), shares[k] * line[0],
                 (slab < Real(end)) & a.inside(k & 1, extent_a) & b.inside(k >> 1, extent_b)
                     & (shares[k] > 2 * Limits<Real>::epsilon));
        }
    }
}

// Calls visit(pixel, length) for this member's part of a row of any kind.
template <class Real, class Team, class Visit>
NKM_FN void for_each_entry(const Rows<Real>& rows, const Layout<Real>& grid, int ray, const Team& team, Visit visit) {
    if (rows.kind == SPARSE) {
        NKM_ROLLED for (long long k = rows.starts[ray] + team.rank; k < rows.starts[ray + 1]; k += Team::size) {
            visit(rows.pixels[k], rows.lengths[k]);
        }
    } else {
        trace<Real>(rows, grid, ray, team, [&](int pixel, Real length, bool wanted) {
            if (wanted) visit(pixel, length);
        });
    }
}

NKM_END
