// What each kernel does with a view's cells, given their paths. A step leaves its change in `changes`.
#pragma once
#include "../common/proximal.h"
#include "view.h"

NKM_BEGIN

// A run of the order of views.
struct Pass {
    long long first;
    int count;
};

template <template <class> class Step, class Real> NKM_FN Pass pass_of(const Step<Real>& a, long long item) {
    return {a.pass_starts[item], a.pass_starts[item + 1] - a.pass_starts[item]};
}

template <class Real, class T, int D>
NKM_FN void visit_cells(const ProjectViews<Real>& a, const Cells<T, D>& cells, const Vector<T, D>& paths) {
    cells.write(a.paths, paths);
}

template <class Real, class T, int D> NKM_FN void scale_cells(const ScaleByLengths<Real>& a, const Cells<T, D>& cells) {
    cells.write(a.values, scaled(cells.length, cells.read_vector(a.values)));
}

// From an array of (..., slices), in which each slice of a stack has its own.
template <class T> NKM_FN T of_slice(const Views<RealOf<T>>& views, const RealOf<T>* values, int entry, int place) {
    return views.depth == STACK ? load<T>(values + entry * views.line_length + place) : splat<T>(values[entry]);
}

template <class T, int D, class Step> NKM_FN Matrix<T, D> unwhitening_at(const Step& a, int place) {
    Matrix<T, D> unwhiten;
    NKM_FOR(i, D * D) unwhiten[i / D][i % D] = of_slice<T>(a.views, a.unwhiten, i, place);
    return unwhiten;
}

// The part of a step that does not depend on the kind of data.
template <class Arguments, class T, int D> struct ViewStepper {
    using Real = RealOf<T>;
    const Arguments& a;
    const Cells<T, D>& cells;
    Matrix<T, D> unwhiten;
    Vector<T, D> paths, dual = {};

    NKM_FN ViewStepper(const Arguments& arguments, const Cells<T, D>& of, const Vector<T, D>& inside)
        : a(arguments), cells(of), unwhiten(unwhitening_at<T, D>(arguments, of.place)) {
        paths = a.outside ? plus(inside, cells.read_vector(a.outside)) : inside;
        if (a.duals) dual = cells.read_vector(a.duals);
    }

    NKM_FN T squared_norm() const { return cells.squared_norm / a.relaxation; }

    NKM_FN void send(const Vector<T, D>& change) const {
        store_vector(a.changes + cells.slot_in(cells.member, D), a.views.line_length, scaled(cells.length, change));
    }

    NKM_FN void take(const Proximal<T, D>& step) const {
        Real* const squares = a.squares + cells.slot_in(cells.member, 1);
        store(squares, load<T>(squares) + step.deviation * step.deviation);
        if (a.duals) cells.write(a.duals, step.dual);
        const Vector<T, D> change = minus(step.dual, dual);
        send(times(unwhiten, change));
        if (!a.couplings) return;
        Real* const entries = a.couplings + cells.slot_in(cells.member, COUPLING_ENTRIES + D);
        const int stride = a.views.line_length;
        const T norm = root(cells.squared_norm);
        store(entries + COUPLING * stride, step.coupling);
        store(entries + RESPONSE * stride, step.coupling / norm);
        store(entries + RAY_LENGTH * stride, cells.length);
        store_vector(entries + COUPLING_ENTRIES * stride, stride, scaled(norm, change));
    }
};

// Calls visit(k, variance, misfit, gradient in whitened coordinates) for each channel that these cells measured.
template <class Arguments, class T, int D, class Visit>
NKM_FN void for_each_reading(const ViewStepper<Arguments, T, D>& stepper, Visit visit) {
    using Real = RealOf<T>;
    const Arguments& a = stepper.a;
    const Cells<T, D>& cells = stepper.cells;
    const RayTables<Real>& model = a.model;
    const int column = model.columns == 1 ? 0 : a.views.depth == SLICE ? cells.place : cells.line;
    const bool varies = model.columns > 1 && a.views.depth == SLICE;
    const long long slot = cells.slot(a.together);
    const long long photon_slot = a.photon_views == a.views.count ? slot : cells.slot_in(cells.channel, a.together);
    NKM_ROLLED for (int k = 0; k < a.together; ++k) {
        const int channel = cells.channel + k, offset = k * a.views.line_length;
        const T datum = load<T>(a.data + slot + offset);
        if (!any(is_measured(datum))) continue;
        const Real* weights = model.weights + (long long)channel * model.bins * model.stride + column;
        auto weight = [&](int, int bin) NKM_INLINED {
            const Real* entry = weights + (long long)bin * model.stride;
            return varies ? load<T>(entry) : splat<T>(*entry);
        };
        Reading<T, D> reading;
        read_spectra<1>(EveryBin<T>{}, model.attenuation, model.bins, a.extents[2 * channel],
                        a.extents[2 * channel + 1], stepper.paths, weight, &reading);
        const T photon_variance = a.photon_variance ? load<T>(a.photon_variance + photon_slot + offset) : T{};
        const T variance = load<T>(a.variance + slot + offset);
        Misfit<T> misfit = misfit_of(datum, variance, a.photon_variance, photon_variance, reading.value, a.outlier);
        if (a.probe >= 0) {
            T excess = splat<T>(1);
            NKM_FOR(d, D) excess = greater(excess, reading.gradient[d] / (a.steepest * model.typical[d]));
            misfit = weakened(misfit, excess * excess);
        }
        visit(k, variance, misfit, transposed_times(stepper.unwhiten, reading.gradient));
    }
}

template <class Real, class T, int D>
NKM_FN void visit_cells(const SpectralViewStep<Real>& a, const Cells<T, D>& cells, const Vector<T, D>& inside) {
    const ViewStepper<SpectralViewStep<Real>, T, D> stepper(a, cells, inside);
    Proximal<T, D> step = {};
    for_each_reading(stepper, [&](int, T, const Misfit<T>& misfit, const Vector<T, D>& gradient) NKM_INLINED {
        if (a.probe >= 0)
            step.dual = probed(misfit, gradient, a.probe);
        else
            step = spectral_proximal(misfit, gradient, stepper.dual, stepper.squared_norm(), a.outlier);
    });
    a.probe >= 0 ? stepper.send(step.dual) : stepper.take(step);
}

template <class Real, class T, int D>
NKM_FN void visit_cells(const JointViewStep<Real>& a, const Cells<T, D>& cells, const Vector<T, D>& inside) {
    const ViewStepper<JointViewStep<Real>, T, D> stepper(a, cells, inside);
    const bool probes_curvature = a.probe >= 0 && a.probe < D;
    JointProximal<T, D> sums;
    for_each_reading(stepper, [&](int k, T variance, const Misfit<T>& misfit,
                                  const Vector<T, D>& gradient) NKM_INLINED {
        const T of_edges = a.least_variance ? variance - of_slice<T>(a.views, a.least_variance, k, cells.place) : T{};
        const T common = a.correlation * greater(of_edges, T{});
        if (probes_curvature)
            sums.add_weighted(misfit, gradient, common, misfit.precision);
        else
            sums.add(misfit, gradient, common, a.outlier);
    });
    sums.eliminate_common();
    if (a.probe < 0) return stepper.take(sums.step(stepper.dual, stepper.squared_norm()));
    Vector<T, D> column = sums.descent;
    NKM_FOR(d, D)
        if (d == a.probe) column = sums.curvature[d];
    stepper.send(column);
}

template <class Real, class T, int D>
NKM_FN void visit_cells(const LinearViewStep<Real>& a, const Cells<T, D>& cells, const Vector<T, D>& inside) {
    const ViewStepper<LinearViewStep<Real>, T, D> stepper(a, cells, inside);
    stepper.take(linear_proximal(cells.read_vector(a.data), cells.read_matrix(a.covariance), stepper.paths,
                                 stepper.unwhiten, stepper.dual, stepper.squared_norm(), a.outlier));
}

NKM_END
