// The proximal step of a penalty on the whitened gradient, by projected ascent on its dual (Chambolle's method).
// Differences are forward ones, and zero at the far border, where the flux therefore stays zero too.
#pragma once
#include "../common/image_line.h"
#include "arguments.h"

NKM_BEGIN

// Each lane's neighbour along the line. Nothing past the line's ends is read: before its start there is zero.
template <class T> NKM_FN T previous_along(const RealOf<T>* here, bool has_previous, int stride) {
    if (has_previous) return load<T>(here - stride);
    const T lane = Lanes<T>::ramp();
    return permuted(load<T>(here), greater(lane - 1, T{})) * lesser(lane, splat<T>(1));
}

template <class T> NKM_FN T next_along(const RealOf<T>* here, bool has_next, int stride) {
    if (has_next) return load<T>(here + stride);
    return permuted(load<T>(here), lesser(Lanes<T>::ramp() + 1, splat<T>(Lanes<T>::count - 1)));
}

template <class T, int D, class Team>
NKM_FN void run_item(const HuberPrimal<RealOf<T>>& a, long long item, const Team& team) {
    const ImageLine<T, D> line(a.lattice, item);
    const Flux<RealOf<T>>& flux = a.flux;
    auto of_slices = [&](int place) NKM_INLINED {
        Matrix<T, D> to_move = line.matrix(a.unwhiten, place);
        NKM_FOR(d, D) to_move[d] = scaled(line.of_slice(a.steps, 0, place), to_move[d]);
        return to_move;
    };
    line.each(team, of_slices, [&](int place, long long element, const Matrix<T, D>& to_move) NKM_INLINED {
        auto outflow = [&](const RealOf<T>* along, int index, long long stride) NKM_INLINED {
            const Vector<T, D> out = line.stream(along, element);
            return index > 0 ? minus(out, line.get(along, element - stride)) : out;
        };
        Vector<T, D> divergence =
            scaled(splat<T>(flux.outer_weight), outflow(flux.outer, line.outer, a.lattice.outer_stride));
        if (flux.middle) {
            divergence = add_scaled(divergence, splat<T>(flux.middle_weight),
                                    outflow(flux.middle, line.middle, a.lattice.middle_stride));
        }
        if (flux.inner) {
            line.foresee(flux.inner, element);
            NKM_FOR(d, D) {
                const RealOf<T>* here = flux.inner + element + d * a.lattice.material_stride;
                divergence[d] +=
                    flux.inner_weight * (load<T>(here) - previous_along<T>(here, place > 0, a.lattice.inner_stride));
            }
        }
        line.foresee(a.image, element);
        line.put(a.image, element,
                 line.if_occupied(place, plus(line.stream(a.center, element), times(to_move, divergence))));
    });
}

template <class T, int D, class Team>
NKM_FN void run_item(const HuberDual<RealOf<T>>& a, long long item, const Team& team) {
    using Real = RealOf<T>;
    const ImageLine<T, D> line(a.lattice, item);
    const Lattice<Real>& lattice = a.lattice;
    Real* const fluxes[3] = {a.flux.outer, a.flux.middle, a.flux.inner};
    const Real weights[3] = {a.flux.outer_weight, a.flux.middle_weight, a.flux.inner_weight};
    const Real squared_gradient = 4 * (weights[0] * weights[0] + weights[1] * weights[1] + weights[2] * weights[2]);
    const long long next_outer = line.outer + 1 < lattice.outer ? lattice.outer_stride : 0;
    const long long next_middle = line.middle + 1 < lattice.middle ? lattice.middle_stride : 0;
    struct Ascent {
        Matrix<T, D> whiten;
        T rate, shrink;
    };
    auto of_slices = [&](int place) NKM_INLINED {
        const T rate = a.ascent / (squared_gradient * line.of_slice(a.steps, 0, place));
        return Ascent{line.matrix(a.whiten, place), rate, a.strength / (a.strength + rate * a.knee)};
    };
    line.each(team, of_slices, [&](int place, long long element, const Ascent& ascent) NKM_INLINED {
        const Vector<T, D> here = line.stream(a.image, element);
        Vector<T, D> neighbours[3] = {line.stream(a.image, element + next_outer),
                                      line.get(a.image, element + next_middle), here};
        if (a.flux.inner) {
            NKM_FOR(d, D) {
                const T next = next_along<T>(a.image + element + d * lattice.material_stride,
                                             place + line.lanes < lattice.inner, lattice.inner_stride);
                neighbours[2][d] = line.before(place + 1, lattice.inner) ? next : here[d];
            }
        }
        // The proximal map of the penalty's conjugate: shrink, then project on the sum of two balls.
        Vector<T, D> flux[3] = {};
        T first_squares = splat<T>(Limits<Real>::tiny), other_squares = splat<T>(Limits<Real>::tiny);
        T other_jump = {};
        NKM_FOR(axis, 3) {
            if (!fluxes[axis]) continue;
            const Vector<T, D> slope =
                scaled(splat<T>(weights[axis]), times(ascent.whiten, minus(neighbours[axis], here)));
            NKM_FOR(d, D - 1) other_jump += slope[d + 1] * slope[d + 1];
            flux[axis] = scaled(ascent.shrink, add_scaled(line.stream(fluxes[axis], element), ascent.rate, slope));
            first_squares += flux[axis][0] * flux[axis][0];
            NKM_FOR(d, D - 1) other_squares += flux[axis][d + 1] * flux[axis][d + 1];
        }
        const T extra = a.extra * a.edge * a.edge / (a.edge * a.edge + other_jump);
        const T other_length = root(other_squares), beyond_extra = greater(T{}, other_length - extra);
        const T kept = lesser(splat<T>(1), a.strength / root(first_squares + beyond_extra * beyond_extra));
        const T share_beyond = beyond_extra / other_length;
        Vector<T, D> shares = {kept};
        NKM_FOR(d, D - 1) shares[d + 1] = Real(1) - share_beyond + share_beyond * kept;
        shares = line.if_occupied(place, shares);
        NKM_FOR(axis, 3) {
            if (!fluxes[axis]) continue;
            NKM_FOR(d, D) flux[axis][d] *= shares[d];
            line.put(fluxes[axis], element, flux[axis]);
        }
    });
}

NKM_END
