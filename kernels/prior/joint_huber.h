// The proximal step of strength * huber(|W grad f|), by projected ascent on its dual (Chambolle's method).
// Differences are forward ones, and zero at the far border.
#pragma once
#include "../common/image_row.h"
#include "arguments.h"

NKM_BEGIN

template <class T, int D, class Team>
NKM_FN void run_item(const HuberPrimal<RealOf<T>>& a, long long item, const Team& team) {
    const ImageRow<T, D> row(a.layout, item);
    const Matrix<T, D> frame = row.matrix(a.frames);
    const T depth_weight = splat<T>(a.depth_weight);
    auto flux = [&](long long pixel, int axis) NKM_INLINED { return row.get(a.flux, pixel * a.axes + axis); };
    for (long long pixel = row.start + team.rank; pixel < row.end; pixel += Team::size) {
        Vector<T, D> divergence = plus(flux(pixel, 0), flux(pixel, 1));
        if (pixel > row.start) divergence = minus(divergence, flux(pixel - 1, 0));
        if (row.y > 0) divergence = minus(divergence, flux(pixel - a.layout.pitch, 1));
        if (a.axes == 3) divergence = add_scaled(divergence, depth_weight, flux(pixel, 2));
        if (row.z > 0) divergence = add_scaled(divergence, -depth_weight, flux(pixel - row.plane, 2));
        row.put(a.image, pixel, add_scaled(row.get(a.center, pixel), splat<T>(a.step), times(frame, divergence)));
    }
}

template <class T, int D, class Team>
NKM_FN void run_item(const HuberDual<RealOf<T>>& a, long long item, const Team& team) {
    using Real = RealOf<T>;
    const ImageRow<T, D> row(a.layout, item);
    const Matrix<T, D> whiten = row.matrix(a.whiten);
    const T strength = load<T>(a.strength + row.slice);
    // The ascent is stable for rates under 2 / (step |grad|^2).
    const Real gradient_norm = a.axes == 3 ? 8 + 4 * a.depth_weight * a.depth_weight : 8;
    const Real rate = Real(1.5) / (gradient_norm * a.step);
    const T shrink = strength / (strength + rate * a.knee);
    const Real axis_rates[3] = {rate, rate, rate * a.depth_weight};
    const long long next_row = row.y + 1 < a.layout.height ? a.layout.pitch : 0;
    const long long next_plane = row.z + 1 < a.layout.depth ? row.plane : 0;
    for (long long pixel = row.start + team.rank; pixel < row.end; pixel += Team::size) {
        const long long neighbours[3] = {lesser(pixel + 1, row.end - 1), pixel + next_row, pixel + next_plane};
        const Vector<T, D> here = row.get(a.image, pixel);
        Vector<T, D> flux[3];
        T squares = splat<T>(Limits<Real>::tiny);
        NKM_FOR(axis, 3) {
            if (axis >= a.axes) continue;
            const Vector<T, D> difference = times(whiten, minus(row.get(a.image, neighbours[axis]), here));
            flux[axis] = add_scaled(row.get(a.flux, pixel * a.axes + axis), splat<T>(axis_rates[axis]), difference);
            squares += dot(flux[axis], flux[axis]);
        }
        // The proximal map of Huber's conjugate: shrink, then project on the ball of radius `strength`.
        const T factor = lesser(shrink, strength / root(squares));
        NKM_FOR(axis, 3) {
            if (axis < a.axes) row.put(a.flux, pixel * a.axes + axis, scaled(factor, flux[axis]));
        }
    }
}

NKM_END
