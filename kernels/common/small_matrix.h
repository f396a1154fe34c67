// Vectors and matrices with one entry for each material, held in registers.
#pragma once
#include "portable.h"

NKM_BEGIN

template <class T, int D> struct Vector {
    T entries[D];
    NKM_FN T& operator[](int d) { return entries[d]; }
    NKM_FN const T& operator[](int d) const { return entries[d]; }
};

template <class T, int D> using Matrix = Vector<Vector<T, D>, D>;

template <class T, int D> NKM_FN Vector<T, D> load_vector(const RealOf<T>* from, long long stride) {
    Vector<T, D> x;
    NKM_FOR(d, D) x[d] = load<T>(from + d * stride);
    return x;
}

template <class T, int D> NKM_FN void store_vector(RealOf<T>* to, long long stride, const Vector<T, D>& x) {
    NKM_FOR(d, D) store(to + d * stride, x[d]);
}

template <class T, int D> NKM_FN Matrix<T, D> load_matrix(const RealOf<T>* from, long long stride) {
    Matrix<T, D> m;
    NKM_FOR(i, D) m[i] = load_vector<T, D>(from + i * D * stride, stride);
    return m;
}

template <class T, int D> NKM_FN T dot(const Vector<T, D>& a, const Vector<T, D>& b) {
    T sum = a[0] * b[0];
    NKM_FOR(d, D - 1) sum += a[d + 1] * b[d + 1];
    return sum;
}

template <class T, int D> NKM_FN Vector<T, D> scaled(T factor, Vector<T, D> x) {
    NKM_FOR(d, D) x[d] *= factor;
    return x;
}

// x + factor y
template <class T, int D> NKM_FN Vector<T, D> add_scaled(Vector<T, D> x, T factor, const Vector<T, D>& y) {
    NKM_FOR(d, D) x[d] += factor * y[d];
    return x;
}

template <class T, int D> NKM_FN Vector<T, D> plus(Vector<T, D> x, const Vector<T, D>& y) {
    NKM_FOR(d, D) x[d] += y[d];
    return x;
}

template <class T, int D> NKM_FN Vector<T, D> minus(Vector<T, D> x, const Vector<T, D>& y) {
    NKM_FOR(d, D) x[d] -= y[d];
    return x;
}

template <class Mask, class T, int D> NKM_FN Vector<T, D> choose(Mask mask, const Vector<T, D>& a, Vector<T, D> b) {
    NKM_FOR(d, D) b[d] = mask ? a[d] : b[d];
    return b;
}

template <class T, int D> NKM_FN Vector<T, D> times(const Matrix<T, D>& m, const Vector<T, D>& x) {
    Vector<T, D> y;
    NKM_FOR(i, D) y[i] = dot(m[i], x);
    return y;
}

template <class T, int D> NKM_FN Vector<T, D> transposed_times(const Matrix<T, D>& m, const Vector<T, D>& x) {
    Vector<T, D> y = scaled(x[0], m[0]);
    NKM_FOR(i, D - 1) y = add_scaled(y, x[i + 1], m[i + 1]);
    return y;
}

template <class T, int D> NKM_FN void add_outer(Matrix<T, D>& m, T weight, const Vector<T, D>& x) {
    NKM_FOR(i, D) m[i] = add_scaled(m[i], weight * x[i], x);
}

// Solves a symmetric positive semi-definite system. Pivots lost to rounding are raised, so the answer is finite.
template <class T, int D> NKM_FN Vector<T, D> solve(Matrix<T, D> m, Vector<T, D> x) {
    using Real = RealOf<T>;
    Vector<T, D> inverse;
    NKM_FOR(k, D) inverse[k] = m[k][k] * (4 * Limits<Real>::epsilon) + Limits<Real>::tiny;
    NKM_FOR(k, D) {
        inverse[k] = Real(1) / greater(m[k][k], inverse[k]);
        NKM_FOR(i, D)
            if (i > k) {
                T factor = m[k][i] * inverse[k];
                NKM_FOR(j, D)
                    if (j >= i) m[i][j] -= factor * m[k][j];
                x[i] -= factor * x[k];
            }
    }
    NKM_FOR(back, D) {
        int k = D - 1 - back;
        NKM_FOR(j, D)
            if (j > k) x[k] -= m[k][j] * x[j];
        x[k] *= inverse[k];
    }
    return x;
}

NKM_END
