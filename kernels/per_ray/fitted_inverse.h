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

// For N batches of rays that follow one another, which share each coefficient as it is read. Rays outside the band are
// left PENDING, with a start of zero.
template <int TERMS, int N, class T>
NKM_FN void apply_inverse(const FittedInverse<RealOf<T>>& a, long long ray, const Place<T>* places) {
    using Real = RealOf<T>;
    // Horner's rule for the powers across the band, within Clenshaw's for the Chebyshev polynomials along it.
    T last[2][N] = {}, before[2][N] = {}, sums[2][N], twice_t[N];
    NKM_FOR(k, N) twice_t[k] = places[k].t + places[k].t;
    auto sum_across = [&](int along) NKM_INLINED {
        const Real* const coefficients = a.coefficients + 2 * TERMS * along;
        NKM_FOR(d, 2)
            NKM_FOR(k, N) sums[d][k] = splat<T>(coefficients[2 * (TERMS - 1) + d]);
        NKM_UNROLL for (int j = TERMS - 2; j >= 0; --j) {
            NKM_FOR(d, 2)
                NKM_FOR(k, N) sums[d][k] = sums[d][k] * places[k].v + coefficients[2 * j + d];
        }
    };
    // The two arrays swap parts at each step, so that nothing is copied.
    auto step = [&](int along, const T(&newer)[2][N], T(&older)[2][N]) NKM_INLINED {
        sum_across(along);
        NKM_FOR(d, 2)
            NKM_FOR(k, N) older[d][k] = twice_t[k] * newer[d][k] + (sums[d][k] - older[d][k]);
    };
    if (a.along % 2 == 0) step(a.along - 1, before, last);
    NKM_ROLLED for (int along = (a.along - 1) & -2; along > 0; along -= 2) {
        step(along, last, before);
        step(along - 1, before, last);
    }
    sum_across(0);
    NKM_FOR(k, N) {
        const long long first = ray + k * Lanes<T>::count;
        const auto inside = (magnitude(places[k].t) <= Real(1)) & (magnitude(places[k].v) <= Real(1));
        NKM_FOR(d, 2)
            store(a.paths + d * a.rays + first, inside ? places[k].t * last[d][k] + (sums[d][k] - before[d][k]) : T{});
        Lanes<T>::store_bytes(a.status + first,
                              inside ? splat<T>(a.trusted ? int(CONVERGED) : int(PENDING)) : splat<T>(PENDING));
    }
}

NKM_END
