// The proximal step of one ray's weighted misfit. The ray keeps a dual, the update that it last gave the image; a step
// takes that update back and finds a new one. `squared_norm` is the row's, or a bound for rows that step together.
#pragma once
#include "spectral.h"

NKM_BEGIN

template <class T> NKM_FN auto is_measured(T datum) { return datum == datum; }

template <class T> NKM_FN T residual_of(T datum, T predicted) { return is_measured(datum) ? datum - predicted : T{}; }

template <class T, int D> NKM_FN Vector<T, D> residual_of(const Vector<T, D>& data, const Vector<T, D>& paths) {
    return choose(is_measured(data[0]), minus(data, paths), Vector<T, D>{});
}

// The signed root of twice Huber's loss, so that the squares of the residuals sum to the misfit.
template <class T> NKM_FN T robust_deviation(T deviation, RealOf<T> outlier) {
    const T beyond = root(greater(T{}, outlier * (RealOf<T>(2) * magnitude(deviation) - outlier)));
    const T signed_beyond = deviation > RealOf<T>(0) ? beyond : -beyond;
    return magnitude(deviation) > outlier ? signed_beyond : deviation;
}

// The new dual, in whitened coordinates, and the residual in standard deviations. `coupling` is the share of a change
// in the ray's paths that the step would undo: near 1 for precise data, and 0 for none.
template <class T, int D> struct Proximal {
    Vector<T, D> dual;
    T deviation, coupling;
};

// A reading's misfit near a prediction h. Its slope is residual / variance, which Huber's loss holds within `limit`.
template <class T> struct Misfit {
    T residual, variance, limit;
    T precision;  // the expected curvature
};

// With a `photon_variance` 1 / N, the count N exp(-datum) is Poisson, and `variance` is what is added to its noise. The
// slope (1 - exp(h - datum)) / (exp(h) / N + variance) then has a mean of zero at the true h, however few the counts;
// an infinite datum is a count of zero. Without one, the datum itself is Gaussian.
template <class T>
NKM_FN Misfit<T> misfit_of(T datum, T variance, bool counts, T photon_variance, T predicted, RealOf<T> outlier) {
    using Real = RealOf<T>;
    const auto measured = is_measured(datum);
    if (!counts) {
        const T precision = Real(1) / variance;
        return {residual_of(datum, predicted), variance, measured ? outlier * root(precision) : T{},
                measured ? precision : T{}};
    }
    const T most = splat<T>(40), excess = measured ? clamped(predicted - datum, -most, most) : T{};
    T powers[1] = {excess * Real(LOG2_E)}, attenuation[1] = {lesser(predicted, most) * Real(LOG2_E)};
    powers_of_two(powers);
    powers_of_two(attenuation);
    const T expected = photon_variance * attenuation[0] + variance, precision = Real(1) / expected;
    // Newton's step would overshoot a count far above its prediction, so there the secant through the datum serves.
    const auto is_above = excess > Real(0.01);
    const T secant = expected * excess / greater(powers[0] - Real(1), splat<T>(0.001));
    // Single photons are many standard deviations where hardly any are expected, and no outliers.
    const T limit = outlier * root(precision + Real(0.25));
    return {is_above ? -excess : Real(1) - powers[0], is_above ? secant : expected, measured ? limit : T{},
            measured ? precision : T{}};
}

template <class T> NKM_FN Misfit<T> weakened(const Misfit<T>& misfit, T factor) {
    return {misfit.residual, misfit.variance * factor, misfit.limit / factor, misfit.precision / factor};
}

template <class T> NKM_FN T deviation_of(const Misfit<T>& misfit, RealOf<T> outlier) {
    return robust_deviation(misfit.residual * root(misfit.precision), outlier);
}

// `gradient` is in whitened coordinates.
template <class T, int D>
NKM_FN Proximal<T, D> spectral_proximal(const Misfit<T>& misfit, const Vector<T, D>& gradient, const Vector<T, D>& dual,
                                        T squared_norm, RealOf<T> outlier) {
    const T residual_without_dual = misfit.residual + squared_norm * dot(gradient, dual);
    const T own = squared_norm * dot(gradient, gradient), total = misfit.variance + own;
    return {scaled(clamped(residual_without_dual / total, -misfit.limit, misfit.limit), gradient),
            deviation_of(misfit, outlier), misfit.limit > 0 ? own / total : T{}};
}

// The same for all channels of a ray at once, by Gauss-Newton. A part of their errors is one common error, which is
// fitted beside the paths and eliminated.
template <class T, int D> struct JointProximal {
    Matrix<T, D> curvature = {};
    Vector<T, D> descent = {}, with_common = {};
    T squares = {}, common_curvature = splat<T>(1), common_descent = {};

    // `common` is the part of the reading's variance that it shares.
    NKM_FN void add(const Misfit<T>& misfit, const Vector<T, D>& gradient, T common, RealOf<T> outlier) {
        // Widening an outlier's variance has the fixed point of Huber's loss.
        add_weighted(
            misfit, gradient, common,
            lesser(RealOf<T>(1) / misfit.variance, misfit.limit / (magnitude(misfit.residual) + RealOf<T>(1e-20))));
        const T deviation = deviation_of(misfit, outlier);
        squares += deviation * deviation;
    }

    NKM_FN void add_weighted(const Misfit<T>& misfit, const Vector<T, D>& gradient, T common, T whole_weight) {
        const T weight = whole_weight / (RealOf<T>(1) - common * misfit.precision), response = root(common);
        add_outer(curvature, weight, gradient);
        descent = add_scaled(descent, weight * misfit.residual, gradient);
        with_common = add_scaled(with_common, weight * response, gradient);
        common_curvature += weight * common, common_descent += weight * response * misfit.residual;
    }

    NKM_FN void eliminate_common() {
        const T share = RealOf<T>(-1) / common_curvature;
        add_outer(curvature, share, with_common);
        descent = add_scaled(descent, share * common_descent, with_common);
    }

    NKM_FN Proximal<T, D> step(const Vector<T, D>& dual, T squared_norm) const {
        Matrix<T, D> system;
        NKM_FOR(d, D) system[d] = scaled(squared_norm, curvature[d]);
        const Vector<T, D> target = plus(descent, times(system, dual));
        T trace = {};
        NKM_FOR(d, D) trace += system[d][d];
        NKM_FOR(d, D) system[d][d] += RealOf<T>(1);
        return {solve(system, target), root(squares), trace / (1 + trace)};
    }
};

// Column `probe` of a reading's expected curvature, or for a `probe` of D its steepest descent.
template <class T, int D> NKM_FN Vector<T, D> probed(const Misfit<T>& misfit, const Vector<T, D>& gradient, int probe) {
    T factor = clamped(misfit.residual / misfit.variance, -misfit.limit, misfit.limit);
    NKM_FOR(d, D) factor = d == probe ? misfit.precision * gradient[d] : factor;
    return scaled(factor, gradient);
}

template <class T, int D>
NKM_FN Proximal<T, D> linear_proximal(const Vector<T, D>& data, Matrix<T, D> covariance, const Vector<T, D>& paths,
                                      const Matrix<T, D>& unwhiten, const Vector<T, D>& dual, T squared_norm,
                                      RealOf<T> outlier) {
    const auto measured = is_measured(data[0]);
    const Vector<T, D> residual = residual_of(data, paths);
    const T deviation = root(magnitude(dot(residual, solve(covariance, residual))));
    // Widening an outlier's covariance has the fixed point of Huber's loss.
    const T widening = greater(splat<T>(1), deviation / outlier);
    NKM_FOR(i, D) {
        NKM_FOR(j, D)
            covariance[i][j] = widening * covariance[i][j] + squared_norm * dot(unwhiten[i], unwhiten[j]);
    }
    const Vector<T, D> multipliers = solve(covariance, add_scaled(residual, squared_norm, times(unwhiten, dual)));
    return {choose(measured, transposed_times(unwhiten, multipliers), Vector<T, D>{}),
            measured ? robust_deviation(deviation, outlier) : T{}, measured ? splat<T>(1) : T{}};
}

NKM_END
