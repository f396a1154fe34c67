// The edges between the pixels of a tile of a slice, and where they fall on a detector. Lanes hold edges along x.
#pragma once
#include "tiles.h"

NKM_BEGIN

// The first of a vector of edges, from the tile's corner.
template <class Real> struct EdgeVector {
    Real x, y;
};

// Those of a tile's occupied pixels, for slabs that run one way. Places count from the tile's corner.
template <class Real> struct TileEdges {
    static constexpr int lanes = Lanes<Simd<Real>>::count;
    const Lattice<Real>& lattice;
    const Tile tile;
    const bool along_x;

    // In whole vectors.
    NKM_FN Span pixels_in(int row) const {
        if (row < 0 || row >= tile.height) return {};
        const Occupied<Real> occupied(lattice, tile.y + row, 0);
        return Span{occupied.first - tile.x, occupied.end - tile.x}.within({0, tile.width}).in_whole(lanes);
    }
    // Each edge comes before the pixel with its place, so there may be one more in a row, or one more row.
    NKM_FN Span edges_in(int row) const {
        const Span pixels = pixels_in(row);
        if (!along_x) return pixels.with(pixels_in(row - 1));
        return {pixels.first, pixels.end + (pixels.size() ? lanes : 0)};
    }
    template <class Image> NKM_FN Image* row_of(Image* image, int row) const {
        return image + (tile.y + row) * lattice.outer_stride + tile.x;
    }

    // Row by row. Returns how many there are.
    NKM_CALLED int list(EdgeVector<Real>* edges) const {
        EdgeVector<Real>* next = edges;
        for (int row = 0; row <= tile.height; ++row) {
            const Span span = edges_in(row);
            Real x = Real(span.first);
            for (int left = span.size(); left > 0; left -= lanes, x += lanes) *next++ = {x, Real(row)};
        }
        return int(next - edges);
    }
};

// Where each of a vector of edges falls in a table of the detector's cells, in bytes, and where that cell begins.
template <class V> struct EdgePlaces {
    V places;
    int offsets[Lanes<V>::count];
};

// How one view sees a tile's edges. A cell takes BYTES of the table, which is a power of two.
template <class V, int BYTES> struct EdgeSight {
    using Real = RealOf<V>;
    V sideways, sideways_per_x, sideways_per_y, depth, depth_per_x, depth_per_y, last;
    Real scale, shift;

    NKM_FN EdgeSight() {}
    NKM_FN EdgeSight(const View<Real>& view, const Tile& tile, Span span)
        : last(splat<V>(span.size() * BYTES)),
          scale(view.entries[COLUMN_SCALE] * BYTES),
          shift((view.entries[COLUMN_ZERO] - Real(span.first)) * BYTES) {
        const V x = Lanes<V>::ramp() + (Real(tile.x) + (view.along_x() ? 0 : Real(0.5)));
        const Real y = Real(tile.y) + (view.along_x() ? Real(0.5) : 0);
        depth = view.linear(DEPTH_TERMS, x, y);
        depth_per_x = splat<V>(view.entries[DEPTH_TERMS]), depth_per_y = splat<V>(view.entries[DEPTH_TERMS + 1]);
        // For a flat detector, the ratio is made the place itself.
        const Real own = view.is_curved() ? 1 : scale, of_depth = view.is_curved() ? 0 : shift;
        sideways = own * view.linear(SIDEWAYS, x, y) + of_depth * depth;
        sideways_per_x = own * view.entries[SIDEWAYS] + of_depth * depth_per_x;
        sideways_per_y = own * view.entries[SIDEWAYS + 1] + of_depth * depth_per_y;
    }

    NKM_FN V ratios_of(const EdgeVector<Real>& edges) const {
        const V x = splat<V>(edges.x), y = splat<V>(edges.y);
        return fused(sideways_per_x, x, fused(sideways_per_y, y, sideways))
               / fused(depth_per_x, x, fused(depth_per_y, y, depth));
    }

    template <bool CURVED> NKM_FN void place(V place, EdgePlaces<V>& placed) const {
        const V widest = splat<V>(WIDEST_TANGENT);
        if (CURVED) place = shift + scale * small_arctangent(clamped(place, -widest, widest));
        placed.places = clamped(place, V{}, last);
        const Indices<V> offsets = to_int(placed.places) & -BYTES;
        __builtin_memcpy(placed.offsets, &offsets, sizeof offsets);
    }
};

NKM_END
