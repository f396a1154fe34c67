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
};

NKM_END
