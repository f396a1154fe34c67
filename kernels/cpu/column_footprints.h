// Footprints of a tile of a stack or a volume. Lanes hold slices or rows, so the footprint in the plane is worked out
// once for each column of voxels. In a volume the column is also resampled between its voxels and the detector's rows.
#pragma once
#include "resample.h"
#include "tiles.h"

NKM_BEGIN

template <class Real, int D> struct ColumnFootprints {
    using V = Simd<Real>;
    using Values = Vector<V, D>;
    static constexpr int lanes = Lanes<V>::count, LONGEST = 32 + lanes;
    // A whole tile would leave the cache between its back-projection and its projection.
    static constexpr int ROWS_AT_ONCE = 1;
    const Views<Real>& views;
    // A column of voxels and one of rows, each between margins of zeros for `resample` to read.
    int stride;
    Real *voxels, *rows, *spare;

    static int margin(const Views<Real>& views) { return (2 * int(views.largest_ratio) + 5) * lanes; }
    static int stride_of(const Views<Real>& views) {
        return greater(views.line_length, views.lattice.material_stride) + 2 * margin(views);
    }
    static long long room(const Views<Real>& views, int) { return 3ll * D * stride_of(views); }
    ColumnFootprints(const Views<Real>& of, Real* memory)
        : views(of),
          stride(stride_of(of)),
          voxels(memory + margin(of)),
          rows(voxels + D * stride),
          spare(rows + D * stride) {}

    // Where one row of the tile's columns falls on the detector.
    struct Places {
        Real low[LONGEST], high[LONGEST], rows_per_voxel[LONGEST];

        NKM_FN Places(const View<Real>& view, const Tile& tile, Span span, int row) {
            const Real half_x = view.along_x() ? Real(0.5) : 0, half_y = Real(0.5) - half_x,
                       y = Real(tile.y + row) + Real(0.5);
            for (int k = 0; k < tile.width; k += lanes) {
                const V x = Lanes<V>::ramp() + (Real(tile.x + k) + Real(0.5));
                const V one = view.column_of(x - half_x, y - half_y), other = view.column_of(x + half_x, y + half_y);
                store(low + k, greater(lesser(one, other), splat<V>(span.first)));
                store(high + k, lesser(greater(one, other), splat<V>(span.end)));
                store(rows_per_voxel + k, view.rows_per_voxel(x, y));
            }
        }
    };

    // How each of those columns is resampled: to rows from voxels, or to voxels from rows.
    struct Stretches {
        Real start[LONGEST], step[LONGEST], first[LONGEST], end[LONGEST];

        NKM_FN Stretches(const View<Real>& view, const Places& places, int width, bool to_rows) {
            const Views<Real>& views = view.views;
            const Real sources = to_rows ? views.slices : views.rows;
            const V outputs = splat<V>(to_rows ? views.rows : views.slices);
            for (int k = 0; k < width && views.depth == VOLUME; k += lanes) {
                const V rows = load<V>(places.rows_per_voxel + k), lowest = view.lowest_row(rows),
                        voxels = Real(1) / rows;
                const V from = to_rows ? -lowest * voxels : lowest, per_source = to_rows ? rows : voxels;
                const V low = clamped(-from * per_source, V{}, outputs),
                        high = clamped((sources - from) * per_source, V{}, outputs);
                store(start + k, from);
                store(step + k, to_rows ? voxels : rows);
                store(first + k, low);
                store(end + k, low < high ? lesser(outputs, high + 1) : V{});
            }
        }

        // The whole vectors of outputs that meet a source.
        NKM_FN Span met(int k) const { return {int(first[k]) & -lanes, int(end[k])}; }
    };

    template <class Image> NKM_FN Image* column_of(Image* image, const Tile& tile, int row, int k) const {
        return image + (tile.y + row) * views.lattice.outer_stride + (tile.x + k) * views.lattice.middle_stride;
    }

    // A volume does not fit the cache, so this column is fetched bit by bit while the k-th is worked on.
    NKM_FN const Real* coming(const Real* image, const Tile& tile, int row, int k) const {
        constexpr int PREFETCHED = 2;
        return k + PREFETCHED < tile.width ? column_of(image, tile, row, k + PREFETCHED)
                                           : column_of(image, tile, row + 1, k + PREFETCHED - tile.width);
    }

    static NKM_FN void fetch(const Real* column, int place) {
        for (int k = 0; k < D * lanes; k += 64 / sizeof(Real)) __builtin_prefetch(column + place * D + k);
    }

    NKM_FN void clear(Real* part, Span span) const {
        __builtin_memset(part, 0, sizeof *part * span.size() * D * views.line_length);
    }

    // The detector's columns that one column of voxels adds to. `part` is (columns from `first`, materials, rows).
    struct Shadow {
        Real low, high, scale;
        Real* part;
        int first, length;

        NKM_FN Real* line(int cell) const { return part + (long long)(cell - first) * D * length; }
        NKM_FN V share(int cell) const { return splat<V>(scale * overlap(low, high, Real(cell))); }
        NKM_FN void add(Real* at, V weight, const Values& values) const {
            store_vector(at, length, add_scaled(load_vector<V, D>(at, length), weight, values));
        }

        NKM_FN void add_from(int cell, const Real* source, int source_stride, Span rows) const {
            for (; cell < high; ++cell) {
                Real* const target = line(cell);
                const V weight = share(cell);
                for (int i = rows.first; i < rows.end; i += lanes)
                    add(target + i, weight, load_vector<V, D>(source + i, source_stride));
            }
        }
    };

    NKM_FN void project_voxels(const Shadow shadow, const Real* column, const Real* ahead, const Stretches& stretches,
                               int k) const {
        const int depth = views.lattice.material_stride, stride = this->stride, cell = int(shadow.low);
        Real* const padded = voxels;
        for (int z = 0; z < depth; z += lanes) store_vector(padded + z, stride, load_vector<V, D>(column + z, depth));

        // Most columns cover two cells, which take the rows as they are made. Otherwise `spare` is the second.
        const bool covers_more = cell + 2 < shadow.high;
        if (covers_more) __builtin_memset(spare, 0, sizeof *spare * D * shadow.length);
        Real* const line = shadow.line(cell);
        Real* const next_line = cell + 1 < shadow.high && !covers_more ? shadow.line(cell + 1) : spare;
        const V share = shadow.share(cell), next_share = covers_more ? splat<V>(1) : shadow.share(cell + 1);
        const Span met = stretches.met(k);
        resample<V, D>(padded, stride, stretches.start[k], stretches.step[k], met.first, met.end,
                       [&](int i, const Values& integrals) NKM_INLINED {
                           fetch(ahead, i);
                           shadow.add(line + i, share, integrals);
                           shadow.add(next_line + i, next_share, integrals);
                       });
        if (covers_more) shadow.add_from(cell + 1, spare, shadow.length, met);
    }

    // Adds to `part`, which is (span, materials, rows).
    NKM_CALLED void project(const View<Real>& view, const Tile tile, const Span span, const Real* image, Real* part,
                            int) const {
        const int length = views.line_length;
        for (int row = 0; row < tile.height; ++row) {
            const Places places(view, tile, span, row);
            const Stretches stretches(view, places, tile.width, true);
            for (int k = 0; k < tile.width; ++k) {
                const Real scale = views.depth == VOLUME ? places.rows_per_voxel[k] : 1;
                const Shadow shadow = {places.low[k], places.high[k], scale, part, span.first, length};
                if (!(shadow.low < shadow.high)) continue;
                const Real* column = column_of(image, tile, row, k);
                if (views.depth == VOLUME)
                    project_voxels(shadow, column, coming(image, tile, row, k), stretches, k);
                else
                    shadow.add_from(int(shadow.low), column, views.lattice.material_stride, {0, length});
            }
        }
    }

    // `values` is a view, (columns, materials, rows).
    NKM_CALLED void backproject(const View<Real>& view, const Tile tile, const Span span, const Real* values,
                                Real* image) const {
        const int length = views.line_length, depth = views.lattice.material_stride, stride = this->stride,
                  slices = views.slices;
        Real* const combined = rows;
        for (int row = 0; row < tile.height; ++row) {
            const Places places(view, tile, span, row);
            const Stretches stretches(view, places, tile.width, false);
            for (int k = 0; k < tile.width; ++k) {
                const Real low = places.low[k], high = places.high[k];
                if (!(low < high)) continue;
                Real* const column = column_of(image, tile, row, k);
                const Real* const ahead = coming(image, tile, row, k);
                if (views.depth == STACK)
                    for (int z = 0; z < depth; z += lanes) fetch(ahead, z);
                Real* const target = views.depth == VOLUME ? combined : column;
                const int target_stride = views.depth == VOLUME ? stride : depth;
                const Real weight = views.magnified ? places.rows_per_voxel[k] : 1;
                // Two cells at a time, which is all that most columns cover.
                for (int cell = int(low); cell < high; cell += 2) {
                    const bool adds = views.depth == STACK || cell > int(low);
                    const V share = splat<V>(weight * overlap(low, high, Real(cell))),
                            next_share = splat<V>(weight * overlap(low, high, Real(cell + 1)));
                    const Real* line = values + (long long)cell * D * length;
                    const Real* next_line = cell + 1 < high ? line + D * length : line;
                    for (int i = 0; i < length; i += lanes) {
                        Values sum = adds ? load_vector<V, D>(target + i, target_stride) : Values{};
                        sum = add_scaled(sum, share, load_vector<V, D>(line + i, length));
                        store_vector(target + i, target_stride,
                                     add_scaled(sum, next_share, load_vector<V, D>(next_line + i, length)));
                    }
                }
                if (views.depth == STACK) continue;
                const Span met = stretches.met(k);
                resample<V, D>(combined, stride, stretches.start[k], stretches.step[k], met.first, met.end,
                               [&](int z, Values integrals) NKM_INLINED {
                                   fetch(ahead, z);
                                   if (z + lanes > slices)
                                       integrals = choose(Lanes<V>::ramp() < Real(slices - z), integrals, Values{});
                                   store_vector(column + z, depth,
                                                plus(load_vector<V, D>(column + z, depth), integrals));
                               });
            }
        }
    }
};

NKM_END
