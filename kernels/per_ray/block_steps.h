// Gauss-Newton on all of a ray's rows at once, or Fisher scoring of the Poisson likelihood where photons are known.
#pragma once
#include "ray_system.h"

NKM_BEGIN

// With few photons the best fit to spare channels can lie far down a flat valley, at huge paths of opposite signs.
// A path that is more negative than this share of the ray's attenuation, and yet within SIGNIFICANT standard
// deviations of zero, is held back by a penalty. Paths that the data do show to be negative are left alone.
constexpr double SLACK = 0.1, SIGNIFICANT = 3;
// With more photons than this in every channel, and no reading deeper than that, a negative path is plain noise, and is
// left as it is.
constexpr double FEW_COUNTS = 100, DEEP_READING = 3;
// A step that does not lower the cost is cut to this share, and given up under the second.
constexpr double BACKTRACK = 0.25, SHORTEST_STEP = 1e-5;

// The cost at some paths, and its quadratic model in whitened coordinates.
template <class T, int D> struct LocalFit {
    T cost, total_weight;
    T rounding;  // the cost's rounding error, over the machine's epsilon
    Vector<T, D> descent;
    Matrix<T, D> normal;
};

template <class T, int D, class Batch>
NKM_FN LocalFit<T, D> fit_at(const RaySystem<T, D, Batch>& system, const Matrix<T, D>& unwhiten,
                             const Vector<T, D>& paths) {
    using Real = RealOf<T>;
    LocalFit<T, D> fit = {};
    system.at(paths, [&](int channel, const Reading<T, D>& reading) {
        const T datum = system.datum(channel);
        T residual = datum - reading.value;
        T weight = splat<T>(1);
        if (system.a.photons) {
            // The Poisson deviance is 2 counts (e^r - 1 - r). Far from the data the log-domain step is the better
            // guide, so past |r| = 3 the exponential is continued as a parabola.
            const T near = clamped(residual, splat<T>(-3), splat<T>(3));
            const T far = residual - near;
            const T ratio = power_of_two(near * Real(LOG2_E));
            const T counts =
                system.air(channel) * power_of_two(clamped(datum, splat<T>(-20), splat<T>(60)) * Real(-LOG2_E));
            fit.cost += counts * (Real(2) * (ratio - Real(1) - near + (ratio - Real(1)) * far) + ratio * far * far);
            weight = counts * ratio;
            residual = Real(1) - Real(1) / ratio + far;
            fit.rounding += weight;
        } else {
            fit.cost += residual * residual;
        }
        const Vector<T, D> gradient = transposed_times(unwhiten, reading.gradient);
        add_outer(fit.normal, weight, gradient);
        fit.descent = add_scaled(fit.descent, weight * residual, gradient);
        fit.total_weight += weight;
        fit.rounding += weight * magnitude(residual) * system.scale;
    });
    return fit;
}

// A bound on the residual that a Newton step leaves in a square system. Along the step, h'' is minus the variance over
// the bins of their exponents' changes, which is under a quarter of their squared range (Popoviciu's inequality).
template <class T, int D, class Batch>
NKM_FN T most_left_by(const RaySystem<T, D, Batch>& system, const Vector<T, D>& step) {
    using Real = RealOf<T>;
    if (system.model.channels != D || system.a.photons) return splat<T>(Limits<Real>::huge);
    T range = {};
    NKM_FOR(d, D) range += system.model.ranges[d] * magnitude(step[d]);
    return range * range / Real(8);
}

// The penalty on negative paths that the data do not demand. `active` is 1 for the rays that it has come to act on.
template <class T, int D, class Batch> struct NegativePathPenalty {
    using Real = RealOf<T>;
    const RaySystem<T, D, Batch>& system;
    T active = {};

    NKM_FN T rate(int d) const { return system.model.typical[d] * Real(1 / SLACK) / system.scale; }
    // How far path d is past its slack, in units of the slack.
    NKM_FN T excess(const Vector<T, D>& paths, int d) const { return greater(T{}, -paths[d] * rate(d) - Real(1)); }

    template <class Mask>
    NKM_FN void activate(Mask candidates, const Matrix<T, D>& unwhiten, const Vector<T, D>& paths,
                         const LocalFit<T, D>& fit) {
        NKM_UNROLL_ON_GPU for (int d = 0; d < D; ++d) {
            const auto is_dark = (system.fewest_counts < Real(FEW_COUNTS)) | (system.scale > Real(1 + DEEP_READING));
            const auto past_slack = candidates & is_dark & (excess(paths, d) > Real(0));
            if (!any(past_slack)) continue;
            const T variance = dot(unwhiten[d], solve(fit.normal, unwhiten[d]));
            const auto insignificant = paths[d] * paths[d] < Real(SIGNIFICANT * SIGNIFICANT) * variance;
            active = (past_slack & insignificant) ? splat<T>(1) : active;
        }
    }

    NKM_FN void add_to(LocalFit<T, D>& fit, const Matrix<T, D>& unwhiten, const Vector<T, D>& paths) const {
        if (!any(active > Real(0))) return;
        NKM_UNROLL_ON_GPU for (int d = 0; d < D; ++d) {
            const T beyond = active * excess(paths, d);
            fit.cost += beyond * beyond;
            add_outer(fit.normal, beyond > Real(0) ? rate(d) * rate(d) : T{}, unwhiten[d]);
            fit.descent = add_scaled(fit.descent, beyond * rate(d), unwhiten[d]);
        }
    }
};

template <class T, int D, class Batch>
NKM_CALLED void block_steps(const RaySystem<T, D, Batch>& system, RaySolution<T, D>& solution) {
    using Real = RealOf<T>;
    const Decompose<Real>& a = system.a;
    const Matrix<T, D> unwhiten = unwhitening_of<T, D>(system.model);
    const T enough = a.tolerance * system.scale;
    NegativePathPenalty<T, D, Batch> penalty = {system};
    Vector<T, D> step = {};
    T fraction = {}, last_gain = {};
    solution.cost = splat<T>(Limits<Real>::huge);
    for (int k = 0; k < a.max_steps && any(solution.running()); ++k) {
        const Vector<T, D> trial = add_scaled(solution.paths, fraction, step);
        LocalFit<T, D> fit = fit_at(system, unwhiten, trial);
        if (a.photons && system.model.channels > D) {
            const T was_active = penalty.active;
            penalty.activate(solution.running() & (fit.cost <= solution.cost), unwhiten, trial, fit);
            // Costs from before the penalty cannot be compared with those after.
            solution.cost = penalty.active > was_active ? splat<T>(Limits<Real>::huge) : solution.cost;
            penalty.add_to(fit, unwhiten, trial);
        }
        const Vector<T, D> newton = solve(fit.normal, fit.descent);
        const T length = root(dot(newton, newton));
        // What the step would take off the RMS residual.
        const T gain = root(magnitude(dot(newton, fit.descent)) / fit.total_weight);
        const T allowed_cost = solution.cost + fit.rounding * (32 * Limits<Real>::epsilon);
        const auto accepted = solution.running() & (fit.cost <= allowed_cost) & is_finite(length);
        const Vector<T, D> next_step = times(unwhiten, newton);
        // Convergence is at least linear, so the step after this one gains no more than gain^2 / last_gain.
        const auto converged =
            accepted
            & ((gain <= enough) | (gain * gain <= enough * last_gain) | (most_left_by(system, next_step) <= enough));

        last_gain = accepted ? lesser(gain, Real(0.01) * system.scale) : T{};
        step = choose(accepted, next_step, step);
        solution.paths = choose(accepted, trial, solution.paths);
        solution.cost = accepted ? fit.cost : solution.cost;
        const T unexplained = (fit.cost - fit.rounding * (32 * Limits<Real>::epsilon)) / fit.total_weight - gain * gain;
        const T inexact = unexplained > enough * enough + Real(0.01) * gain * gain ? splat<T>(1) : T{};
        solution.inexact = accepted ? inexact : solution.inexact;
        const T trusted_fraction = lesser(splat<T>(1), Real(2) * system.scale / (length + Limits<Real>::tiny));
        fraction = accepted ? trusted_fraction : fraction * Real(BACKTRACK);
        solution.paths = choose(converged, add_scaled(solution.paths, fraction, step), solution.paths);
        // A square system that stops short of a root has found only the least misfit.
        const T unsolvable = system.model.channels == D ? solution.inexact : T{};
        const T outcome = unsolvable > Real(0) ? splat<T>(NO_SOLUTION) : splat<T>(CONVERGED);
        solution.status = converged ? outcome : solution.status;
        solution.status =
            (solution.running() & (fraction < Real(SHORTEST_STEP))) ? splat<T>(NO_SOLUTION) : solution.status;
    }
    NKM_FOR(d, D) {
        solution.held_back =
            penalty.active * penalty.excess(solution.paths, d) > Real(0) ? splat<T>(1) : solution.held_back;
    }
}

NKM_END
