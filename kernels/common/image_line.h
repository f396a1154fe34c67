// One line of an image's lattice, which is the item of every image-space kernel. Lanes, and the members of a team,
// share the places along it.
#pragma once
#include "occupied.h"
#include "small_matrix.h"

NKM_BEGIN

template <class T, int D> struct ImageLine {
    using Real = RealOf<T>;
    static constexpr int lanes = Lanes<T>::count;
    const Lattice<Real>& lattice;
    int group, outer, middle;
    long long start;
    Occupied<Real> occupied;

    NKM_FN ImageLine(const Lattice<Real>& of, long long line) : lattice(of) {
        const unsigned plane = unsigned(line) / unsigned(lattice.middle);
        middle = int(unsigned(line) - plane * lattice.middle);
        group = int(plane / unsigned(lattice.outer));
        outer = int(plane - group * lattice.outer);
        start = group * lattice.group_stride + outer * lattice.outer_stride + middle * lattice.middle_stride;
        occupied = Occupied<Real>(lattice, outer, middle);
    }

    template <class Team> NKM_FN int first_place(const Team& team) const {
        return (occupied.first & -lanes) + team.rank * lanes;
    }

    // Calls visit(place, element) for this member's share of the vectors with occupied places.
    template <class Team, class Visit> NKM_FN void each(const Team& team, Visit visit) const {
        for (int place = first_place(team); place < occupied.end; place += Team::size * lanes) {
            visit(place, start + (long long)place * lattice.inner_stride);
        }
    }

    // Calls visit(place, element, of_slices(place)). That is worked out once, unless the slices lie along the line.
    template <class Team, class OfSlices, class Visit>
    NKM_FN void each(const Team& team, OfSlices of_slices, Visit visit) const {
        decltype(of_slices(0)) constants = {};
        each(team, [&](int place, long long element) NKM_INLINED {
            if (lattice.inner_is_slices || place == first_place(team)) constants = of_slices(place);
            visit(place, element, constants);
        });
    }

    NKM_FN Vector<T, D> get(const Real* image, long long element) const {
        return load_vector<T, D>(image + element, lattice.material_stride);
    }
    // Occupied runs are too short for a CPU to foresee, so the same place is fetched a few lines ahead.
    NKM_FN void foresee(const Real* image, long long element) const {
        if (lanes > 1) NKM_FOR(d, D) prefetch(image + element + 3 * lattice.middle_stride + d * lattice.material_stride);
    }
    NKM_FN Vector<T, D> stream(const Real* image, long long element) const {
        foresee(image, element);
        return get(image, element);
    }
    NKM_FN void put(Real* image, long long element, const Vector<T, D>& value) const {
        store_vector(image + element, lattice.material_stride, value);
    }
    NKM_FN Vector<T, D> if_occupied(int place, const Vector<T, D>& value) const {
        if (occupied.holds_all(place, lanes)) return value;
        return choose(occupied.template holds<T>(place), value, Vector<T, D>{});
    }
    // Which lanes lie under `end`.
    NKM_FN auto before(int place, int end) const { return Lanes<T>::ramp() + Real(place) < Real(end); }

    // From an array of (..., slices).
    NKM_FN T of_slice(const Real* values, int entry, int place) const {
        if (!lattice.inner_is_slices) return splat<T>(values[entry * lattice.groups + group]);
        return load<T>(values + (entry * lattice.groups + group) * lattice.inner + place);
    }
    NKM_FN Matrix<T, D> matrix(const Real* values, int place) const {
        Matrix<T, D> matrix;
        NKM_FOR(i, D * D) matrix[i / D][i % D] = of_slice(values, i, place);
        return matrix;
    }
};

template <class T, int D, class Team>
NKM_FN void run_item(const CopySlices<RealOf<T>>& a, long long item, const Team& team) {
    const ImageLine<T, D> line(a.lattice, item);
    line.each(team, [&](int place, long long element) NKM_INLINED {
        const auto chosen = line.of_slice(a.chosen, 0, place) != T{};
        line.put(a.target, element, choose(chosen, line.stream(a.source, element), line.stream(a.target, element)));
    });
}

template <class T, int D, class Team>
NKM_FN void run_item(const ClearUnoccupied<RealOf<T>>& a, long long item, const Team& team) {
    const ImageLine<T, D> line(a.lattice, item);
    for (int place = team.rank * line.lanes; place < a.lattice.inner; place += Team::size * line.lanes) {
        const long long element = line.start + (long long)place * a.lattice.inner_stride;
        line.put(a.image, element, line.if_occupied(place, line.get(a.image, element)));
    }
}

NKM_END
