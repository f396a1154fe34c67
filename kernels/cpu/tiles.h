// The grid in tiles. Each is projected alone, onto the columns that it covers, and the parts are summed in a fixed
// order; so the result does not depend on which thread took which tile.
#pragma once
#include "../footprint/view.h"
#include "threads.h"

NKM_BEGIN

struct Tile {
    int x, y, width, height;
};

struct Span {
    int first, end;
    NKM_FN int size() const { return end - first; }
};

// A view that sees a tile, the columns on which it does, and their values.
template <class Real> struct Sighting {
    int view;
    Span span;
    Real* values;
};

template <class Real> struct Tiling {
    const Views<Real>& views;
    int width, height, across, count;

    // Large enough that a tile's columns cost little beside its pixels, and small enough to share out.
    explicit Tiling(const Views<Real>& of) : views(of) {
        const int side = greater(views.width, views.height);
        if (views.depth == SLICE) {
            width = side > 200 ? 128 : 64, height = views.height > 400 ? 64 : 32;
        } else {
            width = side > 400 ? 64 : side > 96 ? 32 : 16, height = side > 200 ? 32 : 16;
        }
        across = (views.width + width - 1) / width;
        count = across * ((views.height + height - 1) / height);
    }

    Tile operator[](int index) const {
        const int x = index % across * width, y = index / across * height;
        return {x, y, lesser(width, views.width - x), lesser(height, views.height - y)};
    }

    // Tiles near the source cost more, so each run of tasks takes as many from the opposite side.
    int balanced(int task) const { return task % 2 ? count - 1 - task / 2 : task / 2; }

    Span columns_of(const Tile& tile, const View<Real>& view) const {
        Real low = views.columns, high = 0;
        for (int corner = 0; corner < 4; ++corner) {
            const Real column =
                view.column_of(Real(tile.x + corner % 2 * tile.width), Real(tile.y + corner / 2 * tile.height));
            low = lesser(low, column);
            high = greater(high, column);
        }
        const int first = int(greater(low, Real(0)));
        return {first, greater(first, int(lesser(high + 1, Real(views.columns))))};
    }

    int widest_span(long long first, long long last) const {
        int widest = 0;
        for (long long item = first; item < last; ++item) {
            const View<Real> view(views, views.order[item]);
            for (int index = 0; index < count; ++index)
                widest = greater(widest, columns_of((*this)[index], view).size());
        }
        return widest;
    }
};

NKM_END
