// The proximal step of one ray's weighted misfit. The ray keeps a dual, the push that it last gave the image; a step
// takes that push back and finds a new one. `squared_norm` is the row's, or a bound for rows that step together.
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

// The new dual, in the frame's coordinates, and the residual in standard deviations.
template <class T, int D> struct Proximal {
    Vector<T, D> dual;
    T deviation;
};

template <class T, int D>
NKM_FN Proximal<T, D> spectral_proximal(T datum, T variance, const Reading<T, D>& reading, const Matrix<T, D>& frame,
                                        const Vector<T, D>& dual, T squared_norm, RealOf<T> outlier) {
    const T residual = residual_of(datum, reading.value);
    const Vector<T, D> gradient = transposed_times(frame, reading.gradient);
    const T residual_without_dual = residual + squared_norm * dot(gradient, dual);
    const T multiplier = residual_without_dual / (variance + squared_norm * dot(gradient, gradient));
    // Huber's loss has a bounded slope.
    const T precision = RealOf<T>(1) / root(variance), limit = outlier * precision;
    return {scaled(is_measured(datum) ? clamped(multiplier, -limit, limit) : T{}, gradient),
            robust_deviation(residual * precision, outlier)};
}

template <class T, int D>
NKM_FN Proximal<T, D> linear_proximal(const Vector<T, D>& data, Matrix<T, D> covariance, const Vector<T, D>& paths,
                                      const Matrix<T, D>& frame, const Vector<T, D>& dual, T squared_norm,
                                      RealOf<T> outlier) {
    const auto measured = is_measured(data[0]);
    const Vector<T, D> residual = residual_of(data, paths);
    const T deviation = root(magnitude(dot(residual, solve(covariance, residual))));
    // Widening an outlier's covariance has the fixed point of Huber's loss.
    const T widening = greater(splat<T>(1), deviation / outlier);
    NKM_FOR(i, D) {
        NKM_FOR(j, D) covariance[i][j] = widening * covariance[i][j] + squared_norm * dot(frame[i], frame[j]);
    }
    const Vector<T, D> multipliers = solve(covariance, add_scaled(residual, squared_norm, times(frame, dual)));
    return {choose(measured, transposed_times(frame, multipliers), Vector<T, D>{}),
            measured ? robust_deviation(deviation, outlier) : T{}};
}

NKM_END
