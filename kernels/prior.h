// Image-space steps: the joint Huber prior in a whitened material basis, limits, the support, and blending.
// An item is one image row; the members of a team share its pixels, and lanes hold slices.
#pragma once
#include "arguments.h"
#include "small_matrix.h"

NKM_BEGIN

template <class T, int D> struct ImageRow {
    using Real = RealOf<T>;
    static constexpr int lanes = Lanes<T>::count;
    const Layout<Real>& grid;
    int slice, row, y, z;
    long long start, plane;

    NKM_FN ImageRow(const Layout<Real>& layout, long long item) : grid(layout) {
        slice = int(item / (grid.depth * grid.height)) * lanes;
        row = int(item % (grid.depth * grid.height));
        y = row % grid.height, z = row / grid.height;
        start = item * grid.pitch, plane = (long long)grid.height * grid.pitch;
    }

    NKM_FN Vector<T, D> get(const Real* image, long long pixel) const {
        return load_vector<T, D>(image + pixel * D * lanes, lanes);
    }
    NKM_FN void put(Real* image, long long pixel, const Vector<T, D>& value) const {
        store_vector(image + pixel * D * lanes, lanes, value);
    }
    NKM_FN Matrix<T, D> matrix(const Real* per_slice) const { return load_matrix<T, D>(per_slice + slice, grid.slices); }

    // Whitened forward differences, zero at the far border. Returns their joint squared length.
    NKM_FN T differences(const Prior<Real>& prior, const Matrix<T, D>& whiten, const Real* image, int x,
                         Vector<T, D>* along) const {
        const long long pixel = start + x;
        const Vector<T, D> here = get(image, pixel);
        along[0] = times(whiten, minus(get(image, pixel + (x + 1 < grid.width)), here));
        along[1] = times(whiten, minus(get(image, pixel + (y + 1 < grid.height ? grid.pitch : 0)), here));
        along[2] = {};
        if (z + 1 < grid.depth) {
            along[2] = scaled(splat<T>(prior.depth_weight), times(whiten, minus(get(image, pixel + plane), here)));
        }
        return dot(along[0], along[0]) + dot(along[1], along[1]) + dot(along[2], along[2]);
    }
};

template <class T, int D, class Team> NKM_FN void run_item(const Blend<RealOf<T>>& a, long long item, const Team& team) {
    const ImageRow<T, D> row(a.layout, item);
    const T keep = load<T>(a.keep + row.slice), take = load<T>(a.take + row.slice);
    for (long long pixel = row.start + team.rank; pixel < row.start + a.layout.width; pixel += Team::size) {
        // A factor of zero drops its image even where that is not finite.
        Vector<T, D> kept = choose(keep != T{}, scaled(keep, row.get(a.target, pixel)), Vector<T, D>{});
        row.put(a.target, pixel, choose(take != T{}, moved(kept, take, row.get(a.source, pixel)), kept));
    }
}

// Projection on the limits in the metric frame frame', by Hildreth's method from the last multipliers.
template <class T, int D>
NKM_FN void press(const RealOf<T>* limits, const Matrix<T, D>& frame, Vector<T, D>& value, Vector<T, D>& pressure) {
    value = moved(value, splat<T>(1), times(frame, transposed_times(frame, pressure)));
    NKM_ROLLED for (int pass = 0; pass < 3; ++pass) NKM_FOR(d, D) {
        const Vector<T, D> response = times(frame, frame[d]);
        const T released = value[d] - response[d] * pressure[d];
        const T needed = (clamped(released, splat<T>(limits[d]), splat<T>(limits[D + d])) - released) / response[d];
        value = moved(value, needed - pressure[d], response);
        pressure[d] = needed;
    }
}

// image = the projection of (center + step frame div flux) on the limits and the support. With a velocity, the
// center is first set from the image that the rays left and the pull of all their duals.
template <class T, int D, class Team>
NKM_FN void run_item(const PriorPrimal<RealOf<T>>& a, long long item, const Team& team) {
    using Real = RealOf<T>;
    const ImageRow<T, D> row(a.layout, item);
    const Matrix<T, D> frame = row.matrix(a.prior.frames);
    const int axes = a.prior.axes;
    const T one = splat<T>(1), depth_weight = splat<T>(a.prior.depth_weight);
    for (int x = team.rank; x < a.layout.width; x += Team::size) {
        const long long pixel = row.start + x;
        Vector<T, D> value;
        if (a.velocity) {
            value = row.get(a.image, pixel);
            Vector<T, D> velocity = moved(row.get(a.velocity, pixel), one, minus(value, row.get(a.before, pixel)));
            value = moved(value, splat<T>(a.drift), velocity);
            row.put(a.velocity, pixel, velocity);
            row.put(a.center, pixel, value);
        } else {
            value = row.get(a.center, pixel);
        }
        if (a.flux) {
            Vector<T, D> outflow = moved(row.get(a.flux, pixel * axes), one, row.get(a.flux, pixel * axes + 1));
            if (x > 0) outflow = minus(outflow, row.get(a.flux, (pixel - 1) * axes));
            if (row.y > 0) outflow = minus(outflow, row.get(a.flux, (pixel - a.layout.pitch) * axes + 1));
            if (axes == 3) outflow = moved(outflow, depth_weight, row.get(a.flux, pixel * axes + 2));
            if (row.z > 0) outflow = moved(outflow, -depth_weight, row.get(a.flux, (pixel - row.plane) * axes + 2));
            value = moved(value, splat<T>(a.prior.step), times(frame, outflow));
        }
        if (a.pressure) {
            Vector<T, D> pressure = row.get(a.pressure, pixel);
            press(a.limits, frame, value, pressure);
            row.put(a.pressure, pixel, pressure);
        }
        if (a.limits) NKM_FOR(d, D) value[d] = clamped(value[d], splat<T>(a.limits[d]), splat<T>(a.limits[D + d]));
        if (a.support) {
            Real flags[row.lanes];
            NKM_FOR(lane, row.lanes) flags[lane] = a.support[pixel * row.lanes + lane];
            value = choose(load<T>(flags) > Real(0), value, Vector<T, D>{});
        }
        row.put(a.image, pixel, value);
        if (a.before) row.put(a.before, pixel, value);
    }
}

// One step of projected ascent on the dual of the prior's proximal problem.
template <class T, int D, class Team>
NKM_FN void run_item(const PriorDual<RealOf<T>>& a, long long item, const Team& team) {
    using Real = RealOf<T>;
    const ImageRow<T, D> row(a.layout, item);
    const Matrix<T, D> whiten = row.matrix(a.prior.whiten);
    const int axes = a.prior.axes;
    const T strength = load<T>(a.prior.strength + row.slice);
    const Real norm = axes == 3 ? 8 + 4 * a.prior.depth_weight * a.prior.depth_weight : 8;
    const T rate = splat<T>(Real(1.5) / (norm * a.prior.step));
    const T shrink = strength / (strength + rate * a.prior.knee);
    for (int x = team.rank; x < a.layout.width; x += Team::size) {
        const long long slot = (row.start + x) * axes;
        Vector<T, D> flux[3];
        row.differences(a.prior, whiten, a.image, x, flux);
        T squares = splat<T>(Limits<Real>::tiny);
        NKM_FOR(k, 3) if (k < axes) {
            flux[k] = moved(row.get(a.flux, slot + k), rate, flux[k]);
            squares += dot(flux[k], flux[k]);
        }
        const T factor = lesser(shrink, strength / root(squares));
        NKM_FOR(k, 3) if (k < axes) row.put(a.flux, slot + k, scaled(factor, flux[k]));
    }
}

template <class T, int D, class Team>
NKM_FN void run_item(const PriorTerms<RealOf<T>>& a, long long item, const Team& team) {
    using Real = RealOf<T>;
    const ImageRow<T, D> row(a.layout, item);
    const Matrix<T, D> whiten = row.matrix(a.prior.whiten);
    const Real knee = a.prior.knee;
    T penalty = {}, change = {};
    for (int x = team.rank; x < a.layout.width; x += Team::size) {
        Vector<T, D> along[3];
        const T squares = row.differences(a.prior, whiten, a.image, x, along);
        penalty += squares < knee * knee ? squares / (2 * knee) : root(squares) - knee / 2;
        const Vector<T, D> moves = times(whiten, minus(row.get(a.image, row.start + x), row.get(a.earlier, row.start + x)));
        change += root(dot(moves, moves));
    }
    penalty = team.sum(penalty), change = team.sum(change);
    if (team.rank == 0) {
        Real* terms = a.terms + 2ll * row.row * a.layout.slices + row.slice;
        store(terms, penalty * load<T>(a.prior.strength + row.slice));
        store(terms + a.layout.slices, change);
    }
}

NKM_END
