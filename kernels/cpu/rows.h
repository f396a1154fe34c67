// Row action on a CPU. Threads share each wave; lanes hold the bins of one slice, or the slices of a stack.
#pragma once
#include "../residual_rule.h"
#include "../row_step.h"
#include "taps.h"

NKM_BEGIN

// With fewer rays than this from each wave, a thread costs more at the barrier than it gains.
constexpr int LEAST_SHARE = 8;
constexpr int PREFETCH_AHEAD = 3;

template <class T, int D, class Bins>
NKM_CALLED void act_on_rays(const RowAction<RealOf<T>>& a, const TapLists<RealOf<T>>& lists, int thread,
                                           int slice, int begin, int end) {
    using Real = RealOf<T>;
    Real* const image = a.image + slice * a.layout.pixels * D;
    const Bins split = {};
    const Solo team;
    for (int k = begin; k < end; ++k) {
        const int ray = a.order ? a.order[k] : k;
        if (a.order && k + PREFETCH_AHEAD < a.order_size) {
            const long long next = a.order[k + PREFETCH_AHEAD], slot = next * a.layout.slices;
            if (a.rows.lines) __builtin_prefetch(a.rows.lines + next * a.rows.line_size), __builtin_prefetch(a.rows.spans + 3 * next);
            __builtin_prefetch(a.data + slot * a.per_ray + slice);
            if (a.spectra.of_ray) __builtin_prefetch(a.spectra.of_ray + next);
            if (a.variance) __builtin_prefetch(a.variance + slot * a.per_ray * a.per_ray + slice);
            if (a.duals) __builtin_prefetch(a.duals + slot * D + slice);
            if (a.residuals) __builtin_prefetch(a.residuals + slot + slice);
        }
        const RowStep<T, D, Bins, Solo> step = {a, split, team, ray, slice};
        if (step.skipped()) continue;
        const Taps<Real> taps = lists.of(a.rows, a.layout, ray, thread);
        if (!taps.count && a.action != PROJECT) continue;
        const Vector<T, D> change = step(a.action == BACKPROJECT ? Vector<T, D>{} : Pixel<T, D>::project(image, taps), taps.norm);
        if (step.writes_image()) Pixel<T, D>::backproject(image, taps, change);
    }
}

template <int D, class Real> void launch(const RowAction<Real>& a, int threads) {
    using V = Simd<Real>;
    const TapLists<Real> lists(threads, a.rows);
    auto act = [&](int thread, int slice, long long begin, long long end) {
        if (a.layout.lanes == 1) act_on_rays<Real, D, SplitBins<V, Solo>>(a, lists, thread, slice, int(begin), int(end));
        else act_on_rays<V, D, EveryBin<V>>(a, lists, thread, slice, int(begin), int(end));
    };
    const int groups = a.layout.slices / a.layout.lanes;
    if (a.serial || groups % threads == 0) {
        return in_parallel(threads, 0, groups, 1, [&](int thread, long long group, long long) {
            for (long long w = a.first; w < a.last; ++w) act(thread, int(group) * a.layout.lanes, a.waves[2 * w], a.waves[2 * w + 1]);
        });
    }
    const int team = clamped(a.widest_wave / LEAST_SHARE, 1, threads);
    // How far each thread's share of a wave has been taken. Two sets alternate, so one can be reset during the other.
    const Scratch<int> taken(2 * team, 1);
    Barrier barrier;
    on_threads(team, [&](int thread) {
        long long passed = 0;
        for (int slice = 0; slice < a.layout.slices; slice += a.layout.lanes) {
            for (long long w = a.first; w < a.last; ++w) {
                // Neighbouring rays are one thread's share, so its part of the image stays in its cache for a whole
                // view. Having finished, it helps the next thread, since cores are seldom equally fast.
                const long long begin = a.waves[2 * w], size = a.waves[2 * w + 1] - begin;
                const int set = int(passed / team % 2) * team, bite = int(1 + size / (32 * team));
                for (int owner = thread; owner < thread + 2; ++owner) {
                    const long long start = begin + size * (owner % team) / team, end = begin + size * (owner % team + 1) / team;
                    for (long long k; (k = start + __atomic_fetch_add(taken[set + owner % team], bite, __ATOMIC_RELAXED)) < end;) {
                        act(thread, slice, k, lesser(k + bite, end));
                    }
                }
                *taken[team - set + thread] = 0;
                barrier.wait(passed += team);
            }
        }
    });
}

template <int D, class Real> void launch(const ResidualRule<Real>& a, int) {
    on_threads(1, [&](int) { ResidualStepper<Simd<Real>, D, Solo>{a, Solo{}}.run(); });
}

NKM_END
