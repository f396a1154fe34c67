// The variance of each ray.
#pragma once
#include "cells.h"

NKM_BEGIN

// Rays with fewer photons than this are counted as starved.
constexpr double FEW_PHOTONS = 5;
// At this mean, one count in 500 million is zero.
constexpr double MOST_BESIDE_ZERO = 20;

// Whether the nearest reading on either side, in the same row, has so few photons that a count of zero is likely true.
template <class Real> NKM_CALLED bool is_among_few_photons(const Real* row, int columns, int column, Real in_air) {
    NKM_ROLLED for (int step = -1; step <= 1; step += 2) {
        int nearest = column + step;
        while (nearest >= 0 && nearest < columns && !is_finite(row[nearest])) nearest += step;
        if (nearest < 0 || nearest >= columns) continue;
        if (in_air * power_of_two(-row[nearest] * Real(LOG2_E)) < Real(MOST_BESIDE_ZERO)) return true;
    }
    return false;
}

// The usual stand-in for a count of zero.
template <class T> NKM_FN auto is_half_a_count(T reading, T in_air) {
    using Real = RealOf<T>;
    return (in_air > 1) & (magnitude(in_air * power_of_two(-reading * Real(LOG2_E)) - Real(0.5)) < Real(1e-4));
}

// Lanes hold neighbouring rays of one line. `zero` is 1 for a count of zero that is kept.
template <class T>
NKM_FN void weigh_rays(const Weigh<RealOf<T>>& a, long long line, int row, int column, T photons, T zero, int& masked,
                       int& starved) {
    using Real = RealOf<T>;
    const long long i = line * a.columns + column;
    const int slice = a.slices > 1 ? row : 0;
    const T g = load<T>(a.sinogram + i), one = splat<T>(1), huge = splat<T>(Limits<Real>::huge);
    const auto usable = (is_finite(g) | (zero > 0)) & (photons > 0);
    if (a.data) {
        const T reading = !a.counts ? g : is_half_a_count(g, photons) ? infinity<T>() : g;
        store(a.data + i, usable ? reading : splat<T>(nanf("")));
    }
    masked += int(Lanes<T>::sum(usable ? T{} : one));
    if (a.data && !a.variance && !a.photon_variance) return;

    const T attenuation = power_of_two(lesser(g, splat<T>(30)) * Real(LOG2_E));
    const T scattered = a.removed_scatter ? load<T>(a.removed_scatter + i) * attenuation : T{};
    const T photon_variance =
        photons > 0 ? a.photon_factors[slice] * (is_finite(g) ? 1 + scattered : one) / photons : T{};
    const auto is_starved = usable & (photon_variance * attenuation > Real(1 / FEW_PHOTONS));
    starved += int(Lanes<T>::sum(is_starved ? one : T{}));
    if (a.photon_variance) store(a.photon_variance + i, photon_variance);
    if (!a.variance) return;

    T slope = {};
    auto compare = [&](bool is_there, long long step) NKM_INLINED {
        if (!is_there) return;
        const T other = load<T>(a.sinogram + i + step);
        slope = is_finite(other) ? greater(slope, magnitude(g - other)) : slope;
    };
    compare(column > 0, -1);
    compare(column + 1 < a.columns, 1);
    compare(a.slices == 1 && row > 0, -a.columns);
    compare(a.slices == 1 && row + 1 < a.rows, a.columns);
    // Where hardly any photons are counted, the sinogram's slope is their noise.
    const T of_edges = a.edge_factors[slice] * slope * slope;
    const T added = !a.counts ? of_edges + photon_variance * attenuation : is_starved ? T{} : of_edges;
    store(a.variance + i, usable ? a.floors[slice] + added : huge);
}

template <class T, int D, class Team>
NKM_FN void run_item(const Weigh<RealOf<T>>& a, long long line, const Team& team) {
    using Real = RealOf<T>;
    constexpr int lanes = Lanes<T>::count;
    const int row = int(line % a.rows), photon_step = a.photon_period > 1;
    const Real *const readings = a.sinogram + line * a.columns, *const photons =
                                                                    a.photons + line * a.columns % a.photon_period;
    const Real factor = a.photon_factors[a.slices > 1 ? row : 0];
    int masked = 0, starved = 0;
    for (int column = team.rank; column < a.columns;) {
        // Away from the line's ends, and from counts of zero, rays go a vector at a time.
        if (lanes > 1 && column > 0 && column + lanes < a.columns
            && !any(load<T>(readings + column) > Limits<Real>::huge)) {
            const T in_air = photon_step ? load<T>(photons + column) : splat<T>(*photons);
            weigh_rays(a, line, row, column, in_air, T{}, masked, starved);
            column += lanes;
            continue;
        }
        const Real in_air = photons[photon_step * column];
        const bool is_zero = a.counts && readings[column] > Limits<Real>::huge && factor > 0
                             && is_among_few_photons(readings, a.columns, column, in_air / factor);
        weigh_rays(a, line, row, column, in_air, Real(is_zero), masked, starved);
        column += Team::size;
    }
    masked = team.sum(masked);
    starved = team.sum(starved);
    if (team.rank == 0) {
        a.tally[2 * line] = masked;
        a.tally[2 * line + 1] = starved;
    }
}

NKM_END
