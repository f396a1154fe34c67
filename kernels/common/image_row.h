// One row of an image, which is the item of every image-space kernel. The members of a team share its pixels, and
// lanes hold slices.
#pragma once
#include "arguments.h"
#include "small_matrix.h"

NKM_BEGIN

template <class T, int D> struct ImageRow {
    using Real = RealOf<T>;
    static constexpr int lanes = Lanes<T>::count;
    const Layout<Real>& grid;
    int slice;  // the first of the lanes' slices
    int row;    // within the volume: z * height + y
    int y, z;
    long long start, end;  // the row's pixels
    long long plane;       // pixels from one z to the next

    NKM_FN ImageRow(const Layout<Real>& layout, long long item) : grid(layout) {
        slice = int(item / (grid.depth * grid.height)) * lanes;
        row = int(item % (grid.depth * grid.height));
        y = row % grid.height;
        z = row / grid.height;
        start = item * grid.pitch;
        end = start + grid.width;
        plane = (long long)grid.height * grid.pitch;
    }

    NKM_FN Vector<T, D> get(const Real* image, long long pixel) const {
        return load_vector<T, D>(image + pixel * D * lanes, lanes);
    }
    NKM_FN void put(Real* image, long long pixel, const Vector<T, D>& value) const {
        store_vector(image + pixel * D * lanes, lanes, value);
    }
    NKM_FN Matrix<T, D> matrix(const Real* per_slice) const {
        return load_matrix<T, D>(per_slice + slice, grid.slices);
    }
};

template <class T, int D, class Team>
NKM_FN void run_item(const CopySlices<RealOf<T>>& a, long long item, const Team& team) {
    const ImageRow<T, D> row(a.layout, item);
    const auto chosen = load<T>(a.chosen + row.slice) != T{};
    for (long long pixel = row.start + team.rank; pixel < row.end; pixel += Team::size) {
        row.put(a.target, pixel, choose(chosen, row.get(a.source, pixel), row.get(a.target, pixel)));
    }
}

NKM_END
