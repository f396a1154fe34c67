// What the corrections share: the walk along a line, and the way between readings and transmissions.
#pragma once
#include "../common/spectral.h"
#include "arguments.h"

NKM_BEGIN

// Calls visit(T{}, column) for each vector of a line, and with single numbers for what is left at its end.
template <class T, class Team, class Visit> NKM_FN void each_cell(int columns, const Team& team, Visit visit) {
    constexpr int lanes = Lanes<T>::count;
    int column = team.rank * lanes;
    NKM_ROLLED for (; column + lanes <= columns; column += lanes * Team::size) visit(T{}, column);
    if constexpr (lanes > 1) {
        for (; column < columns; ++column) visit(RealOf<T>{}, column);
    }
}

// Calls visit(T{}, Count<vectors>{}, column) likewise. A CPU takes several vectors at once where it can, so that no sum
// waits for the last.
template <class T, int VECTORS, class Team, class Visit>
NKM_FN void each_run(int columns, const Team& team, Visit visit) {
    constexpr int run = VECTORS * Lanes<T>::count;
    int done = 0;
    if constexpr (Lanes<T>::count > 1) {
        for (; done + run <= columns; done += run) visit(T{}, Count<VECTORS>{}, done);
    }
    each_cell<T>(columns - done, team,
                 [&](auto lanes, int column) NKM_INLINED { visit(lanes, Count<1>{}, done + column); });
}

template <class T> NKM_FN T infinity() { return splat<T>(Limits<RealOf<T>>::huge) * Limits<RealOf<T>>::huge; }

// 0 for a count of zero, and for a ray that was not measured.
template <class T> NKM_FN T transmission_of(T reading) {
    const T most = splat<T>(80);
    return is_finite(reading) ? power_of_two(clamped(-reading, -most, most) * RealOf<T>(LOG2_E)) : T{};
}

// What takes the place of `reading`. A ray that is left with no signal reads as a count of zero.
template <class T> NKM_FN T corrected_reading(T reading, T transmission) {
    const T least = splat<T>(1e-36);
    const T corrected = transmission > least ? -logarithm(greater(transmission, least)) : infinity<T>();
    return is_finite(reading) ? corrected : reading;
}

NKM_END
