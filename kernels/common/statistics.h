// Sums over rays, and the variance of each ray. Sums go by fixed chunks, so no result depends on the thread count.
#pragma once
#include "arguments.h"
#include "spectral.h"

NKM_BEGIN

// Rays with fewer photons than this are counted as starved.
constexpr double FEW_PHOTONS = 5;
// At this mean, one count in 500 million is zero.
constexpr double MOST_BESIDE_ZERO = 20;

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
template <class Real> NKM_FN bool is_half_a_count(Real reading, Real in_air) {
    return in_air > 1 && magnitude(in_air * power_of_two(-reading * Real(LOG2_E)) - Real(0.5)) < Real(1e-4);
}

template <class Real, int D, class Team> NKM_FN void run_item(const Weigh<Real>& a, long long item, const Team& team) {
    const long long begin = item * CHUNK;
    const int count = int(lesser(a.count - begin, (long long)CHUNK));
    const int lines = a.rows * a.cone_rows;
    // Each ray's place is counted on from the last one's, since divisions would be most of the work.
    const long long first_line = (begin + team.rank) / a.columns;
    int column = int(begin + team.rank - first_line * a.columns), row = int(first_line % lines);
    long long photon = (begin + team.rank) % a.photon_period;
    const int photon_step = int(Team::size % a.photon_period);
    int masked = 0, starved = 0;
    for (int k = team.rank; k < count; k += Team::size) {
        const long long i = begin + k;
        const Real* noise = a.noise + (a.cone_rows > 1 ? 0 : 3 * row);
        const Real photons = a.photons[photon], g = a.sinogram[i];
        const bool is_zero = a.counts && g > Limits<Real>::huge && noise[0] > 0
                             && is_among_few_photons(a.sinogram + i - column, a.columns, column, photons / noise[0]);
        const bool usable = (is_finite(g) || is_zero) && photons > 0;
        if (a.data)
            a.data[i] = !usable ? Real(nanf("")) : a.counts && is_half_a_count(g, photons) ? Limits<Real>::huge : g;
        masked += !usable;
        if (a.variance || a.photon_variance || !a.data) {
            const Real attenuation = power_of_two(lesser(g, Real(30)) * Real(LOG2_E));
            const Real total_over_primary =
                a.removed_scatter && is_finite(g) ? 1 + a.removed_scatter[i] * attenuation : 1;
            const Real photon_variance = photons > 0 ? noise[0] * total_over_primary / photons : 0;
            // Where hardly any photons are counted, the sinogram's slope is their noise.
            const bool is_starved = usable && photon_variance * attenuation > Real(1 / FEW_PHOTONS);
            Real slope = 0;
            auto compare = [&](bool is_there, long long step) {
                if (is_there && is_finite(a.sinogram[i + step]))
                    slope = greater(slope, magnitude(g - a.sinogram[i + step]));
            };
            compare(column > 0, -1);
            compare(column + 1 < a.columns, 1);
            compare(a.cone_rows > 1 && row > 0, -a.columns);
            compare(a.cone_rows > 1 && row + 1 < lines, a.columns);
            Real variance = noise[1] + (is_starved && a.counts ? 0 : noise[2] * slope * slope);
            variance += a.counts ? 0 : photon_variance * attenuation;
            if (a.variance) a.variance[i] = usable ? variance : Limits<Real>::huge;
            if (a.photon_variance) a.photon_variance[i] = photon_variance;
            starved += is_starved;
        }
        photon += photon_step - (photon + photon_step >= a.photon_period ? a.photon_period : 0);
        for (column += Team::size; column >= a.columns; column -= a.columns) row = row + 1 == lines ? 0 : row + 1;
    }
    masked = team.sum(masked);
    starved = team.sum(starved);
    if (team.rank == 0) {
        a.tally[2 * item] = masked;
        a.tally[2 * item + 1] = starved;
    }
}

NKM_END
