// Algorithm 3 under the rules that need every residual before every step: maximum residual, the theta rule and
// residual-weighted random. A ray is evaluated only when the bounds of its forecast leave the choice open.
#pragma once
#include "../common/spectral.h"
#include "../projection/tracer.h"
#include "forecasts.h"

NKM_BEGIN

// Bounds looser than this share of the largest residual are renewed, so the theta rule's norm stays close.
constexpr float LOOSEST_BOUND = 0.01f;
constexpr int COLUMNS_AHEAD = 5;

// V is one Real or a vector of them, and F likewise of floats.
template <class V, class F, int D, class Team> struct ResidualStepper {
    using Real = RealOf<V>;
    using Table = ForecastTable<F, Real, D>;
    const ResidualRule<Real>& a;
    const Team& team;
    Table forecasts = {a.forecasts};

    struct Evaluation {
        Real residual, norm, curvature;
        Vector<Real, D> gradient;
    };

    struct Largest {
        Real size;
        int ray;
    };

    NKM_CALLED Evaluation evaluate(int ray) const {
        Vector<Real, D> paths = {};
        Real norm = 0;
        for_each_entry(a.rows, a.layout, ray, OneThread{}, [&](int pixel, Real length) {
            paths = add_scaled(paths, length, load_vector<Real, D>(a.image + (long long)pixel * D, 1));
            norm += length * length;
        });
        if (!(norm > 0) || a.data[ray] != a.data[ray]) return {};
        const Spectra<Real>& spectra = a.spectra;
        const long long spectrum = spectra.of_ray[ray];
        const Real* weights[2] = {spectra.weights + spectrum * spectra.bins,
                                  a.spread_weights + spectrum * spectra.bins};
        const SplitBins<V, OneThread> bins = {};
        Reading<Real, D> readings[2];
        read_spectra<2>(
            bins, spectra.attenuation, spectra.bins, spectra.extents[2 * spectrum], spectra.extents[2 * spectrum + 1],
            paths, [&](int n, int bin) { return bins.read(weights[n] + bin); }, readings);
        const Real spread = power_of_two(Real(LOG2_E) * (readings[0].value - readings[1].value));
        const Real growth = power_of_two(lesser(Real(LOG2_E) * root(spread) * a.forecasts.farthest, Real(60)));
        return {a.data[ray] - readings[0].value, norm, spread * growth / 2, readings[0].gradient};
    }

    NKM_FN Real renew(int ray) const {
        const Evaluation now = evaluate(ray);
        forecasts.set(ray, now.residual, now.gradient, now.curvature);
        return magnitude(now.residual);
    }

    NKM_FN void renew_all() const {
        for (int ray = team.rank; ray < a.rows.rays; ray += Team::size) renew(ray);
        team.sync();
        for (long long block = team.rank; block < forecasts.blocks; block += Team::size) forecasts.summarise(block);
    }

    // Evaluates every ray that may have the largest residual, or whose error may be over `loosest`.
    NKM_FN Largest find_largest(float loosest) const {
        constexpr int lanes = Lanes<F>::count;
        F certain = {};
        for (long long block = team.rank * lanes; block < forecasts.blocks; block += Team::size * lanes) {
            certain = greater(certain, load<F>(a.forecasts.block_lowers + block));
        }
        const float threshold = greater(-team.least(Lanes<F>::least(-certain)), Limits<float>::tiny);
        Largest found = {0, a.rows.rays};
        for (long long first = team.rank * lanes; first < forecasts.blocks; first += Team::size * lanes) {
            if (!any(load<F>(a.forecasts.block_uppers + first) >= threshold)) continue;
            NKM_ROLLED for (long long block = first; block < first + lanes; ++block) {
                if (a.forecasts.block_uppers[block] >= threshold) search_block(block, threshold, loosest, found);
            }
        }
        const Real size = -team.least(-found.size);
        return {size, team.least(found.size == size ? found.ray : a.rows.rays)};
    }

    NKM_CALLED void search_block(long long block, float threshold, float loosest, Largest& found) const {
        const int end = int(lesser((block + 1) * Table::BLOCK, (long long)a.rows.rays));
        NKM_ROLLED for (int ray = int(block * Table::BLOCK); ray < end; ++ray) {
            const auto bounds = forecasts.template interval_of<float>(ray);
            if (bounds.upper() < threshold && bounds.error <= loosest) continue;
            const Real size = renew(ray);
            if (size > found.size) found = {size, ray};
        }
        forecasts.summarise(block);
    }

    // No less than the norm of all residuals.
    NKM_FN Real norm_bound() const {
        Real squares = 0;
        for (long long block = team.rank; block < forecasts.blocks; block += Team::size) {
            squares += a.forecasts.block_squares[block];
        }
        const Real rounding = Table::BLOCK * Limits<float>::epsilon + Real(forecasts.blocks) * Limits<Real>::epsilon;
        return root(team.sum(squares) * (1 + rounding));
    }

    NKM_FN bool reaches(int ray, Real threshold) const {
        return forecasts.template interval_of<float>(ray).upper() >= threshold
               && magnitude(evaluate(ray).residual) >= threshold;
    }

    // Every member works out the same choice; nothing is written here.
    NKM_FN int select(long long step, Largest largest) const {
        const int rays = a.rows.rays;
        if (a.strategy == THETA) {
            const Real threshold = a.theta * norm_bound();
            for (int ray = step ? (a.chosen[(step - 1) % rays] + 1) % rays : 0; ray != largest.ray;
                 ray = (ray + 1) % rays) {
                if (reaches(ray, threshold)) return ray;
            }
        }
        if (a.strategy == WEIGHTED_RANDOM) {
            for (long long draw = step << 32;; draw += 3) {
                long long coarse = (long long)(uniform<Real>(a.seed, draw) * Real(1 << 23));
                int ray = int(((coarse << 23) + (long long)(uniform<Real>(a.seed, draw + 1) * Real(1 << 23))) % rays);
                if (ray == largest.ray || reaches(ray, largest.size * root(uniform<Real>(a.seed, draw + 2))))
                    return ray;
            }
        }
        return largest.ray;
    }

    NKM_FN void run() const {
        if (a.first % a.rows.rays == 0) renew_all();
        for (long long step = a.first; step < a.last; ++step) {
            team.sync();
            const Largest largest = find_largest(step % a.rows.rays ? *a.forecasts.loosest : Limits<float>::huge / 2);
            if (largest.ray == a.rows.rays) return;
            const int ray = select(step, largest);
            const Evaluation now = evaluate(ray);
            const Vector<Real, D> change =
                scaled(a.relaxation * now.residual / (now.norm * dot(now.gradient, now.gradient)), now.gradient);
            const float loosest = a.strategy == THETA ? LOOSEST_BOUND * float(largest.size) : Limits<float>::huge / 2;
            team.sync();
            if (team.rank == 0) {
                a.chosen[step % a.rows.rays] = ray;
                *a.forecasts.loosest = loosest;
            }
            take_step(ray, change, loosest);
        }
    }

    NKM_CALLED void take_step(int ray, const Vector<Real, D>& change, float loosest) const {
        int count = 0;
        for_each_entry(a.rows, a.layout, ray, OneThread{}, [&](int pixel, Real length) {
            if (team.rank == 0) {
                NKM_FOR(d, D) a.image[(long long)pixel * D + d] += length * change[d];
                a.row_pixels[count] = pixel;
                a.row_lengths[count] = float(length);
            }
            ++count;
        });
        NKM_ROLLED for (int band = 0; band < a.forecasts.bands; ++band) {
            team.sync();
            NKM_ROLLED for (int k = 0; k < count; ++k) {
                const int upcoming = a.row_pixels[lesser(k + COLUMNS_AHEAD, count - 1)];
                forecasts.prefetch_start(band + 1, a.row_pixels[k]);
                forecasts.add_column(team, band, a.row_pixels[k], a.row_lengths[k], upcoming);
                team.sync();
            }
            forecasts.advance(team, band, change, loosest);
        }
    }
};

NKM_END
