// What each kernel does with a view's cells, given their paths. A step returns the change to back-project.
#pragma once
#include "../common/proximal.h"
#include "view.h"

NKM_BEGIN

template <class Real, class T, int D>
NKM_FN Vector<T, D> visit_cells(const ProjectViews<Real>& a, const Cells<T, D>& cells, const Vector<T, D>& paths) {
    cells.write(a.paths, paths);
    return {};
}

// The part of a step that does not depend on the kind of data.
template <class Arguments, class T, int D> struct ViewStepper {
    using Real = RealOf<T>;
    const Arguments& a;
    const Cells<T, D>& cells;
    Matrix<T, D> frame;
    Vector<T, D> paths, dual = {};

    NKM_FN ViewStepper(const Arguments& arguments, const Cells<T, D>& of, const Vector<T, D>& inside)
        : a(arguments), cells(of) {
        const int slices = a.views.depth == STACK ? a.views.line_length : 1;
        NKM_FOR(i, D * D) {
            frame[i / D][i % D] =
                a.views.depth == STACK ? load<T>(a.frames + i * slices + cells.place) : splat<T>(a.frames[i]);
        }
        paths = a.outside ? plus(inside, cells.read_vector(a.outside)) : inside;
        if (a.duals) dual = cells.read_vector(a.duals);
    }

    NKM_FN T squared_norm() const { return cells.squared_norm / a.relaxation; }

    NKM_FN Vector<T, D> take(const Proximal<T, D>& step) const {
        Real* squares = a.squares + (long long)cells.line * a.views.line_length + cells.place;
        store(squares, load<T>(squares) + step.deviation * step.deviation);
        if (a.duals) cells.write(a.duals, step.dual);
        return times(frame, minus(step.dual, dual));
    }
};

template <class Real, class T, int D>
NKM_FN Vector<T, D> visit_cells(const SpectralViewStep<Real>& a, const Cells<T, D>& cells, const Vector<T, D>& inside) {
    const T datum = cells.read(a.data);
    if (!any(is_measured(datum))) return {};
    const ViewStepper<SpectralViewStep<Real>, T, D> stepper(a, cells, inside);
    const RayTables<Real>& model = a.model;
    const int column = model.columns == 1 ? 0 : a.views.depth == SLICE ? cells.place : cells.line;
    const Real* weights = model.weights + (long long)cells.channel * model.bins * model.stride + column;
    const bool varies = model.columns > 1 && a.views.depth == SLICE;
    auto weight = [&](int, int bin) NKM_INLINED {
        const Real* entry = weights + (long long)bin * model.stride;
        return varies ? load<T>(entry) : splat<T>(*entry);
    };
    Reading<T, D> reading;
    const int* extent = a.extents + 2 * cells.channel;
    read_spectra<1>(EveryBin<T>{}, model.attenuation, model.bins, extent[0], extent[1], stepper.paths, weight,
                    &reading);
    return stepper.take(spectral_proximal(datum, cells.read(a.variance), reading, stepper.frame, stepper.dual,
                                          stepper.squared_norm(), a.outlier));
}

template <class Real, class T, int D>
NKM_FN Vector<T, D> visit_cells(const LinearViewStep<Real>& a, const Cells<T, D>& cells, const Vector<T, D>& inside) {
    const ViewStepper<LinearViewStep<Real>, T, D> stepper(a, cells, inside);
    return stepper.take(linear_proximal(cells.read_vector(a.data), cells.read_matrix(a.covariance), stepper.paths,
                                        stepper.frame, stepper.dual, stepper.squared_norm(), a.outlier));
}

NKM_END
