// Algorithm 3 under the rules that need every residual before every step: maximum residual, the theta rule and
// residual-weighted random.
//
// A step moves the paths of only the rays that cross its pixels, and only those are updated. Even they are not
// evaluated at once. The Hessian of h is a covariance of attenuation values, so a residual lies within
// (sum_d spread_d |drift_d|)^2 / 8 of its linear forecast; a ray is evaluated when that leaves the choice in
// error_bound.
#pragma once
#include "../common/spectral.h"
#include "../projection/tracer.h"
#include "arguments.h"

NKM_BEGIN

// Bounds looser than this share of the largest residual are renewed, so the theta rule's norm stays close.
constexpr double LOOSEST_BOUND = 0.01;

template <class V, int D, class Team> struct ResidualStepper {
    using Real = RealOf<V>;
    const ResidualRule<Real>& a;
    const Team& team;

    struct Evaluation {
        Real residual, norm;
        Vector<Real, D> gradient;
    };

    NKM_CALLED Evaluation evaluate(int ray) const {
        Vector<Real, D> z = {};
        Real norm = 0;
        for_each_tap(a.rows, a.layout, ray, OneThread{}, [&](int pixel, Real length) {
            z = add_scaled(z, length, load_vector<Real, D>(a.image + (long long)pixel * D, 1));
            norm += length * length;
        });
        Reading<Real, D> reading = read_spectrum(SplitBins<V, OneThread>{}, a.spectra, a.spectra.of_ray[ray], z);
        if (!(norm > 0) || a.data[ray] != a.data[ray]) return {};
        return {a.data[ray] - reading.value, norm, reading.gradient};
    }

    NKM_FN Real reevaluate(int ray) const {
        Evaluation now = evaluate(ray);
        a.residuals[ray] = now.residual;
        store_vector(a.gradients + ray, a.padded, now.gradient);
        store_vector(a.drift + ray, a.padded, Vector<Real, D>{});
        return a.bounds[ray] = magnitude(now.residual);
    }

    template <class T> NKM_FN void forecast(long long ray, T& level, T& error_bound) const {
        Vector<T, D> drift = load_vector<T, D>(a.drift + ray, a.padded);
        T reach = {};
        NKM_FOR(d, D) reach += a.spread[d] * magnitude(drift[d]);
        level = magnitude(load<T>(a.residuals + ray) - dot(load_vector<T, D>(a.gradients + ray, a.padded), drift));
        error_bound = reach * (reach * Real(0.125) + 16 * Limits<Real>::epsilon);
    }

    // Finds the largest residual and its ray, and leaves an upper bound on every residual.
    NKM_FN void find_largest(Real& top, int& largest_ray, Real& squares) const {
        constexpr int width = Lanes<V>::count;
        const Real loose = a.strategy == THETA ? Real(LOOSEST_BOUND) * top : Limits<Real>::huge;
        V certain = {}, sum = {};
        NKM_ROLLED for (long long ray = team.rank * width; ray < a.padded; ray += Team::size * width) {
            V level, error_bound;
            forecast(ray, level, error_bound);
            certain = greater(certain, level - error_bound);
            store(a.bounds + ray, error_bound > loose ? splat<V>(Limits<Real>::huge) : level + error_bound);
        }
        const Real threshold = -team.least(Lanes<V>::least(-certain));
        Real best = -1;
        int found = a.rows.rays;
        for (long long base = team.rank * width; base < a.padded; base += Team::size * width) {
            if (any(load<V>(a.bounds + base) >= threshold)) {
                NKM_ROLLED for (int ray = int(base); ray < base + width && ray < a.rows.rays; ++ray) {
                    Real level = a.bounds[ray] >= threshold ? reevaluate(ray) : Real(-1);
                    if (level > best) {
                        best = level;
                        found = ray;
                    }
                }
            }
            V bound = load<V>(a.bounds + base);
            sum += bound * bound;
        }
        top = -team.least(-best);
        largest_ray = team.least(best == top ? found : a.rows.rays);
        squares = team.sum(Lanes<V>::sum(sum));
    }

    // Every member works out the same choice; nothing is written here.
    NKM_FN int select(long long step, Real top, int largest_ray, Real squares) const {
        const int rays = a.rows.rays;
        if (a.strategy == THETA) {
            const Real threshold = a.theta * root(squares);
            for (int ray = step ? (a.chosen[(step - 1) % rays] + 1) % rays : 0; ray != largest_ray;
                 ray = (ray + 1) % rays) {
                if (a.bounds[ray] >= threshold && magnitude(evaluate(ray).residual) >= threshold) return ray;
            }
        }
        if (a.strategy == WEIGHTED_RANDOM) {
            for (long long draw = step << 32;; draw += 3) {
                long long coarse = (long long)(uniform<Real>(a.seed, draw) * Real(1 << 23));
                int ray = int(((coarse << 23) + (long long)(uniform<Real>(a.seed, draw + 1) * Real(1 << 23))) % rays);
                Real threshold = top * root(uniform<Real>(a.seed, draw + 2));
                if (ray == largest_ray
                    || (a.bounds[ray] >= threshold && magnitude(evaluate(ray).residual) >= threshold))
                    return ray;
            }
        }
        return largest_ray;
    }

    NKM_FN void run() const {
        if (a.first % a.rows.rays == 0) {
            for (int ray = team.rank; ray < a.rows.rays; ray += Team::size) reevaluate(ray);
        }
        Real top = 0, squares;
        for (long long step = a.first; step < a.last; ++step) {
            int largest_ray;
            team.sync();
            find_largest(top, largest_ray, squares);
            if (!(top > 0) || largest_ray == a.rows.rays) return;
            const int ray = select(step, top, largest_ray, squares);
            const Evaluation now = evaluate(ray);
            const Vector<Real, D> change =
                scaled(a.relaxation * now.residual / (now.norm * dot(now.gradient, now.gradient)), now.gradient);
            team.sync();
            if (team.rank == 0) a.chosen[step % a.rows.rays] = ray;
            for_each_tap(a.rows, a.layout, ray, OneThread{}, [&](int pixel, Real length) {
                if (team.rank == 0) NKM_FOR(d, D) a.image[(long long)pixel * D + d] += length * change[d];
                NKM_ROLLED for (long long k = a.column_starts[pixel] + team.rank; k < a.column_starts[pixel + 1];
                                k += Team::size) {
                    const Real overlap = length * a.column_lengths[k];
                    NKM_FOR(d, D) a.drift[d * a.padded + a.column_rays[k]] += overlap * change[d];
                }
                team.sync();
            });
        }
    }
};

NKM_END
