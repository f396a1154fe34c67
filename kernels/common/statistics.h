// Sums over rays, and the variance of each ray. Sums go by fixed chunks, so no result depends on the thread count.
#pragma once
#include "arguments.h"
#include "spectral.h"

NKM_BEGIN

// Rays with fewer photons than this are counted as starved.
constexpr double FEW_PHOTONS = 5;

template <class T, int D, class Team>
NKM_FN void run_item(const Reduce<RealOf<T>>& a, long long item, const Team& team) {
    const long long end = lesser(a.count, (item + 1) * CHUNK);
    for (int slice = 0; slice < a.slices; slice += Lanes<T>::count) {
        Vector<T, STATISTICS> sums = {};
        for (long long i = item * CHUNK + team.rank; i < end; i += Team::size) {
            const T value = load<T>(a.values + i * a.slices + slice), positive = greater(value, T{});
            sums[0] += value * value;
            sums[1] += positive * positive;
        }
        NKM_FOR(k, STATISTICS) sums[k] = team.sum(sums[k]);
        if (team.rank == 0) store_vector(a.partial_sums + item * STATISTICS * a.slices + slice, a.slices, sums);
    }
}

template <class Real, int D, class Team> NKM_FN void run_item(const Weigh<Real>& a, long long item, const Team& team) {
    const long long begin = item * CHUNK;
    const int count = int(lesser(a.count - begin, (long long)CHUNK)), first_cell = int(begin % a.cells_per_view);
    const long long first_photon = begin % a.photon_period;
    int masked = 0, starved = 0;
    for (int k = team.rank; k < count; k += Team::size) {
        const long long i = begin + k;
        const int cell = (first_cell + k) % int(a.cells_per_view), column = cell % a.columns;
        const Real* noise = a.noise + 3 * (cell / a.columns % a.rows);
        const long long ahead = first_photon + k;
        const long long photon = a.photon_period < CHUNK ? unsigned(ahead) % unsigned(a.photon_period) : ahead < a.photon_period ? ahead : ahead - a.photon_period;
        const Real photons = a.photons[photon], g = a.sinogram[i];
        const bool usable = is_finite(g) && photons > 0;
        if (a.data) a.data[i] = usable ? g : Real(nanf(""));
        masked += !usable;
        if (a.data && !a.variance) continue;
        Real variance = Limits<Real>::huge;
        if (usable) {
            const Real attenuation = power_of_two(lesser(g, Real(30)) * Real(LOG2_E));
            const Real total_over_primary = a.removed_scatter ? 1 + a.removed_scatter[i] * attenuation : 1;
            const Real inverse_count = attenuation * total_over_primary / photons;
            Real slope = 0;
            if (column > 0 && is_finite(a.sinogram[i - 1])) slope = magnitude(g - a.sinogram[i - 1]);
            if (column + 1 < a.columns && is_finite(a.sinogram[i + 1])) {
                slope = greater(slope, magnitude(g - a.sinogram[i + 1]));
            }
            variance = noise[0] * inverse_count + noise[1] + noise[2] * slope * slope;
            starved += noise[0] * inverse_count > Real(1 / FEW_PHOTONS);
        }
        if (a.variance) a.variance[i] = variance;
    }
    masked = team.sum(masked);
    starved = team.sum(starved);
    if (team.rank == 0) {
        a.tally[2 * item] = masked;
        a.tally[2 * item + 1] = starved;
    }
}

NKM_END
