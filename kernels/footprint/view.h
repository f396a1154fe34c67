// The geometry of one view, for the distance-driven footprints of De Man and Basu.
//
// The grid is cut into slabs across the rays. A cell reads the mean, over its width and height, of each slab's pixels
// as they fall on the detector, times its ray's length within a slab.
#pragma once
#include "../common/occupied.h"
#include "../common/small_matrix.h"
#include "arguments.h"

NKM_BEGIN

// No detector that footprints are used for reaches this far round, and the series below holds up to it.
constexpr double WIDEST_TANGENT = 0.7;

// To 2e-8: a Chebyshev fit of atan(t) / t in t^2.
template <class T> NKM_FN T small_arctangent(T t) {
    constexpr double series[] = {0.0214322285622, -0.0628994853905, 0.102991916377, -0.141569037253,
                                 0.199899317278,  -0.33333031694,   0.999999984983};
    T sum = {};
    NKM_FOR(k, 7) sum = sum * (t * t) + RealOf<T>(series[k]);
    return sum * t;
}

// What a column's rays have in common.
template <class T> struct ColumnRays {
    T slab_length;    // in cm, within the plane
    T slope_per_row;  // of a ray, for each row from ROW_ZERO
    T coverage;       // the sum over the slabs of a pixel's area on the detector, in cells
};

template <class Real> struct View {
    const Views<Real>& views;
    Real entries[VIEW_ENTRIES];

    NKM_FN View(const Views<Real>& all, int index) : views(all) {
        NKM_FOR(k, VIEW_ENTRIES) entries[k] = all.geometry[(long long)index * VIEW_ENTRIES + k];
    }

    NKM_FN bool is_curved() const { return entries[IS_CURVED] > 0; }
    NKM_FN bool along_x() const { return entries[ALONG_X] > 0; }
    NKM_FN int channel() const { return int(entries[CHANNEL]); }
    // At the columns' lower edges, or at their centers.
    NKM_FN const Real* tangents(bool centers) const {
        return views.tangents + (2 * channel() + centers) * (views.columns + WIDEST);
    }

    template <class T, class U> NKM_FN T linear(int first, T x, U y) const {
        return entries[first] * x + (entries[first + 1] * y + entries[first + 2]);
    }

    // Where a point meets the detector, in columns.
    template <class T, class U> NKM_FN T column_of(T x, U y) const {
        T ratio = quotient(linear(SIDEWAYS, x, y), linear(DEPTH_TERMS, x, y));
        if (is_curved()) ratio = small_arctangent(clamped(ratio, splat<T>(-WIDEST_TANGENT), splat<T>(WIDEST_TANGENT)));
        return entries[COLUMN_ZERO] + entries[COLUMN_SCALE] * ratio;
    }

    // The rows that each voxel above a point covers.
    template <class T, class U> NKM_FN T rows_per_voxel(T x, U y) const {
        const T depth = linear(DEPTH_TERMS, x, y), sideways = linear(SIDEWAYS, x, y);
        return quotient(splat<T>(entries[ROW_SCALE]), is_curved() ? root(depth * depth + sideways * sideways) : depth);
    }

    // The row at which the lowest voxel begins.
    template <class T> NKM_FN T lowest_row(T rows_per_voxel) const {
        return entries[ROW_ZERO] - entries[SOURCE_Z] * rows_per_voxel;
    }

    // The rays with this tangent are the line along * (place in a slab) + across * (slab) + offset = 0.
    template <class T> NKM_FN void line_of(T tangent, T& along, T& across, T& offset) const {
        const T x_term = entries[SIDEWAYS] - tangent * entries[DEPTH_TERMS];
        const T y_term = entries[SIDEWAYS + 1] - tangent * entries[DEPTH_TERMS + 1];
        along = along_x() ? x_term : y_term;
        across = along_x() ? y_term : x_term;
        offset = entries[SIDEWAYS + 2] - tangent * entries[DEPTH_TERMS + 2];
    }

    template <class T> NKM_FN ColumnRays<T> rays_of(T tangent) const {
        T along, across, offset;
        line_of(tangent, along, across, offset);
        const T gradient = root(along * along + across * across);

        // The slabs in which the line is within a pixel of the whole grid, counted from that grid's corner.
        const Real slabs = along_x() ? views.whole_height : views.whole_width;
        const Real places = along_x() ? views.whole_width : views.whole_height;
        const Real first_slab = along_x() ? views.whole_y : views.whole_x;
        const Real first_place = along_x() ? views.whole_x : views.whole_y;
        offset -= along * first_place + across * first_slab;
        const T per_slab = Real(-1) / (magnitude(across) > Real(1e-9) * gradient ? across : Real(1e-9) * gradient);
        const T at_start = (offset - along) * per_slab, at_end = (offset + along * (places + 1)) * per_slab;
        const T first = clamped(lesser(at_start, at_end), T{}, splat<T>(slabs));
        const T last = clamped(greater(at_start, at_end), T{}, splat<T>(slabs));
        auto depth_at = [&](T slab) NKM_INLINED {
            const T place = clamped(-(across * slab + offset) / along, T{}, splat<T>(places));
            const T x = along_x() ? place : slab, y = along_x() ? slab : place;
            return linear(DEPTH_TERMS, x - Real(views.whole_x), y - Real(views.whole_y));
        };
        // The geometric mean of the distances gives the mean of 1 / distance^2 exactly.
        const T depth = root(depth_at(first) * depth_at(last));
        const T obliquity = is_curved() ? root(Real(1) + tangent * tangent) : splat<T>(1);
        const T columns_covered = magnitude(along) * entries[COLUMN_SCALE] / (depth * obliquity * obliquity);

        ColumnRays<T> rays = {views.pixel * gradient / magnitude(along), T{},
                              greater(last - first, splat<T>(2)) * columns_covered};
        if (views.depth == VOLUME) {
            const Real determinant =
                entries[SIDEWAYS] * entries[DEPTH_TERMS + 1] - entries[SIDEWAYS + 1] * entries[DEPTH_TERMS];
            const T distance_per_pixel = magnitude(determinant) * obliquity / gradient;
            rays.slope_per_row = distance_per_pixel * views.thickness / (entries[ROW_SCALE] * views.pixel);
            rays.coverage *= entries[ROW_SCALE] / (depth * obliquity);
        }
        return rays;
    }
};

// Cells of one view that are handled together: lanes hold columns of a slice, and otherwise rows. The view is the
// `member`-th of its pass.
template <class T, int D> struct Cells {
    using Real = RealOf<T>;
    const Views<Real>& views;
    int view, member, channel, line, place;
    T length;        // of each ray within a slab
    T squared_norm;  // A A' 1, nearly

    NKM_FN Cells(const View<Real>& geometry, int index, int in_pass, int at_line, int at_place,
                 const ColumnRays<T>& rays)
        : views(geometry.views),
          view(index),
          member(in_pass),
          channel(geometry.channel()),
          line(at_line),
          place(at_place) {
        const T slope = (Lanes<T>::ramp() + (Real(place + 0.5f) - geometry.entries[ROW_ZERO])) * rays.slope_per_row;
        length = rays.slab_length * root(Real(1) + slope * slope);
        squared_norm = length * length * rays.coverage;
    }

    NKM_FN long long slot_in(int any_view, int values) const {
        return ((long long)any_view * views.lines + line) * values * views.line_length + place;
    }
    NKM_FN long long slot(int values) const { return slot_in(view, values); }
    NKM_FN T read(const Real* array) const { return load<T>(array + slot(1)); }
    NKM_FN Vector<T, D> read_vector(const Real* array) const {
        return load_vector<T, D>(array + slot(D), views.line_length);
    }
    NKM_FN Matrix<T, D> read_matrix(const Real* array) const {
        return load_matrix<T, D>(array + slot(D * D), views.line_length);
    }
    NKM_FN void write(Real* array, const Vector<T, D>& value) const {
        store_vector(array + slot(D), views.line_length, value);
    }
};

// The length of the overlap of [low, high] with [index, index + 1].
template <class T> NKM_FN T overlap(T low, T high, RealOf<T> index) {
    return greater(T{}, lesser(high, splat<T>(index + 1)) - greater(low, splat<T>(index)));
}

NKM_END
