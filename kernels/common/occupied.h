// The places of one line of a lattice that may hold matter.
#pragma once
#include "arguments.h"
#include "portable.h"

NKM_BEGIN

template <class Real> struct Occupied {
    int first, end, middle, slices;
    const Real* in_slices;

    NKM_FN Occupied() {}
    NKM_FN Occupied(const Lattice<Real>& lattice, int outer, int at_middle)
        : first(0), end(lattice.inner), middle(at_middle), slices(lattice.inner), in_slices(nullptr) {
        if (!lattice.occupied) return;
        const int* const ends = lattice.occupied + 2 * ((long long)outer * lattice.middle + middle);
        first = ends[0], end = ends[1];
        if (lattice.occupied_in_slices) in_slices = lattice.occupied_in_slices + 2ll * outer * slices;
    }

    NKM_FN bool is_empty() const { return first >= end; }
    NKM_FN bool holds_all(int place, int count) const { return !in_slices && place >= first && place + count <= end; }

    // For the lanes from `place` on. Those past the line's end are padding, and are never held.
    template <class T> NKM_FN auto holds(int place) const {
        const T at = in_slices ? splat<T>(middle) : Lanes<T>::ramp() + Real(place);
        const T low = in_slices ? load<T>(in_slices + place) : splat<T>(first);
        const T high = in_slices ? load<T>(in_slices + slices + place) : splat<T>(end);
        return (at >= low) & (at < high);
    }
};

NKM_END
