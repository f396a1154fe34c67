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
template <class T> NKM_FN auto is_half_a_count(T reading, T in_air) {
    using Real = RealOf<T>;
    return (in_air > 1) & (magnitude(in_air * power_of_two(-reading * Real(LOG2_E)) - Real(0.5)) < Real(1e-4));
}

// Where a ray lies. Each is counted on from the last one's, since divisions would be most of the work.
struct RayPlace {
    long long index, photon;
    int column, row;
};

// Lanes hold neighbouring rays of one row. `zero` is 1 for a true count of zero.
template <class T> NKM_FN void weigh_rays(const Weigh<RealOf<T>>& a, RayPlace ray, T zero, int& masked, int& starved) {
    using Real = RealOf<T>;
    const long long i = ray.index;
    const Real* noise = a.noise + (a.cone_rows > 1 ? 0 : 3 * ray.row);
    const T photons = a.photon_period == 1 ? splat<T>(*a.photons) : load<T>(a.photons + ray.photon);
    const T g = load<T>(a.sinogram + i), one = splat<T>(1), huge = splat<T>(Limits<Real>::huge);
    const auto usable = (is_finite(g) | (zero > 0)) & (photons > 0);
    if (a.data) {
        const T reading = !a.counts ? g : is_half_a_count(g, photons) ? huge : g;
        store(a.data + i, usable ? reading : splat<T>(nanf("")));
    }
    masked += int(Lanes<T>::sum(usable ? T{} : one));
    if (a.data && !a.variance && !a.photon_variance) return;

    const T attenuation = power_of_two(lesser(g, splat<T>(30)) * Real(LOG2_E));
    const T scattered = a.removed_scatter ? load<T>(a.removed_scatter + i) * attenuation : T{};
    const T photon_variance = photons > 0 ? noise[0] * (is_finite(g) ? 1 + scattered : one) / photons : T{};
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
    compare(ray.column > 0, -1);
    compare(ray.column + 1 < a.columns, 1);
    compare(a.cone_rows > 1 && ray.row > 0, -a.columns);
    compare(a.cone_rows > 1 && ray.row + 1 < a.rows * a.cone_rows, a.columns);
    // Where hardly any photons are counted, the sinogram's slope is their noise.
    const T of_edges = noise[2] * slope * slope;
    const T variance = noise[1] + (!a.counts ? of_edges + photon_variance * attenuation : is_starved ? T{} : of_edges);
    store(a.variance + i, usable ? variance : huge);
}

template <class T, int D, class Team>
NKM_FN void run_item(const Weigh<RealOf<T>>& a, long long item, const Team& team) {
    using Real = RealOf<T>;
    constexpr int lanes = Lanes<T>::count;
    const long long begin = item * CHUNK + team.rank, end = lesser(a.count, (item + 1) * CHUNK),
                    line = begin / a.columns;
    const int lines = a.rows * a.cone_rows, single_step = int(Team::size % a.photon_period);
    RayPlace ray = {begin, begin % a.photon_period, int(begin - line * a.columns), int(line % lines)};
    int masked = 0, starved = 0;
    while (ray.index < end) {
        const Real* const reading = a.sinogram + ray.index;
        // Away from the row's ends, and from counts of zero, rays go a vector at a time.
        const bool is_plain = lanes > 1 && ray.column > 0 && ray.column + lanes < a.columns && ray.index + lanes <= end
                              && (a.photon_period == 1 || ray.photon + lanes <= a.photon_period)
                              && !any(load<T>(reading) > Limits<Real>::huge);
        if (is_plain) {
            weigh_rays(a, ray, T{}, masked, starved);
        } else {
            const Real unit = a.noise[a.cone_rows > 1 ? 0 : 3 * ray.row];
            const bool is_zero =
                a.counts && *reading > Limits<Real>::huge && unit > 0
                && is_among_few_photons(reading - ray.column, a.columns, ray.column, a.photons[ray.photon] / unit);
            weigh_rays(a, ray, Real(is_zero), masked, starved);
        }
        const int step = is_plain ? lanes : Team::size;
        ray.index += step;
        ray.photon += !is_plain ? single_step : a.photon_period > 1 ? lanes : 0;
        ray.photon -= ray.photon >= a.photon_period ? a.photon_period : 0;
        for (ray.column += step; ray.column >= a.columns; ray.column -= a.columns)
            ray.row = ray.row + 1 == lines ? 0 : ray.row + 1;
    }
    masked = team.sum(masked);
    starved = team.sum(starved);
    if (team.rank == 0) {
        a.tally[2 * item] = masked;
        a.tally[2 * item + 1] = starved;
    }
}

NKM_END
