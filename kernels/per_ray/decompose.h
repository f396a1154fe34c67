// Solves the small systems of matched rays, one ray a lane.
#pragma once
#include "block_steps.h"
#include "row_steps.h"

NKM_BEGIN

template <class T, int D, class Batch>
NKM_FN void decompose_rays(const Decompose<RealOf<T>>& a, const RayTables<RealOf<T>>& model, const Batch& batch) {
    using Real = RealOf<T>;
    const RaySystem<T, D, Batch> system(a, model, batch);
    RaySolution<T, D> solution;
    solution.status = system.invalid > Real(0) ? splat<T>(INVALID_DATA) : splat<T>(ITERATION_LIMIT);
    NKM_FOR(d, D) solution.paths[d] = batch.get(a.paths + d * a.rays);
    solution.paths = choose(solution.running() & is_finite(solution.paths[0]), solution.paths, Vector<T, D>{});

    if (a.strategy == BLOCK)
        block_steps(system, solution);
    else
        row_steps(system, solution);

    const T failure_mark = a.mask_failures ? splat<T>(nanf("")) : T{};
    const T mark = solution.status == Real(CONVERGED) ? T{} : failure_mark;
    NKM_FOR(d, D) batch.put(a.paths + d * a.rays, solution.paths[d] + mark);
    const auto starved = (system.zero_counts + solution.held_back > Real(0)) & (system.invalid == Real(0));
    batch.put_status(a.status, starved ? splat<T>(STARVED) : solution.status);
}

NKM_END
