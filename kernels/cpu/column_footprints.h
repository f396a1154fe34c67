// Footprints of a tile of a stack or a volume. Lanes hold slices or rows, so the footprint in the plane is worked out
// once for each column of voxels. In a volume the column is also resampled between its voxels and the detector's rows.
#pragma once
#include "resample.h"
#include "tiles.h"

NKM_BEGIN

// How each column of voxels in one row of a tile meets the detector.
template <class Real> struct RowShadows {
    using V = Simd<Real>;
    static constexpr int lanes = Lanes<V>::count, LONGEST = 32 + lanes;
    // Most shadows end within the second cell. `scale` weighs the shares of the first two, and of any more.
    Real low[LONGEST], high[LONGEST], scale[LONGEST], share[LONGEST], next_share[LONGEST];
    Real start[LONGEST], step[LONGEST], lag[LONGEST];
    int cell[LONGEST], cells[LONGEST], taps[LONGEST], first[LONGEST], end[LONGEST];

    // `to_rows` says whether voxels are resampled to rows, or rows to voxels.
    NKM_FN RowShadows(const View<Real>& view, const Tile& tile, Span span, int row, bool to_rows) {
        const Views<Real>& views = view.views;
        const Real half_x = view.along_x() ? Real(0.5) : 0, half_y = Real(0.5) - half_x;
        const Real y = Real(tile.y + row) + Real(0.5);
        for (int k = 0; k < tile.width; k += lanes) {
            const V x = Lanes<V>::ramp() + (Real(tile.x + k) + Real(0.5));
            const V one = view.column_of(x - half_x, y - half_y), other = view.column_of(x + half_x, y + half_y);
            const V rows = view.rows_per_voxel(x, y);
            const bool is_scaled = views.depth == VOLUME ? to_rows : views.magnified;
            place_cells(k, greater(lesser(one, other), splat<V>(span.first)),
                        lesser(greater(one, other), splat<V>(span.end)), is_scaled ? rows : splat<V>(1));
            if (views.depth == VOLUME) place_rows(k, view, rows, to_rows);
        }
    }

    static NKM_FN void store_whole(int* to, V values) {
        const Indices<V> whole = to_int(values);
        __builtin_memcpy(to, &whole, sizeof whole);
    }

    NKM_FN void place_cells(int k, V from, V to, V weight) {
        const V lowest = round_down(from);
        store(low + k, from), store(high + k, to), store(scale + k, weight);
        store(share + k, weight * (lesser(to, lowest + 1) - from));
        store(next_share + k, weight * clamped(to - lowest - 1, V{}, splat<V>(1)));
        store_whole(cell + k, lowest);
        store_whole(cells + k, from < to ? -round_down(lowest - to) : V{});
    }

    NKM_FN void place_rows(int k, const View<Real>& view, V rows, bool to_rows) {
        const Real sources = to_rows ? view.views.slices : view.views.rows;
        const V outputs = splat<V>(to_rows ? view.views.rows : view.views.slices);
        const V lowest = view.lowest_row(rows), voxels = Real(1) / rows;
        const V from = to_rows ? -lowest * voxels : lowest, per_source = to_rows ? rows : voxels;
        const V per_output = to_rows ? voxels : rows;
        const V first_met = clamped(-from * per_source, V{}, outputs);
        const V last_met = clamped((sources - from) * per_source, V{}, outputs);
        const Taps<V> reach = Taps<V>::template of<lanes>(per_output);
        store(start + k, from), store(step + k, per_output), store(lag + k, reach.lag);
        store_whole(taps + k, reach.count);
        store_whole(first + k, first_met);
        store_whole(end + k, first_met < last_met ? lesser(outputs, last_met + 1) : V{});
    }

    NKM_FN V share_of(int k, int any_cell) const {
        return splat<V>(scale[k] * overlap(low[k], high[k], Real(any_cell)));
    }
    // For the whole vectors of outputs that meet a source.
    NKM_FN Resampling<Real> resampling(int k) const {
        return {start[k], step[k], lag[k], taps[k], first[k] & -lanes, end[k]};
    }
};

template <class Real, int D> struct ColumnFootprints {
    using V = Simd<Real>;
    using Values = Vector<V, D>;
    static constexpr int lanes = Lanes<V>::count;
    const Views<Real>& views;
    // Lines for `resample` to read, between margins of zeros. A load that straddles two fresh stores has to wait for
    // them, so two lines take turns, and one is filled while the other is read.
    int stride;
    Real *voxels, *rows, *spare, *places;

    static int margin(const Views<Real>& views) { return (2 * int(views.largest_ratio) + 5) * lanes; }
    static int stride_of(const Views<Real>& views) {
        return greater(views.line_length, views.lattice.material_stride) + margin(views);
    }
    static long long room(const Views<Real>& views, int) { return (5ll * D + 4) * stride_of(views) + margin(views); }
    ColumnFootprints(const Views<Real>& of, Real* memory)
        : views(of),
          stride(stride_of(of)),
          voxels(memory + margin(of)),
          rows(voxels + 2 * D * stride),
          spare(rows + 2 * D * stride),
          places(spare + D * stride) {}

    NKM_FN Beginnings<V> beginnings(int k) const {
        return {places + k % 2 * stride, reinterpret_cast<int*>(places + (2 + k % 2) * stride)};
    }

    template <class Image> NKM_FN Image* row_of(Image* image, const Tile& tile, int row) const {
        return image + (tile.y + row) * views.lattice.outer_stride + tile.x * views.lattice.middle_stride;
    }

    NKM_FN void clear(Real* part, Span span) const {
        __builtin_memset(part, 0, sizeof *part * span.size() * D * views.line_length);
    }

    static NKM_FN void add(Real* target, int target_stride, V weight, const Values& values) {
        store_vector(target, target_stride, add_scaled(load_vector<V, D>(target, target_stride), weight, values));
    }

    // Adds a line to the cells of a shadow from the `skipped`-th on. `line` is that of its first cell.
    NKM_FN void spread(const RowShadows<Real>& shadows, int k, int skipped, const Real* source, int source_stride,
                       Span places, Real* line) const {
        const int length = views.line_length;
        for (int n = skipped; n < shadows.cells[k]; ++n) {
            const V share = shadows.share_of(k, shadows.cell[k] + n);
            for (int i = places.first; i < places.end; i += lanes)
                add(line + n * D * length + i, length, share, load_vector<V, D>(source + i, source_stride));
        }
    }

    // A volume does not fit the cache, so this column is fetched bit by bit while the k-th is worked on.
    NKM_FN const Real* coming(const Real* columns, const Tile& tile, int k) const {
        constexpr int PREFETCHED = 3;
        const long long to_next_row = views.lattice.outer_stride - tile.width * views.lattice.middle_stride;
        return columns + (k + PREFETCHED) * views.lattice.middle_stride + (k + PREFETCHED >= tile.width) * to_next_row;
    }

    static NKM_FN void fetch(const Real* column, int place) {
        for (int k = 0; k < D * lanes; k += 64 / sizeof(Real)) __builtin_prefetch(column + place * D + k);
    }

    NKM_FN void project_column(const RowShadows<Real>& shadows, int k, const Real* padded, const Real* ahead,
                               Real* line) const {
        const int length = views.line_length;
        const Resampling<Real> resampling = shadows.resampling(k);
        // Two cells take the rows as they are made. With more or fewer, `spare` is the second.
        const bool covers_more = shadows.cells[k] > 2;
        if (covers_more) __builtin_memset(spare, 0, sizeof *spare * D * length);
        Real* const next_line = shadows.cells[k] == 2 ? line + D * length : spare;
        const V share = splat<V>(shadows.share[k]), next_share = splat<V>(covers_more ? 1 : shadows.next_share[k]);
        auto nothing = [](int) NKM_INLINED { return Values{}; };
        resample<V, D>(padded, stride, resampling, beginnings(k), nothing,
                       [&](int i, const Values& integrals) NKM_INLINED {
                           fetch(ahead, i);
                           add(line + i, length, share, integrals);
                           add(next_line + i, length, next_share, integrals);
                       });
        if (covers_more) spread(shadows, k, 1, spare, length, {resampling.first, resampling.end}, line);
    }

    // Adds to `part`, which is (span, materials, rows).
    NKM_CALLED void project(const View<Real>& view, const Tile tile, const Span span, const Real* image, Real* part,
                            int) const {
        const int length = views.line_length, depth = views.lattice.material_stride, stride = this->stride;
        for (int row = 0; row < tile.height; ++row) {
            const RowShadows<Real> shadows(view, tile, span, row, true);
            const Real* const columns = row_of(image, tile, row);
            auto line_of = [&](int k) { return part + (long long)(shadows.cell[k] - span.first) * D * length; };
            if (views.depth == STACK) {
                for (int k = 0; k < tile.width; ++k)
                    spread(shadows, k, 0, columns + k * D * depth, depth, {0, length}, line_of(k));
                continue;
            }
            for (int k = -1; k < tile.width; ++k) {
                if (k + 1 < tile.width && shadows.cells[k + 1]) {
                    const Real* const column = columns + (k + 1) * D * depth;
                    Real* const padded = voxels + (k + 1) % 2 * D * stride;
                    beginnings(k + 1).place(shadows.resampling(k + 1));
                    for (int z = 0; z < depth; z += lanes)
                        store_vector(padded + z, stride, load_vector<V, D>(column + z, depth));
                }
                if (k >= 0 && shadows.cells[k])
                    project_column(shadows, k, voxels + k % 2 * D * stride, coming(columns, tile, k), line_of(k));
            }
        }
    }

    // The cells of a shadow, each times its share, are added to `target` or replace it.
    template <bool ADDS>
    NKM_FN void blend(const RowShadows<Real>& shadows, int k, const Real* values, Real* target,
                      int target_stride) const {
        const int length = views.line_length, cells = shadows.cells[k];
        const Real* const line = values + (long long)shadows.cell[k] * D * length;
        const Real* const next_line = line + (cells > 1) * D * length;
        const V share = splat<V>(shadows.share[k]), next_share = splat<V>(shadows.next_share[k]);
        for (int i = 0; i < length; i += lanes) {
            Values sum = scaled(share, load_vector<V, D>(line + i, length));
            if (ADDS) sum = plus(sum, load_vector<V, D>(target + i, target_stride));
            store_vector(target + i, target_stride,
                         add_scaled(sum, next_share, load_vector<V, D>(next_line + i, length)));
        }
        for (int n = 2; n < cells; ++n) {
            const V later_share = shadows.share_of(k, shadows.cell[k] + n);
            for (int i = 0; i < length; i += lanes)
                add(target + i, target_stride, later_share, load_vector<V, D>(line + n * D * length + i, length));
        }
    }

    // `values` is a view, (columns, materials, rows).
    NKM_CALLED void backproject(const View<Real>& view, const Tile tile, const Span span, const Real* values,
                                Real* image) const {
        const int depth = views.lattice.material_stride, stride = this->stride, slices = views.slices;
        const auto is_slice = Lanes<V>::ramp() < Real(slices % lanes);
        for (int row = 0; row < tile.height; ++row) {
            const RowShadows<Real> shadows(view, tile, span, row, false);
            Real* const columns = row_of(image, tile, row);
            if (views.depth == STACK) {
                for (int k = 0; k < tile.width; ++k)
                    if (shadows.cells[k]) blend<true>(shadows, k, values, columns + k * D * depth, depth);
                continue;
            }
            for (int k = -1; k < tile.width; ++k) {
                if (k + 1 < tile.width && shadows.cells[k + 1]) {
                    beginnings(k + 1).place(shadows.resampling(k + 1));
                    blend<false>(shadows, k + 1, values, rows + (k + 1) % 2 * D * stride, stride);
                }
                if (k < 0 || !shadows.cells[k]) continue;
                Real* const column = columns + k * D * depth;
                resample<V, D>(
                    rows + k % 2 * D * stride, stride, shadows.resampling(k), beginnings(k),
                    [&](int z) NKM_INLINED { return load_vector<V, D>(column + z, depth); },
                    [&](int z, const Values& sums) NKM_INLINED { store_vector(column + z, depth, sums); });
                if (slices % lanes == 0) continue;
                // What pads a volume's lines stays zero.
                Real* const last = column + slices / lanes * lanes;
                store_vector(last, depth, choose(is_slice, load_vector<V, D>(last, depth), Values{}));
            }
        }
    }
};

NKM_END
