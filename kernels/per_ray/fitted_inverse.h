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
    // Chebyshev polynomials along the band, powers across it. One material's sums just fit AVX2's registers.
    NKM_FOR(material, 2) {
        const Real* coefficients = a.coefficients + material;
        T sums[TERMS] = {}, now = t, before = splat<T>(1), twice = t + t, path = {};
        for (int i = 1; i < a.along; ++i) {
            NKM_UNROLL for (int j = 0; j < TERMS; ++j) sums[j] += coefficients[2 * (i * TERMS + j)] * now;
            T next = twice * now - before;
            before = now;
            now = next;
        }
        NKM_UNROLL for (int j = TERMS - 1; j >= 0; --j) path = path * v + (sums[j] + coefficients[2 * j]);
        store(a.paths + material * a.rays + ray, inside ? path : T{});
    }
    Lanes<T>::store_bytes(a.status + ray,
                          inside ? splat<T>(a.trusted ? int(CONVERGED) : int(PENDING)) : splat<T>(PENDING));
}

NKM_END
