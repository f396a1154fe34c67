// Solves the small systems of matched rays, one ray a lane.
#pragma once
#include "block_steps.h"
#include "row_steps.h"

NKM_BEGIN

// Newton's method along a direction approaches from below, since h is concave; a few steps come close enough.
constexpr int START_STEPS = 3;
// Another start's answer replaces the first if it lowers the cost by this share.
constexpr double CLEAR_GAIN = 1e-3;

// Positive paths that roughly match the readings: of material `only`, or of all alike if that is negative.
template <class T, int D, class Batch>
NKM_CALLED Vector<T, D> start_inside(const RaySystem<T, D, Batch>& system, int only) {
    Vector<T, D> direction;
    NKM_FOR(d, D) direction[d] = splat<T>(only < 0 || only == d ? 1 / system.model.typical[d] : 0);
    T distance = {};
    NKM_ROLLED for (int step = 0; step < START_STEPS; ++step) {
        T longest = {};
        system.at(scaled(distance, direction), [&](int channel, const Reading<T, D>& reading) {
            longest = greater(longest, (system.datum(channel) - reading.value) / dot(reading.gradient, direction));
        });
        distance += longest;
    }
    return scaled(distance, direction);
}

// Where a doubtful ray is started again: at each material alone, near and far with the others negative, and at zero.
// Soft photons put valleys along the edges where they stop being absorbed, and the second kind of start lies near those.
template <int D> constexpr int RESTARTS = 3 * D + 1;

template <class T, int D, class Batch> NKM_FN Vector<T, D> restart_point(const RaySystem<T, D, Batch>& system, int restart) {
    if (restart == 3 * D) return {};
    Vector<T, D> start = start_inside(system, restart % D);
    if (restart < D) return start;
    T reading = {};
    NKM_FOR(d, D) reading += start[d] * system.model.typical[d];
    reading = greater(reading, (system.scale - RealOf<T>(1)) * RealOf<T>(restart < 2 * D ? 0.1 : 0.5));
    NKM_FOR(d, D) start[d] = reading * RealOf<T>(d == restart % D ? 2 : -1) / system.model.typical[d];
    return start;
}

// The misfit can have several valleys, so doubtful rays are solved from several starts, and keep the best.
template <class T, int D, class Batch>
NKM_FN void block_steps_with_restarts(const RaySystem<T, D, Batch>& system, RaySolution<T, D>& best) {
    using Real = RealOf<T>;
    RaySolution<T, D> attempt = best;
    T cost_to_beat = splat<T>(Limits<Real>::huge);
    NKM_ROLLED for (int restart = 0;; ++restart) {
        const auto tried = attempt.running();
        block_steps(system, attempt);
        const auto better = tried & (attempt.cost <= cost_to_beat);
        best.paths = choose(better, attempt.paths, best.paths);
        best.status = better ? attempt.status : best.status;
        best.inexact = better ? attempt.inexact : best.inexact;
        best.held_back = better ? attempt.held_back : best.held_back;
        cost_to_beat = better ? attempt.cost * Real(1 - CLEAR_GAIN) : cost_to_beat;

        const T inexact = system.a.restarts == RESTART_INEXACT ? best.inexact : T{};
        const auto doubtful = ((best.status != Real(CONVERGED)) | (inexact > Real(0))) & (system.invalid == Real(0));
        if (system.a.restarts == NO_RESTARTS || restart == RESTARTS<D> || !any(doubtful)) return;
        attempt = {restart_point(system, restart), doubtful ? splat<T>(ITERATION_LIMIT) : splat<T>(CONVERGED)};
    }
}

template <class T, int D, class Batch>
NKM_FN void decompose_rays(const Decompose<RealOf<T>>& a, const RayTables<RealOf<T>>& model, const Batch& batch) {
    using Real = RealOf<T>;
    const RaySystem<T, D, Batch> system(a, model, batch);
    RaySolution<T, D> solution;
    solution.status = system.invalid > Real(0) ? splat<T>(INVALID_DATA) : splat<T>(ITERATION_LIMIT);
    NKM_FOR(d, D) solution.paths[d] = batch.get(a.paths + d * a.rays);
    solution.paths = choose(solution.running() & is_finite(solution.paths[0]), solution.paths, Vector<T, D>{});

    if (a.start_inside) solution.paths = choose(solution.running(), start_inside(system, -1), solution.paths);
    if (a.strategy == BLOCK)
        block_steps_with_restarts(system, solution);
    else
        row_steps(system, solution);

    const T failure_mark = a.mask_failures ? splat<T>(nanf("")) : T{};
    const T mark = solution.status == Real(CONVERGED) ? T{} : failure_mark;
    NKM_FOR(d, D) batch.put(a.paths + d * a.rays, solution.paths[d] + mark);
    const auto starved = (system.zero_counts + solution.held_back > Real(0)) & (system.invalid == Real(0));
    batch.put_status(a.status, starved ? splat<T>(STARVED) : solution.status);
}

NKM_END
