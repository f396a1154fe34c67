// The polynomial inverse of solvers/per_ray/inverse_fit.py, for the rays from `ray` on.
#pragma once
#include "../common/portable.h"
#include "arguments.h"

NKM_BEGIN

// Along and across the fitted band, which is where both are within one.
template <class T> struct Place {
    T t, v;
};

template <class T> NKM_FN Place<T> place_in_band(const FittedInverse<RealOf<T>>& a, long long ray) {
    const T low = load<T>(a.data + ray), high = load<T>(a.data + a.rays + ray);
    const T t = root(greater(low + a.shift, T{})) * a.scale + a.origin;
    T middle = splat<T>(a.envelope[0]), width = splat<T>(a.envelope[ENVELOPE]);
    NKM_FOR(i, ENVELOPE - 1) {
        middle = middle * t + a.envelope[i + 1];
        width = width * t + a.envelope[ENVELOPE + i + 1];
    }
    return {t, ((high - a.shear * low) - middle) / width};
}

// Rays outside the band are left PENDING, with a start of zero.
template <int TERMS, class T>
NKM_FN void apply_inverse(const FittedInverse<RealOf<T>>& a, long long ray, Place<T> place) {
    using Real = RealOf<T>;
    const T t = place.t, v = place.v;
    const auto inside = (magnitude(t) <= Real(1)) & (magnitude(v) <= Real(1));
    // Chebyshev polynomials along the band, powers across it.
    T first[TERMS] = {}, second[TERMS] = {}, now = t, before = splat<T>(1), twice = t + t;
    for (int i = 1; i < a.along; ++i) {
        const Real* row = a.coefficients + i * TERMS * 2;
        NKM_UNROLL for (int j = 0; j < TERMS; ++j) {
            first[j] += row[2 * j] * now;
            second[j] += row[2 * j + 1] * now;
        }
        T next = twice * now - before;
        before = now;
        now = next;
    }
    T x = {}, y = {};
    NKM_UNROLL for (int j = TERMS - 1; j >= 0; --j) {
        x = x * v + (first[j] + a.coefficients[2 * j]);
        y = y * v + (second[j] + a.coefficients[2 * j + 1]);
    }
    store(a.paths + ray, inside ? x : T{});
    store(a.paths + a.rays + ray, inside ? y : T{});
    Lanes<T>::store_bytes(a.status + ray,
                          inside ? splat<T>(a.trusted ? int(CONVERGED) : int(PENDING)) : splat<T>(PENDING));
}

NKM_END
