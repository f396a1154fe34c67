// The fit of rings: filtered back-projection at a few points of many slices, and the steps in their radial slopes.
#pragma once
#include "../projection/fbp.h"
#include "cells.h"

NKM_BEGIN

template <class T, int D, class Team>
NKM_FN void run_item(const BackprojectPoints<RealOf<T>>& a, long long item, const Team& team) {
    using Real = RealOf<T>;
    const Real x = a.points[2 * item], y = a.points[2 * item + 1];
    each_run<T, 8>(a.columns, team, [&](auto lanes, auto vectors, int slice) NKM_INLINED {
        using V = decltype(lanes);
        constexpr int count = decltype(vectors)::value, width = Lanes<V>::count;
        Vector<V, count> sums = {};
        NKM_ROLLED for (int view = 0; view < a.angles; ++view) {
            Real magnification;
            const Real place =
                filtered_column(a, a.directions[2 * view], a.directions[2 * view + 1], x, y, Real(1), magnification);
            const int cell = to_int(place);
            const Real weight = magnification * magnification, right = weight * (place - cell), left = weight - right;
            const Real* const values = a.filtered + ((long long)view * a.padded + cell) * a.columns + slice;
            NKM_FOR(i, count)
                sums[i] += left * load<V>(values + i * width) + right * load<V>(values + a.columns + i * width);
        }
        NKM_FOR(i, count) store(a.values + item * a.columns + slice + i * width, sums[i]);
    });
}

template <class T> NKM_FN RealOf<T> inner_product(const RealOf<T>* a, const RealOf<T>* b, int count) {
    constexpr int lanes = Lanes<T>::count;
    T even = {}, odd = {};
    int k = 0;
    for (; k + 2 * lanes <= count; k += 2 * lanes) {
        even += load<T>(a + k) * load<T>(b + k);
        odd += load<T>(a + k + lanes) * load<T>(b + k + lanes);
    }
    RealOf<T> sum = Lanes<T>::sum(even + odd);
    for (; k < count; ++k) sum += a[k] * b[k];
    return sum;
}

// By Cholesky's factors. The lower triangle of a positive definite matrix is followed by a row that holds the
// right-hand side, and then the solution.
template <class T, class Team> NKM_FN void solve_in_place(RealOf<T>* system, long long size, const Team& team) {
    using Real = RealOf<T>;
    Real* const solution = system + size * size;
    NKM_ROLLED for (int j = 0; j < size; ++j) {
        Real* const pivot = system + j * size;
        const Real inverse = 1 / root(greater(pivot[j] - inner_product<T>(pivot, pivot, j), Limits<Real>::tiny));
        team.sync();
        if (team.rank == 0) pivot[j] = inverse;
        NKM_ROLLED for (Real* row = pivot + (1 + team.rank) * size; row <= solution; row += Team::size * size) row[j] =
            (row[j] - inner_product<T>(row, pivot, j)) * inverse;
        team.sync();
    }
    NKM_ROLLED for (int j = int(size) - 1; j >= 0; --j) {
        const Real* const row = system + j * size;
        const Real value = solution[j] * row[j];
        team.sync();
        for (int k = team.rank; k <= j; k += Team::size) solution[k] = k == j ? value : solution[k] - value * row[k];
        team.sync();
    }
}

template <class T, int D, class Team>
NKM_FN void run_item(const SeparateSteps<RealOf<T>>& a, long long slice, const Team& team) {
    using Real = RealOf<T>;
    const long long size = a.size;
    Real *const system = a.system + slice * (size + 1) * size, *const multipliers = system + size * size;
    Real* const steps = a.steps + slice * a.circles;
    const Real* const shape = a.shape + a.reach;
    NKM_ROLLED for (int round = 0; round < a.rounds; ++round) {
        NKM_ROLLED for (int i = team.rank; i < size; i += Team::size) {
            Real* const row = system + i * size;
            for (int j = 0; j <= i; ++j) row[j] = a.covariance[i * size + j];
            row[i] += a.noise[slice * size + i];
            multipliers[i] = a.slopes[slice * size + i];
            const int circle = i % a.circles;
            NKM_ROLLED for (int k = greater(circle - a.reach, 0); k <= lesser(circle + a.reach, a.circles - 1); ++k) {
                const Real variance = a.step_variance * steps[k] * steps[k] * shape[circle - k];
                NKM_ROLLED for (int other = greater(k - a.reach, 0); other <= lesser(k + a.reach, a.circles - 1);
                                ++other) {
                    for (int j = other; j <= i; j += a.circles) row[j] += variance * shape[other - k];
                }
            }
        }
        team.sync();
        solve_in_place<T>(system, size, team);
        // The rounds end once no step moves by a hundredth of the noise.
        Real moved = 0;
        NKM_ROLLED for (int k = team.rank; k < a.circles; k += Team::size) {
            Real pull = 0;
            NKM_ROLLED for (int other = greater(k - a.reach, 0); other <= lesser(k + a.reach, a.circles - 1); ++other) {
                for (int j = other; j < size; j += a.circles) pull += shape[other - k] * multipliers[j];
            }
            const Real step = a.step_variance * steps[k] * steps[k] * pull;
            moved = greater(moved, (step - steps[k]) * (step - steps[k]) / a.noise[slice * size + k]);
            steps[k] = step;
        }
        if (-team.least(-moved) < Real(1e-4)) break;
        team.sync();
    }
}

NKM_END
