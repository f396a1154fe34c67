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

// The misfit can have several valleys. Doubtful rays are solved again from each material alone, from zero and
// from thick paths, and keep the best.
template <class T, int D, class Batch> NKM_FN void block_steps_with_restarts(const RaySystem<T, D, Batch>& system, RaySolution<T, D>& best) {
    using Real = RealOf<T>;
    RaySolution<T, D> attempt = best;
    NKM_ROLLED for (int material = -1; material < D + 2; ++material) {
        const auto tried = attempt.running();
        block_steps(system, attempt);
        const Real needed_gain = material < 0 ? 0 : CLEAR_GAIN;
        const T cost_to_beat = material < 0 ? splat<T>(Limits<Real>::huge) : best.cost * (1 - needed_gain);
        const auto better = tried & (attempt.cost <= cost_to_beat);
        best.paths = choose(better, attempt.paths, best.paths);
        best.status = better ? attempt.status : best.status;
        best.cost = better ? attempt.cost : best.cost;
        best.inexact = better ? attempt.inexact : best.inexact;
        best.held_back = better ? attempt.held_back : best.held_back;

        const T inexact = system.a.restarts == RESTART_INEXACT ? best.inexact : T{};
        const auto doubtful = ((best.status != Real(CONVERGED)) | (inexact > Real(0))) & (system.invalid == Real(0));
        if (system.a.restarts == NO_RESTARTS || material == D + 1 || !any(doubtful)) return;
Vector<T, D> start = material + 1 < D ? start_inside(system, material + 1) : Vector<T, D>{};
if (material == D) {
NKM_FOR(d, D) start[d] = system.scale / (D * system.model.typical[d]);
}
        attempt = {start, doubtful ? splat<T>(ITERATION_LIMIT) : splat<T>(CONVERGED)};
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
