// Filtered back-projection for parallel, fan and circular cone beams (FDK). Lanes hold neighbouring columns.
#pragma once
#include "../common/portable.h"
#include "arguments.h"

NKM_BEGIN

// atan(y / x) for x > 0, to 1e-9: two halvings of the angle, then the series.
template <class T> NKM_FN T angle_of(T y, T x, T radius) {
    using Real = RealOf<T>;
    x += radius;
    const T t = y / (x + root(x * x + y * y)), square = t * t;
    T sum = {};
    NKM_FOR(k, 10) sum = Real(1) / Real(19 - 2 * k) - square * sum;
    return Real(4) * t * sum;
}

// Where a point falls on a view's filtered line, and its magnification. It is at least `nearest` from the source.
template <class Arguments, class Real, class T>
NKM_FN T filtered_column(const Arguments& a, Real cosine, Real sine, T x, Real y, Real nearest, T& magnification) {
    T place = x * cosine + y * sine;
    magnification = splat<T>(1);
    if (a.beam != PARALLEL) {
        const T ahead = greater(a.source_to_axis + y * cosine - x * sine, splat<T>(nearest));
        const T distance = a.beam == CURVED ? root(ahead * ahead + place * place) : ahead;
        magnification = a.source_to_detector / distance;
        place = a.beam == CURVED ? a.source_to_detector * angle_of(place, ahead, distance) : place * magnification;
    }
    return clamped(place + a.column_zero, T{}, splat<T>(a.padded - 2));
}

template <class T, int D, class Team>
NKM_FN void run_item(const BackprojectFiltered<RealOf<T>>& a, long long item, const Team& team) {
    using Real = RealOf<T>;
    const int level = int(item / a.height % a.depth);
    const Real y = a.top - Real(int(item % a.height)) * a.pixel, z = a.bottom + Real(level) * a.thickness;
    const long long view_size = (long long)a.rows * a.padded;
    const Real* views = a.filtered + item / a.height / a.depth * a.views * view_size;
    for (int column = team.rank * Lanes<T>::count; column < a.pitch; column += Team::size * Lanes<T>::count) {
        const T x = a.left + (Lanes<T>::ramp() + Real(column)) * a.pixel;
        T sum = {};
        for (int view = 0; view < a.views; ++view) {
            T inverse;
            const T place =
                filtered_column(a, a.directions[2 * view], a.directions[2 * view + 1], x, y, a.pixel, inverse);
            const T cell = round_down(place);
            auto sample = [&](auto index) {
                const T left = lookup(views + view * view_size, index);
                return left + (place - cell) * (lookup(views + view * view_size + 1, index) - left);
            };
            T value;
            if (a.cone) {
                const T height = clamped(z * inverse * a.row_scale + a.row_zero, T{}, splat<T>(a.rows - 1));
                const T lower = round_down(height), upper = lesser(lower + Real(1), splat<T>(a.rows - 1));
                value = sample(to_int(lower) * a.padded + to_int(cell));
                value += (height - lower) * (sample(to_int(upper) * a.padded + to_int(cell)) - value);
            } else {
                value = sample(to_int(cell) + level * a.padded);
            }
            sum += value * inverse * inverse;
        }
        // Outside the field of view some views are missing, and the sum means nothing.
        store(a.image + item * a.pitch + column, x * x + y * y <= a.field_radius * a.field_radius ? sum : T{});
    }
}

NKM_END
