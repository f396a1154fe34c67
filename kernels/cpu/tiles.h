// The grid in tiles. Each is projected alone, onto the columns that it covers, and the parts are summed in a fixed
// order; so the result does not depend on which thread took which tile.
#pragma once
#include "../footprint/view.h"
#include "threads.h"

NKM_BEGIN

constexpr int VIEWS_AT_ONCE = 16;

struct Tile {
    int x, y, width, height;
};

struct Span {
    int first, end;
    NKM_FN int size() const { return end - first; }
    NKM_FN Span with(Span other) const {
        if (size() <= 0 || other.size() <= 0) return size() > 0 ? *this : other;
        return {lesser(first, other.first), greater(end, other.end)};
    }
    NKM_FN Span within(Span other) const { return {greater(first, other.first), lesser(end, other.end)}; }
    NKM_FN Span in_whole(int lanes) const {
        return size() > 0 ? Span{first & -lanes, (end + lanes - 1) & -lanes} : Span{};
    }
};

// A view that sees a tile, the columns on which it does, and their values.
template <class Real> struct Sighting {
    int view;
    Span span;
    Real* values;
};

// For one vector of a line.
template <class V, int D>
NKM_FN void clear_unoccupied(const Occupied<RealOf<V>>& occupied, int place, RealOf<V>* line, long long stride) {
    if (occupied.holds_all(place, Lanes<V>::count)) return;
    store_vector(line + place, stride,
                 choose(occupied.template holds<V>(place), load_vector<V, D>(line + place, stride), Vector<V, D>{}));
}

// Only the occupied part of each tile is kept, in whole vectors along a slice's rows.
template <class Real> struct Tiling {
    const Views<Real>& views;
    const Tile size = full_size(views);
    const int across = (views.width + size.width - 1) / size.width;
    const int most = across * ((views.height + size.height - 1) / size.height);
    const Scratch<Tile> tiles{1, most};
    int count = 0;

    // Large enough that a tile's columns cost little beside its pixels, and small enough to share out.
    static Tile full_size(const Views<Real>& views) {
        const int side = greater(views.width, views.height);
        if (views.depth == SLICE) return {0, 0, side > 200 ? 128 : 64, views.height > 400 ? 64 : 32};
        return {0, 0, side > 400 ? 64 : side > 96 ? 32 : 16, side > 200 ? 32 : 16};
    }

    // Tiles cost more near the source, and less at the object's rim. So each run of them is from all over the grid.
    explicit Tiling(const Views<Real>& of) : views(of) {
        constexpr int STRIDE = 7;
        for (int start = 0; start < STRIDE; ++start) {
            for (int index = start; index < most; index += STRIDE) {
                const Tile tile = occupied_part(index % across * size.width, index / across * size.height);
                if (tile.height > 0) tiles[0][count++] = tile;
            }
        }
    }

    Tile occupied_part(int left, int top) const {
        const Span whole = {left, lesser(left + size.width, views.width)};
        Span xs = {}, ys = {};
        for (int y = top; y < lesser(top + size.height, views.height); ++y) {
            const Span row = occupied_in_row(y, whole);
            if (row.size() > 0) xs = xs.with(row), ys = ys.with({y, y + 1});
        }
        return {xs.first, ys.first, xs.size(), ys.size()};
    }

    Span occupied_in_row(int y, Span row) const {
        if (views.depth == SLICE) {
            const Occupied<Real> occupied(views.lattice, y, 0);
            return Span{occupied.first, occupied.end}.in_whole(Lanes<Simd<Real>>::count).within(row);
        }
        while (row.size() && Occupied<Real>(views.lattice, y, row.first).is_empty()) ++row.first;
        while (row.size() && Occupied<Real>(views.lattice, y, row.end - 1).is_empty()) --row.end;
        return row;
    }

    const Tile& operator[](int index) const { return tiles[0][index]; }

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
