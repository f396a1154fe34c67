// The paper's Algorithm 2: one row of a ray's system a step, chosen by a strategy.
#pragma once
#include "ray_system.h"

NKM_BEGIN

// Strategy 1 treats a residual under this share of the largest as not positive; otherwise it would stall.
constexpr double NEGLIGIBLE = 0.01;

// How strongly the strategy wants a row at this step. `threshold` is the least residual that its rule allows.
template <class T>
NKM_CALLED T preference(const Decompose<RealOf<T>>& a, int step, int row, T residual, T threshold, T previous_row) {
    using Real = RealOf<T>;
    const int rows = a.model.channels;
    switch (a.strategy) {
    case CYCLIC: return splat<T>(row == step % rows);
    case RANDOM: return splat<T>(row == int(uniform<Real>(a.seed, step) * Real(rows)));
    case MAX_RESIDUAL: return magnitude(residual);
    // The winner of this race of exponentials is a row with a chance proportional to its squared residual.
    case WEIGHTED_RANDOM: return residual * residual / -logarithm(uniform<Real>(a.seed, (long long)step * rows + row));
    }
    // The next row in order that meets the rule, or else the largest.
    T rows_ahead = Real(row) - previous_row;
    rows_ahead = rows_ahead > Real(0) ? rows_ahead : rows_ahead + Real(rows);
    const T size = magnitude(residual);
    const T tested = a.strategy == POSITIVE ? residual : size;
    return tested >= threshold ? Real(rows + 2) - rows_ahead : size / (Real(1) + size);
}

template <class T, int D, class Batch>
NKM_CALLED void row_steps(const RaySystem<T, D, Batch>& system, RaySolution<T, D>& solution) {
    using Real = RealOf<T>;
    const Decompose<Real>& a = system.a;
    // Two rules need all the residuals before they can judge one.
    const int passes = a.strategy == POSITIVE || a.strategy == THETA ? 2 : 1;
    T chosen_row = splat<T>(-1);
    for (int step = 0; any(solution.running()); ++step) {
        const T previous_row = chosen_row;
        T threshold = {}, largest = {}, squares = {}, chosen_residual = {};
        Vector<T, D> gradient = {};
        NKM_ROLLED for (int pass = 0; pass < passes; ++pass) {
            T best_score = splat<T>(-1);
            system.at(solution.paths, [&](int row, const Reading<T, D>& reading) {
                const T residual = system.datum(row) - reading.value;
                largest = greater(largest, magnitude(residual));
                squares += residual * residual;
                const T score = preference(a, step, row, residual, threshold, previous_row);
                const auto better = score > best_score;
                best_score = better ? score : best_score;
                chosen_residual = better ? residual : chosen_residual;
                chosen_row = better ? splat<T>(row) : chosen_row;
                gradient = choose(better, reading.gradient, gradient);
            });
            threshold = a.strategy == THETA ? a.theta * root(squares) : Real(NEGLIGIBLE) * largest;
        }
        const auto converged = solution.running() & (largest <= a.tolerance * system.scale);
        solution.status = converged ? splat<T>(CONVERGED) : solution.status;
        if (step == a.max_steps) break;
        const Vector<T, D> next = add_scaled(solution.paths, chosen_residual / dot(gradient, gradient), gradient);
        solution.status = (solution.running() & !is_finite(dot(next, next))) ? splat<T>(NO_SOLUTION) : solution.status;
        solution.paths = choose(solution.running(), next, solution.paths);
    }
}

NKM_END
