// One step of the row-action method (the paper's Algorithm 3), between a ray's projection and its back-projection.
//
// Each function takes the ray's paths z and the squared norm of its row, and returns the vector whose Kronecker
// product with the row is added to the image. Lanes hold slices, from `slice` on.
#pragma once
#include "spectral.h"

NKM_BEGIN

// Keeps a ray's own metric invertible where beam hardening has made its spectra alike.
constexpr double METRIC_RIDGE = 1e-3;

template <class T, int D, class Bins, class Team> struct RowStep {
    using Real = RealOf<T>;
    using Paths = Vector<T, D>;
    const RowAction<Real>& a;
    const Bins& split;
    const Team& team;
    int ray, slice;

    NKM_FN long long slot(int per_ray) const { return (long long)ray * per_ray * a.layout.slices + slice; }
    NKM_FN Matrix<T, D> frame() const { return load_matrix<T, D>(a.frames + slice, a.layout.slices); }

    // Every member of the team reads a ray's values before one of them overwrites any.
    NKM_FN void record(T residual) const {
        team.sync();
        if (a.residuals && team.rank == 0) store(a.residuals + slot(1), residual);
    }

    NKM_FN auto is_large() const {
        return magnitude(load<T>(a.residuals + slot(1))) >= load<T>(a.threshold + slice);
    }

    NKM_FN bool skipped() const { return a.filter == LARGE_ROWS && !any(is_large()); }
    NKM_FN bool writes_image() const { return a.action != PROJECT && a.filter != MEASURE_ONLY; }

    NKM_FN Paths operator()(const Paths& z, Real norm) const {
        if (a.action == SPECTRAL) return spectral(z, norm);
        if (a.action == LINEAR) return linear(z, norm);
        if (a.action == BACKPROJECT) return load_vector<T, D>(a.data + slot(D), a.layout.slices);
        if (team.rank == 0) store_vector(a.data + slot(D), a.layout.slices, z);
        return {};
    }

    NKM_FN Paths spectral(const Paths& z, Real norm) const {
        const int spectrum = a.spectra.of_ray[ray];
        const T datum = load<T>(a.data + slot(1));
        Reading<T, D> own;
        Matrix<T, D> normal = {};
        if (a.metric == OWN_METRIC) own = read_with_partners(spectrum, z, normal);
        else own = read_spectrum(split, a.spectra, spectrum, z);
        const auto usable = datum == datum;
        T residual = usable ? datum - own.value : T{};
        const T variance = a.variance ? load<T>(a.variance + slot(1)) : splat<T>(1);
        T gate = splat<T>(1);
        if (a.filter == LARGE_ROWS) gate = is_large() ? gate : T{};
        if (a.filter == POSITIVE_ROWS) gate = residual > Real(0) ? gate : T{};
        const Paths dual = a.duals ? load_vector<T, D>(a.duals + slot(D), a.layout.slices) : Paths{};
        record(a.variance ? robust(residual / root(variance)) : residual);
        if (a.filter == MEASURE_ONLY) return {};

        const Matrix<T, D> to_materials = frame();
        const Paths row = transposed_times(to_materials, own.gradient);
        if (a.duals) {
            // The proximal step of this ray's weighted misfit, after its previous one is taken back.
            T force = (residual + norm * dot(row, dual)) / (variance + norm * dot(row, row));
            T most = a.outlier / root(variance);
            return exchange(dual, scaled(usable ? clamped(force, -most, most) : T{}, row), to_materials);
        }
        const Paths direction = a.metric == OWN_METRIC ? solve(normal, row) : row;
        // A step may be only so much longer than the orthogonal projection in the common metric.
        const T bound = root(dot(direction, direction) * dot(row, row)) / a.obliquity;
        const T stiffness = greater(dot(direction, row), bound) * greater(norm, a.least_norm) + Limits<Real>::tiny;
        return times(to_materials, scaled(gate * load<T>(a.relaxation + slice) * residual / stiffness, direction));
    }

    // Signed root of twice Huber's loss, so that the squares sum to the objective.
    NKM_FN T robust(T deviation) const {
        T beyond = root(greater(T{}, a.outlier * (Real(2) * magnitude(deviation) - a.outlier)));
        return magnitude(deviation) > a.outlier ? (deviation > Real(0) ? beyond : -beyond) : deviation;
    }

    // Also sums G'G over all channels at this ray's own paths.
    NKM_FN Reading<T, D> read_with_partners(int spectrum, const Paths& z, Matrix<T, D>& normal) const {
        const Spectra<Real>& table = a.spectra;
        const int* partners = table.partners + (long long)spectrum * table.channels;
        const Matrix<T, D> to_materials = frame();
        Reading<T, D> own = {};
        NKM_ROLLED for (int base = 0; base < table.channels; base += 2) {
            const int pair[2] = {partners[base], partners[lesser(base + 1, table.channels - 1)]};
            const Real* weights[2] = {table.weights + (long long)pair[0] * table.bins,
                                      table.weights + (long long)pair[1] * table.bins};
            Reading<T, D> readings[2];
            read_spectra<2>(split, table.attenuation, table.bins,
                            lesser(table.extents[2 * pair[0]], table.extents[2 * pair[1]]),
                            greater(table.extents[2 * pair[0] + 1], table.extents[2 * pair[1] + 1]), z,
                            [&](int n, int m) { return split.read(weights[n] + m); }, readings);
            if (base == 0) own = readings[0];
            NKM_FOR(n, 2) if (base + n < table.channels) {
                add_outer(normal, splat<T>(1), transposed_times(to_materials, readings[n].gradient));
            }
        }
        NKM_FOR(d, D) normal[d][d] += Real(METRIC_RIDGE);
        return own;
    }

    // The second step of the two-step method: the data are basis sinograms, with a covariance if there are duals.
    NKM_FN Paths linear(const Paths& z, Real norm) const {
        const Paths datum = load_vector<T, D>(a.data + slot(D), a.layout.slices);
        const auto usable = datum[0] == datum[0];
        const Paths residual = choose(usable, minus(datum, z), Paths{});
        if (!a.variance) {
            record(root(dot(residual, residual)));
            if (a.filter == MEASURE_ONLY) return {};
            return scaled(load<T>(a.relaxation + slice) / (greater(norm, a.least_norm) + Limits<Real>::tiny), residual);
        }
        Matrix<T, D> covariance = load_matrix<T, D>(a.variance + slot(D * D), a.layout.slices);
        const Paths dual = a.duals ? load_vector<T, D>(a.duals + slot(D), a.layout.slices) : Paths{};
        const T deviation = root(magnitude(dot(residual, solve(covariance, residual))));
        record(usable ? robust(deviation) : T{});
        if (a.filter == MEASURE_ONLY) return {};

        // Widening an outlier's covariance has the fixed point of Huber's loss.
        const T widening = greater(splat<T>(1), deviation / a.outlier);
        const Matrix<T, D> to_materials = frame();
        NKM_FOR(i, D) NKM_FOR(j, D) {
            covariance[i][j] = widening * covariance[i][j] + norm * dot(to_materials[i], to_materials[j]);
        }
        const Paths force = solve(covariance, moved(residual, splat<T>(norm), times(to_materials, dual)));
        return exchange(dual, choose(usable, transposed_times(to_materials, force), Paths{}), to_materials);
    }

    // Stores the ray's new dual and returns the change that this makes to the image.
    NKM_FN Paths exchange(const Paths& dual, const Paths& fresh, const Matrix<T, D>& to_materials) const {
        if (team.rank == 0) store_vector(a.duals + slot(D), a.layout.slices, fresh);
        return times(to_materials, minus(fresh, dual));
    }
};

NKM_END
