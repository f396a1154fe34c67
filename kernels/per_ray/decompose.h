// Solves the small systems of matched rays, one ray a lane.
#pragma once
#include "block_steps.h"
#include "row_steps.h"

NKM_BEGIN

// Newton's method along a direction approaches from below, since h is concave; a few steps come close enough.
constexpr int START_STEPS = 3;
// Another start's answer replaces the first if it lowers the cost by this share.
constexpr double CLEAR_GAIN = 1e-3;

// Paths along a direction that roughly match the readings.
template <class T, int D, class Batch>
NKM_CALLED Vector<T, D> start_along(const RaySystem<T, D, Batch>& system, const Vector<T, D>& direction) {
    T distance = {};
    NKM_ROLLED for (int step = 0; step < START_STEPS; ++step) {
        T longest = {};
        system.at(scaled(distance, direction), [&](int channel, const Reading<T, D>& reading) {
            const T slope = dot(reading.gradient, direction);
            longest = greater(longest, slope > RealOf<T>(0) ? (system.datum(channel) - reading.value) / slope : T{});
        });
        distance += longest;
    }
    return scaled(distance, direction);
}

// One share of material `main` and `others` of each of the rest, where a share attenuates a typical ray by one.
template <class T, int D> NKM_FN Vector<T, D> mixture(const RayTables<RealOf<T>>& model, int main, RealOf<T> others) {
    Vector<T, D> paths;
    NKM_FOR(d, D) paths[d] = splat<T>((d == main ? 1 : others) / model.typical[d]);
    return paths;
}

// The least share of the other materials whose removal makes the mixture transparent in one of the first `bins`.
template <int D, class Real> NKM_FN Real transparent_share(const RayTables<Real>& model, int main, int bins) {
    Real share = Limits<Real>::huge;
    NKM_ROLLED for (int bin = 0; bin < bins; ++bin) {
        Real own = 0, others = Limits<Real>::tiny;
        NKM_FOR(d, D) (d == main ? own : others) += model.attenuation[d * model.bins + bin] / model.typical[d];
        share = lesser(share, own / others);
    }
    return D > 1 ? share : 0;
}

// Soft photons put valleys along the edges where some of them stop being absorbed. So each material is tried alone, on
// the first such edge, on that of the softest photons, and at two places further out. The last start is zero.
enum RestartKind { ALONE, ON_FIRST_EDGE, ON_SOFTEST_EDGE, PAST_EDGE, FAR_PAST_EDGE, RESTART_KINDS };
template <int D> constexpr int RESTARTS = RESTART_KINDS * D + 1;

template <class T, int D, class Batch>
NKM_FN Vector<T, D> restart_point(const RaySystem<T, D, Batch>& system, int restart) {
    using Real = RealOf<T>;
    const RayTables<Real>& model = system.model;
    const int kind = restart / D, main = restart % D;
    if (kind == RESTART_KINDS) return {};
    const bool on_edge = kind == ON_FIRST_EDGE || kind == ON_SOFTEST_EDGE;
    const Real others = on_edge ? -transparent_share<D>(model, main, kind == ON_FIRST_EDGE ? model.bins : 1) : 0;
    const Vector<T, D> start = start_along(system, mixture<T, D>(model, main, others));
    if (kind == ALONE || on_edge) return start;
    T reading = {};
    NKM_FOR(d, D) reading += start[d] * model.typical[d];
    reading = greater(reading, (system.scale - Real(1)) * Real(kind == PAST_EDGE ? 0.1 : 0.5));
    return scaled(Real(2) * reading, mixture<T, D>(model, main, Real(-0.5)));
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

    if (a.start_inside)
        solution.paths = choose(solution.running(), start_along(system, mixture<T, D>(model, 0, 1)), solution.paths);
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
