// A float32 forecast of every ray's residual, with a rigorous bound on its error.
//
// A step on ray i moves ray j's line integrals by (A A')_ij times the step. The forecast follows that move along the
// gradient g of the ray's last evaluation, and `travelled`, t, adds up the moves' lengths. Then, for t up to
// `farthest`, |residual - forecast| <= curvature t^2 + rounding |g|_1 t. solvers/row_action/exact_rule.py derives both
// terms. Rays are updated in bands that fit the cache, and summarised in blocks, so that a search need not read them
// all.
#pragma once
#include "../common/small_matrix.h"
#include "arguments.h"

NKM_BEGIN

// overlaps[0 .. RUN_LENGTH) += scale * lengths, which are bfloat16: the upper halves of floats.
NKM_FN void add_run(float* overlaps, const unsigned short* lengths, float scale) {
#ifdef NKM_SIMD
    typedef float Run __attribute__((vector_size(4 * RUN_LENGTH), aligned(4)));
    using Halves = Pack<unsigned short, 2 * RUN_LENGTH>;
    long long packed;
    __builtin_memcpy(&packed, lengths, sizeof packed);
    const Halves halves = bits_as<Halves>(Pack<long long, 2>{packed, 0});
    *(Run*)overlaps += scale * bits_as<Run>(__builtin_shufflevector(Halves{}, halves, 0, 8, 1, 9, 2, 10, 3, 11));
#else
    // A run's padding may lie in another thread's run.
    NKM_FOR(k, RUN_LENGTH) {
        union {
            unsigned bits;
            float value;
        } length = {unsigned(lengths[k]) << 16};
        if (length.bits) overlaps[k] += scale * length.value;
    }
#endif
}

// F is one float, or a vector of them.
template <class F, class Real, int D> struct ForecastTable {
    static constexpr int LANES = Lanes<F>::count, BLOCK = BLOCK_VECTORS * LANES;
    const Forecasts<Real>& table;
    long long blocks = table.rays / BLOCK;

    template <class T> struct Interval {
        T level, error;
        NKM_FN T upper() const { return level + error; }
        NKM_FN T lower() const { return level - error; }
    };

    template <class T> NKM_FN Interval<T> interval(T forecast, T travelled, T curvature, Vector<T, D> gradient) const {
        T slope = gradient[0];
        NKM_FOR(d, D - 1) slope += gradient[d + 1];
        const T error = travelled * (curvature * travelled + float(table.rounding) * slope);
        return {magnitude(forecast), travelled > float(table.farthest) ? splat<T>(Limits<float>::huge) : error};
    }

    // A vector of rays keeps its fields together, so that a pass over them reads one stream.
    enum Field {
        FORECAST = 0,
        TRAVELLED = LANES,
        CURVATURE = 2 * LANES,
        GRADIENT = 3 * LANES,
        RECORD = (3 + D) * LANES
    };
    NKM_FN float* record_of(long long ray) const { return table.records + ray / LANES * RECORD + ray % LANES; }

    template <class T> NKM_FN Interval<T> interval_of(long long ray) const {
        const float* record = record_of(ray);
        return interval(load<T>(record + FORECAST), load<T>(record + TRAVELLED), load<T>(record + CURVATURE),
                        load_vector<T, D>(record + GRADIENT, LANES));
    }

    NKM_FN void set(int ray, Real residual, const Vector<Real, D>& gradient, Real curvature) const {
        float* record = record_of(ray);
        record[FORECAST] = float(residual);
        record[TRAVELLED] = float(2 * table.own_rounding * magnitude(residual));
        record[CURVATURE] = float(curvature);
        NKM_FOR(d, D) record[GRADIENT + d * LANES] = float(gradient[d]);
    }

    // A block's largest upper and lower bounds, and its sum of squared upper bounds.
    struct Summary {
        F upper = {}, lower = {}, squares = {};

        // An error over `loosest` marks the block for evaluation.
        NKM_FN void add(Interval<F> bounds, float loosest) {
            upper = greater(upper, bounds.error > loosest ? splat<F>(Limits<float>::huge) : bounds.upper());
            lower = greater(lower, bounds.lower());
            squares += bounds.upper() * bounds.upper();
        }
        NKM_FN void write(const Forecasts<Real>& table, long long block) const {
            table.block_uppers[block] = -Lanes<F>::least(-upper);
            table.block_lowers[block] = -Lanes<F>::least(-lower);
            table.block_squares[block] = Lanes<F>::sum(squares);
        }
    };

    NKM_FN void summarise(long long block) const {
        Summary summary;
        NKM_ROLLED for (long long ray = block * BLOCK; ray < (block + 1) * BLOCK; ray += LANES) {
            summary.add(interval_of<F>(ray), Limits<float>::huge);
        }
        summary.write(table, block);
    }

    NKM_FN void prefetch_start(int band, int pixel) const {
        prefetch(table.column_starts + band % table.bands * table.pixels + pixel);
    }

    // Adds `length` times a band's part of a pixel's column to the overlaps, and starts loading the `upcoming` one's.
    template <class Team>
    NKM_FN void add_column(const Team& team, int band, int pixel, float length, int upcoming) const {
        const long long* starts = table.column_starts + band * table.pixels;
        float* const overlaps = table.overlaps;
        const unsigned short* const end = table.runs + starts[pixel + 1] * RUN_WORDS;
        const unsigned short* run = table.runs + (starts[pixel] + team.rank) * RUN_WORDS;
        const long long ahead = (starts[upcoming] - starts[pixel]) * RUN_WORDS;
        // A load may have to wait for the addresses of earlier stores, so a few addresses are read at once.
        constexpr int TOGETHER = 6, STRIDE = Team::size * RUN_WORDS;
        NKM_ROLLED for (; run + (TOGETHER - 1) * STRIDE < end; run += TOGETHER * STRIDE) {
            prefetch(run + ahead);
            long long rays[TOGETHER];
            NKM_FOR(k, TOGETHER) rays[k] = run[k * STRIDE];
            NKM_FOR(k, TOGETHER) add_run(overlaps + rays[k], run + k * STRIDE + 1, length);
        }
        NKM_ROLLED for (; run < end; run += STRIDE) add_run(overlaps + run[0], run + 1, length);
    }

    // Moves the line integrals of a band's rays by their overlaps times `change`, and clears the overlaps.
    template <class Team>
    NKM_FN void advance(const Team& team, int band, const Vector<Real, D>& change, float loosest) const {
        // A copy, since the stores below might alias the fields.
        const Forecasts<Real> own = table;
        const ForecastTable copy = {own};
        Vector<F, D> step;
        NKM_FOR(d, D) step[d] = splat<F>(change[d]);
        const float distance = float(root(dot(change, change)) * (1 + 2 * own.rounding));
        const float own_rounding = float(own.own_rounding);
        const long long first_block = (long long)band * (BAND_RAYS / BLOCK);
        const long long end_block = lesser(first_block + BAND_RAYS / BLOCK, blocks);
        NKM_ROLLED for (long long block = first_block + team.rank; block < end_block; block += Team::size) {
            float* overlaps = own.overlaps + (block - first_block) * BLOCK;
            F crossed = {};
            NKM_FOR(k, BLOCK_VECTORS) crossed += load<F>(overlaps + k * LANES);
            if (!any(crossed > 0.0f)) continue;
            Summary summary;
            float* record = copy.record_of(block * BLOCK);
            NKM_ROLLED for (int k = 0; k < BLOCK_VECTORS; ++k, record += RECORD, overlaps += LANES) {
                NKM_FOR(line, (RECORD + 15) / 16) prefetch(record + BLOCK_VECTORS * RECORD + 16 * line);
                const F overlap = load<F>(overlaps);
                const Vector<F, D> gradient = load_vector<F, D>(record + GRADIENT, LANES);
                const F forecast = load<F>(record + FORECAST) - overlap * dot(gradient, step);
                const F travelled =
                    load<F>(record + TRAVELLED) + (overlap * distance + own_rounding * magnitude(forecast));
                store(overlaps, F{});
                store(record + FORECAST, forecast);
                store(record + TRAVELLED, travelled);
                summary.add(copy.interval(forecast, travelled, load<F>(record + CURVATURE), gradient), loosest);
            }
            summary.write(own, block);
        }
    }
};

NKM_END
