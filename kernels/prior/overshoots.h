// Overshoots beside sharp edges. solvers/priors/overshoots.py has the rule.
#pragma once
#include "../common/image_line.h"
#include "arguments.h"

NKM_BEGIN

// What the first of the two middle pixels takes from the second.
template <class T> NKM_FN T overshoot(const TrimOvershoots<RealOf<T>>& a, T before, T first, T second, T after) {
    const T jump = magnitude(second - first), direction = second > first ? splat<T>(1) : splat<T>(-1);
    const auto trimmed = [&](T step_back) NKM_INLINED {
        return lesser(step_back, (a.fading * jump - step_back) * (a.largest / (a.fading - a.largest)));
    };
    const T most = greater(trimmed(direction * (before - first)), trimmed(direction * (second - after)));
    return direction * greater(most, T{});
}

// The window holds the values as they were, so the walk can write behind itself.
template <class T, int D, class Team>
NKM_FN void run_item(const TrimOvershoots<RealOf<T>>& a, long long item, const Team& team) {
    const ImageLine<T, D> line(a.lattice, item);
    line.each(team, [&](int, long long start) NKM_INLINED {
        const auto attenuation = [&](int place) NKM_INLINED {
            const Vector<T, D> value = line.get(a.image, start + lesser(place, a.length - 1) * a.stride);
            T sum = {};
            NKM_FOR(d, D) sum += a.shares[d] * value[d];
            return sum;
        };
        RealOf<T>* background = a.image + start + (long long)a.background * a.lattice.material_stride;
        T first = attenuation(0), before = first, second = attenuation(1), given = {};
        NKM_ROLLED for (int place = 0; place < a.length; ++place, background += a.stride) {
            const T after = attenuation(place + 2), taken = overshoot<T>(a, before, first, second, after);
            store(background, load<T>(background) + (taken - given));
            before = first, first = second, second = after, given = taken;
        }
    });
}

NKM_END
