// Makes the steps of a pass's views safe to take together.
//
// Views that are far apart overlap only at low frequencies along the columns, where k of them would overshoot k times.
// So each view's metric m^2, its A A' 1, is raised to m (1 + (k - 1) L) m, with L the inverse of 1 + smoothing^2 G'G,
// and G the difference between neighbouring columns. By Woodbury's identity a step s then loses (coupling / m) y, with
//
//     (L^-1 / (k - 1) + coupling) y = m s.
//
// That is one tridiagonal solve for each row. It is zero only for zero steps, so the fixed point stays.
#pragma once
#include "steps.h"

NKM_BEGIN

// For the rows from `place` on of the pass's `member`-th view. A slice has one row, and takes no lanes.
template <class T, int D, class Step> NKM_FN void damp_row(const Step& a, Pass pass, int member, int place) {
    using Real = RealOf<T>;
    const Views<Real>& views = a.views;
    const int stride = views.line_length, columns = views.columns;
    auto at = [&](Real* array, int view, int values, int column) NKM_INLINED {
        const long long start = (long long)view * views.lines * values * stride;
        return array + start + (views.depth == SLICE ? column : (long long)column * values * stride + place);
    };
    const Real mass = 1 / (a.crowding * Real(pass.count - 1)), stiffness = mass * a.smoothing * a.smoothing;

    // Thomas's algorithm. A pivot is the stiffness and an excess, which is kept apart so that nothing cancels.
    T carried = {}, excess = {};
    Vector<T, D> sum = {};
    NKM_ROLLED for (int column = 0; column < columns; ++column) {
        Real* const entries = at(a.couplings, member, COUPLING_ENTRIES + D, column);
        excess = load<T>(entries + COUPLING * stride) + mass + carried * excess;
        sum = add_scaled(load_vector<T, D>(entries + COUPLING_ENTRIES * stride, stride), carried, sum);
        const T inverse = quotient(splat<T>(1), excess + (column + 1 < columns ? stiffness : 0));
        carried = stiffness * inverse;
        store(entries + COUPLING * stride, carried);
        store_vector(entries + COUPLING_ENTRIES * stride, stride, scaled(inverse, sum));
    }

    const Matrix<T, D> unwhiten = unwhitening_at<T, D>(a, place);
    const int view = views.order[pass.first + member];
    Vector<T, D> shared = {};
    NKM_ROLLED for (int column = columns - 1; column >= 0; --column) {
        const Real* const entries = at(a.couplings, member, COUPLING_ENTRIES + D, column);
        shared = add_scaled(load_vector<T, D>(entries + COUPLING_ENTRIES * stride, stride),
                            load<T>(entries + COUPLING * stride), shared);
        const Vector<T, D> lost = scaled(load<T>(entries + RESPONSE * stride), shared);
        Real* const change = at(a.changes, member, D, column);
        store_vector(change, stride,
                     add_scaled(load_vector<T, D>(change, stride), -load<T>(entries + RAY_LENGTH * stride),
                                times(unwhiten, lost)));
        if (!a.duals) continue;
        Real* const dual = at(a.duals, view, D, column);
        store_vector(dual, stride, minus(load_vector<T, D>(dual, stride), lost));
    }
}

NKM_END
