// The small systems of matched rays (the paper's Algorithm 2), one ray a lane.
//
// `Batch` reads and writes the lanes' rays: get(array), put(array, value), photons(array, period), and `column`.
#pragma once
#include "spectral.h"

NKM_BEGIN

// A ray that counted nothing is given half a photon, which keeps its likelihood's maximum finite.
constexpr double LEAST_COUNT = 0.5;
// With few photons the best fit to spare channels can lie far down a flat valley, at huge paths of opposite signs.
// A path that is more negative than this share of the ray's attenuation, and yet within SIGNIFICANT standard
// deviations of zero, is held back by a penalty. Paths that the data do show to be negative are left alone.
constexpr double SLACK = 0.1, SIGNIFICANT = 3;
// Strategy 1 treats a residual under this share of the largest as not positive; otherwise it would stall.
constexpr double NEGLIGIBLE = 0.01;

template <class T, int D> NKM_FN Matrix<T, D> frame_of(const Model<RealOf<T>>& model) {
    Matrix<T, D> frame;
    NKM_FOR(i, D) NKM_FOR(j, D) frame[i][j] = splat<T>(model.frame[i * D + j]);
    return frame;
}

template <class T, int D, bool PER_COLUMN, class Batch>
NKM_FN void evaluate_rays(const Evaluate<RealOf<T>>& a, const Model<RealOf<T>>& model, const Batch& batch) {
    Vector<T, D> paths;
    NKM_FOR(d, D) paths[d] = batch.get(a.paths + d * a.rays);
    Matrix<T, D> frame = frame_of<T, D>(model), information = {};
    for_each_channel<PER_COLUMN>(model, batch.column, paths, [&](int p, const Reading<T, D>& reading) {
        if (a.values) batch.put(a.values + p * a.rays, reading.value);
        if (a.gradients) NKM_FOR(d, D) batch.put(a.gradients + (p * D + d) * a.rays, reading.gradient[d]);
        if (a.variance) {
            add_outer(information, RealOf<T>(1) / batch.get(a.variance + p * a.rays), transposed_times(frame, reading.gradient));
        }
    });
    if (a.covariance) NKM_FOR(i, D) {
        Vector<T, D> row = times(frame, solve(information, frame[i]));
        NKM_FOR(j, D) batch.put(a.covariance + (i * D + j) * a.rays, row[j]);
    }
}

template <class T, int D, bool PER_COLUMN, class Batch> struct RaySolver {
    using Real = RealOf<T>;
    const Decompose<Real>& a;
    const Model<Real>& model;
    const Batch& batch;
    Vector<T, D> paths = {};
    T status = {}, size = {}, starved = {};

    NKM_FN T air(int p) const { return batch.photons(a.photons + p * a.photon_period, a.photon_period); }

    // Unusable values become 0; their rays are never iterated.
    NKM_CALLED T datum(int p) const {
        T g = batch.get(a.data + p * a.rays);
        if (a.photons) {
            T most = logarithm(greater(air(p), splat<T>(1)) * Real(1 / LEAST_COUNT));
            g = g > most ? most : g;
        }
        return is_finite(g) ? g : T{};
    }

    NKM_FN auto running() const { return status == Real(ITERATION_LIMIT); }

    NKM_FN void run() {
        status = splat<T>(ITERATION_LIMIT);
        NKM_ROLLED for (int p = 0; p < model.channels; ++p) {
            T raw = batch.get(a.data + p * a.rays), g = datum(p);
            size = greater(size, magnitude(g));
            if (a.photons) {
                starved = raw > g ? splat<T>(1) : starved;
                raw = raw > g ? g : raw;
                status = air(p) > Real(0) ? status : splat<T>(INVALID_DATA);
            }
            status = is_finite(raw) ? status : splat<T>(INVALID_DATA);
        }
        NKM_FOR(d, D) paths[d] = batch.get(a.paths + d * a.rays);
        paths = choose(running() & is_finite(paths[0]), paths, Vector<T, D>{});
        if (a.strategy == BLOCK) block_steps();
        else row_steps();
        const T failed = a.mask_failures ? splat<T>(nanf("")) : T{};
        NKM_FOR(d, D) batch.put(a.paths + d * a.rays, status == Real(CONVERGED) ? paths[d] : paths[d] + failed);
        batch.put_status(a.status, ((starved > Real(0)) & (status != Real(INVALID_DATA))) ? splat<T>(STARVED) : status);
    }

    // How far path d is past its slack, in units of the slack, and the slope of that.
    NKM_FN T excess(const Vector<T, D>& trial, int d, T& slope) const {
        slope = model.typical[d] * Real(1 / SLACK) / (size + Real(1));
        return greater(T{}, -trial[d] * slope - Real(1));
    }

    // Gauss-Newton on all rows at once, or Fisher scoring of the Poisson likelihood where photons are known.
    // A step that does not lower the cost is shortened and tried again.
    NKM_CALLED void block_steps() {
        constexpr Real epsilon = Limits<Real>::epsilon;
        const Matrix<T, D> frame = frame_of<T, D>(model);
        const T scale = size + Real(1), enough = a.tolerance * scale;
        Vector<T, D> step = {};
        T best = splat<T>(Limits<Real>::huge), fraction = {}, last_gain = {}, held = {};
        for (int k = 0; k < a.max_steps && any(running()); ++k) {
            Vector<T, D> trial = moved(paths, fraction, step), slope = {};
            Matrix<T, D> normal = {};
            T cost = {}, weights = {}, rounding = {};
            for_each_channel<PER_COLUMN>(model, batch.column, trial, [&](int p, const Reading<T, D>& reading) {
                T g = datum(p), residual = g - reading.value, weight = splat<T>(1);
                if (a.photons) {
                    // Far from the data the log-domain step is the better guide, so the likelihood's
                    // exponential is continued as a parabola.
                    T near = clamped(residual, splat<T>(-3), splat<T>(3)), far = residual - near;
                    T ratio = power_of_two(near * Real(LOG2_E));
                    T counts = air(p) * power_of_two(clamped(g, splat<T>(-20), splat<T>(60)) * Real(-LOG2_E));
                    cost += counts * (Real(2) * (ratio - Real(1) - near + (ratio - Real(1)) * far) + ratio * far * far);
                    weight = counts * ratio;
                    residual = Real(1) - Real(1) / ratio + far;
                    rounding += weight;
                } else {
                    cost += residual * residual;
                }
                Vector<T, D> row = transposed_times(frame, reading.gradient);
                add_outer(normal, weight, row);
                slope = moved(slope, weight * residual, row);
                weights += weight;
                rounding += weight * magnitude(residual) * scale;
            });
            if (a.photons && model.channels > D) {
                const T was_held = held;
                T rate;
                NKM_FOR(d, D) if (const auto past = running() & (excess(trial, d, rate) > Real(0)); any(past)) {
                    const T variance = dot(frame[d], solve(normal, frame[d]));
                    const auto doubtful = trial[d] * trial[d] < Real(SIGNIFICANT * SIGNIFICANT) * variance;
                    held = (past & doubtful & (cost <= best)) ? splat<T>(1) : held;
                }
                best = held > was_held ? splat<T>(Limits<Real>::huge) : best;
                if (any(held > Real(0))) NKM_FOR(d, D) {
                    const T beyond = held * excess(trial, d, rate);
                    cost += beyond * beyond;
                    add_outer(normal, beyond > Real(0) ? rate * rate : T{}, frame[d]);
                    slope = moved(slope, beyond * rate, frame[d]);
                }
            }
            Vector<T, D> whitened = solve(normal, slope);
            T length = root(dot(whitened, whitened)), gain = root(magnitude(dot(whitened, slope)) / weights);
            auto accept = running() & (cost <= best + rounding * (32 * epsilon)) & is_finite(length);
            // Convergence is at least linear, so the step after this one gains no more than gain^2 / last_gain.
            auto done = accept & ((gain <= enough) | (gain * gain <= enough * last_gain));
            last_gain = accept ? lesser(gain, Real(0.01) * scale) : T{};
            step = choose(accept, times(frame, whitened), step);
            paths = choose(accept, trial, paths);
            best = accept ? cost : best;
            fraction = accept ? lesser(splat<T>(1), Real(2) * scale / (length + Limits<Real>::tiny)) : fraction * Real(0.25);
            paths = choose(done, moved(paths, fraction, step), paths);
            status = done ? splat<T>(CONVERGED) : status;
            status = (running() & (fraction < Real(1e-5))) ? splat<T>(NO_SOLUTION) : status;
        }
        T rate;
        NKM_FOR(d, D) starved = held * excess(paths, d, rate) > Real(0) ? splat<T>(1) : starved;
    }

    // How strongly the strategy wants row p. `bar` is the least residual that its rule allows.
    NKM_CALLED T preference(int k, int p, T residual, T bar, T previous) const {
        int count = model.channels;
        switch (a.strategy) {
        case CYCLIC: return splat<T>(p == k % count);
        case RANDOM: return splat<T>(p == int(uniform<Real>(a.seed, k) * Real(count)));
        case MAX_RESIDUAL: return magnitude(residual);
        // The winner of this race of exponentials is row p with a chance proportional to its squared residual.
        case WEIGHTED_RANDOM: return residual * residual / -logarithm(uniform<Real>(a.seed, (long long)k * count + p));
        }
        T ahead = Real(p) - previous, level = magnitude(residual);
        ahead = ahead > Real(0) ? ahead : ahead + Real(count);
        T signed_level = a.strategy == POSITIVE ? residual : level;
        return signed_level >= bar ? Real(count + 2) - ahead : level / (Real(1) + level);
    }

    // One row a step, as in the paper.
    NKM_CALLED void row_steps() {
        T previous = splat<T>(-1);
        for (int k = 0; any(running()); ++k) {
            T bar = {}, largest = {}, squares = {}, wish = splat<T>(-1), residual = {}, row = {};
            Vector<T, D> gradient = {};
            // Two rules need all the residuals before they can judge one.
            NKM_ROLLED for (int pass = a.strategy == POSITIVE || a.strategy == THETA ? 0 : 1; pass < 2; ++pass) {
                wish = splat<T>(-1);
                for_each_channel<PER_COLUMN>(model, batch.column, paths, [&](int p, const Reading<T, D>& reading) {
                    T r = datum(p) - reading.value, score = preference(k, p, r, bar, previous);
                    largest = greater(largest, magnitude(r));
                    squares += r * r;
                    auto better = score > wish;
                    wish = better ? score : wish;
                    residual = better ? r : residual;
                    row = better ? splat<T>(p) : row;
                    gradient = choose(better, reading.gradient, gradient);
                });
                bar = a.strategy == THETA ? a.theta * root(squares) : Real(NEGLIGIBLE) * largest;
            }
            status = (running() & (largest <= a.tolerance * (size + Real(1)))) ? splat<T>(CONVERGED) : status;
            if (k == a.max_steps) break;
            Vector<T, D> next = moved(paths, residual / dot(gradient, gradient), gradient);
            status = (running() & !is_finite(dot(next, next))) ? splat<T>(NO_SOLUTION) : status;
            paths = choose(running(), next, paths);
            previous = row;
        }
    }
};

NKM_END
