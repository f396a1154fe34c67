// One line of an image's lattice, which is the item of every image-space kernel. Lanes, and the members of a team,
// share the places along it.
#pragma once
#include "arguments.h"
#include "small_matrix.h"

NKM_BEGIN

template <class T, int D> struct ImageLine {
    using Real = RealOf<T>;
    static constexpr int lanes = Lanes<T>::count;
    const Lattice<Real>& lattice;
    int group, outer, middle;
    long long start;

    NKM_FN ImageLine(const Lattice<Real>& of, long long line) : lattice(of) {
        const unsigned plane = unsigned(line) / unsigned(lattice.middle);
        middle = int(unsigned(line) - plane * lattice.middle);
        group = int(plane / unsigned(lattice.outer));
        outer = int(plane - group * lattice.outer);
        start = group * lattice.group_stride + outer * lattice.outer_stride + middle * lattice.middle_stride;
    }

    // Calls visit(place, element) for this member's share of the line.
    template <class Team, class Visit> NKM_FN void each(const Team& team, Visit visit) const {
        for (int place = team.rank * lanes; place < lattice.inner; place += Team::size * lanes) {
            visit(place, start + (long long)place * lattice.inner_stride);
        }
    }

    // Calls visit(place, element, of_slices(place)). That is worked out once, unless the slices lie along the line.
    template <class Team, class OfSlices, class Visit>
    NKM_FN void each(const Team& team, OfSlices of_slices, Visit visit) const {
        decltype(of_slices(0)) constants = {};
        each(team, [&](int place, long long element) NKM_INLINED {
            if (lattice.inner_is_slices || place == team.rank * lanes) constants = of_slices(place);
            visit(place, element, constants);
        });
    }

    NKM_FN Vector<T, D> get(const Real* image, long long element) const {
        return load_vector<T, D>(image + element, lattice.material_stride);
    }
    NKM_FN void put(Real* image, long long element, const Vector<T, D>& value) const {
        store_vector(image + element, lattice.material_stride, value);
    }
    // Which lanes lie under `end`. Those past the line's end are padding, and stay zero.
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
        line.put(a.target, element, choose(chosen, line.get(a.source, element), line.get(a.target, element)));
    });
}

NKM_END
