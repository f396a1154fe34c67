// Four neighbouring places along a line, which a thread loads and stores together, 128 bits at a time.
#pragma once
#include "../common/small_matrix.h"

NKM_BEGIN

constexpr int QUAD = 4;

template <class Real, int LANES> struct alignas(LANES == QUAD ? 16 : sizeof(Real)) Run {
    Real at[LANES];
};

template <int LANES, class Real> NKM_FN Run<Real, LANES> load_run(const Real* from) {
    return *reinterpret_cast<const Run<Real, LANES>*>(from);
}

// A sum for each material and lane.
template <class Real, int D, int LANES> struct RunSums {
    Run<Real, LANES> of[D] = {};

    // `values` has a run for each material, `stride` apart.
    NKM_FN void add(Real share, const Real* values, int stride) {
        NKM_FOR(d, D) {
            const Run<Real, LANES> run = load_run<LANES>(values + d * stride);
            NKM_FOR(lane, LANES) of[d].at[lane] += share * run.at[lane];
        }
    }

    // Lane k takes what lies between start + k step and start + (k + 1) step along a line of `length` places, each
    // times weight(place).
    template <class Weight>
    NKM_FN void add_between(Real start, Real step, const Real* line, int length, int stride, Weight weight) {
        const Real end = lesser(start + LANES * step, Real(length));
        NKM_ROLLED for (int first = int(greater(start, Real(0))) / QUAD * QUAD; Real(first) < end; first += QUAD) {
            Run<Real, QUAD> runs[D];
            NKM_FOR(d, D) runs[d] = load_run<QUAD>(line + d * stride + first);
            NKM_FOR(k, QUAD) {
                const Real scale = weight(first + k), ahead = start - Real(first + k);
                Real below = saturated(ahead);
                NKM_FOR(lane, LANES) {
                    const Real above = saturated(ahead + Real(lane + 1) * step), share = scale * (above - below);
                    NKM_FOR(d, D) of[d].at[lane] += share * runs[d].at[k];
                    below = above;
                }
            }
        }
    }

    static NKM_FN float saturated(float x) { return __saturatef(x); }
    static NKM_FN double saturated(double x) { return clamped(x, 0.0, 1.0); }
};

NKM_END
