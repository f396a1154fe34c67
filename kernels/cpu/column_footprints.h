// Footprints of a tile of a stack or a volume. Lanes hold slices or rows, so the footprint in the plane is worked out
// once for each column of voxels. In a volume the column is also resampled between its voxels and the detector's rows.
#pragma once
#include "resample.h"
#include "tiles.h"

NKM_BEGIN

// A tile is taken in blocks of columns, each of which stays in the fastest cache while it takes all its views.
constexpr int BLOCK_WIDTH = 4, BLOCK_HEIGHT = 4, BLOCK_COLUMNS = BLOCK_WIDTH * BLOCK_HEIGHT;

// The k-th column of a block is at (x + k % BLOCK_WIDTH, y + k / BLOCK_WIDTH). At a tile's border some are missing.
struct Block : Tile {
    static NKM_FN int count_in(const Tile& tile) {
        return (tile.width + BLOCK_WIDTH - 1) / BLOCK_WIDTH * ((tile.height + BLOCK_HEIGHT - 1) / BLOCK_HEIGHT);
    }
    NKM_FN Block(const Tile& tile, int index) {
        const int across = (tile.width + BLOCK_WIDTH - 1) / BLOCK_WIDTH;
        x = tile.x + index % across * BLOCK_WIDTH, y = tile.y + index / across * BLOCK_HEIGHT;
        width = lesser(BLOCK_WIDTH, tile.x + tile.width - x), height = lesser(BLOCK_HEIGHT, tile.y + tile.height - y);
    }
    NKM_FN bool holds(int k) const { return k % BLOCK_WIDTH < width && k / BLOCK_WIDTH < height; }
};

// How each column of voxels in a block meets the detector.
template <class Real> struct Shadows {
    using V = Simd<Real>;
    static constexpr int lanes = Lanes<V>::count, LONGEST = BLOCK_COLUMNS < lanes ? lanes : BLOCK_COLUMNS;
    // Most shadows end within the second cell. `scale` weighs the shares of the first two, and of any more.
    Real low[LONGEST], high[LONGEST], scale[LONGEST], share[LONGEST], next_share[LONGEST];
    Real start[LONGEST], step[LONGEST], lag[LONGEST];
    int cell[LONGEST], cells[LONGEST], taps[LONGEST], first[LONGEST], end[LONGEST];

    // `to_rows` says whether voxels are resampled to rows, or rows to voxels.
    NKM_FN Shadows(const View<Real>& view, const Block& block, Span span, bool to_rows) {
        const Views<Real>& views = view.views;
        const Real half_x = view.along_x() ? Real(0.5) : 0, half_y = Real(0.5) - half_x;
        for (int k = 0; k < BLOCK_COLUMNS; k += lanes) {
            const V index = Lanes<V>::ramp() + Real(k), down = round_down(index * Real(1.0 / BLOCK_WIDTH));
            const V across = index - down * Real(BLOCK_WIDTH);
            const auto is_held = (across < Real(block.width)) & (down < Real(block.height));
            const V x = (is_held ? across : V{}) + (Real(block.x) + Real(0.5));
            const V y = (is_held ? down : V{}) + (Real(block.y) + Real(0.5));
            const V one = view.column_of(x - half_x, y - half_y), other = view.column_of(x + half_x, y + half_y);
            const V rows = view.rows_per_voxel(x, y);
            const bool is_scaled = views.depth == VOLUME ? to_rows : views.magnified;
            place_cells(k, greater(lesser(one, other), splat<V>(span.first)),
                        is_held ? lesser(greater(one, other), splat<V>(span.end)) : V{},
                        is_scaled ? rows : splat<V>(1));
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
    // them, so two lines of rows take turns, and one is filled while the other is read.
    int stride;
    Real *voxels, *rows, *spare, *places;

    static int margin(const Views<Real>& views) { return (2 * int(views.largest_ratio) + 5) * lanes; }
    static int stride_of(const Views<Real>& views) {
        return greater(views.line_length, views.lattice.material_stride) + margin(views);
    }
    static long long room(const Views<Real>& views, int) {
        return ((BLOCK_COLUMNS + 3ll) * D + 4) * stride_of(views) + margin(views);
    }
    ColumnFootprints(const Views<Real>& of, Real* memory)
        : views(of),
          stride(stride_of(of)),
          voxels(memory + margin(of)),
          rows(voxels + BLOCK_COLUMNS * D * stride),
          spare(rows + 2 * D * stride),
          places(spare + D * stride) {}

    NKM_FN Beginnings<V> beginnings(int k) const {
        return {places + k % 2 * stride, reinterpret_cast<int*>(places + (2 + k % 2) * stride)};
    }

    template <class Image> NKM_FN Image* column_of(Image* image, const Block& block, int k) const {
        return image + (block.y + k / BLOCK_WIDTH) * views.lattice.outer_stride
               + (block.x + k % BLOCK_WIDTH) * views.lattice.middle_stride;
    }

    static NKM_FN void add(Real* target, int target_stride, V weight, const Values& values) {
        store_vector(target, target_stride, add_scaled(load_vector<V, D>(target, target_stride), weight, values));
    }

    // Adds a line to the cells of a shadow from the `skipped`-th on. `line` is that of its first cell.
    NKM_FN void spread(const Shadows<Real>& shadows, int k, int skipped, const Real* source, int source_stride,
                       Span places, Real* line) const {
        const int length = views.line_length;
        for (int n = skipped; n < shadows.cells[k]; ++n) {
            const V share = shadows.share_of(k, shadows.cell[k] + n);
            for (int i = places.first; i < places.end; i += lanes)
                add(line + n * D * length + i, length, share, load_vector<V, D>(source + i, source_stride));
        }
    }

    // A volume does not fit the cache, so the next block is fetched bit by bit: a share of each column with each view.
    NKM_FN void fetch(const Real* column, int part, int parts) const {
        constexpr int LINE = 64 / sizeof(Real);
        for (int k = part * LINE; k < D * views.lattice.material_stride; k += parts * LINE)
            __builtin_prefetch(column + k, 0, 2);
    }

    NKM_FN void project_column(const Shadows<Real>& shadows, int k, const Real* padded, Real* line) const {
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
                           add(line + i, length, share, integrals);
                           add(next_line + i, length, next_share, integrals);
                       });
        if (covers_more) spread(shadows, k, 1, spare, length, {resampling.first, resampling.end}, line);
    }

    NKM_CALLED void project_block(const Sighting<Real> seen, const Block block, const Real* image, const Block next,
                                  int member, int count) const {
        const int length = views.line_length, depth = views.lattice.material_stride, stride = this->stride;
        const Shadows<Real> shadows(View<Real>(views, seen.view), block, seen.span, true);
        auto line_of = [&](int k) { return seen.values + (long long)(shadows.cell[k] - seen.span.first) * D * length; };
        if (views.depth == STACK) {
            for (int k = 0; k < BLOCK_COLUMNS; ++k)
                if (shadows.cells[k]) spread(shadows, k, 0, column_of(image, block, k), depth, {0, length}, line_of(k));
            return;
        }
        for (int k = -1; k < BLOCK_COLUMNS; ++k) {
            if (k + 1 < BLOCK_COLUMNS && shadows.cells[k + 1]) beginnings(k + 1).place(shadows.resampling(k + 1));
            if (k < 0) continue;
            fetch(column_of(image, next, k), member, count);
            if (shadows.cells[k]) project_column(shadows, k, voxels + k * D * stride, line_of(k));
        }
    }

    // Sets each view's values, which are (span, materials, rows).
    NKM_CALLED void project(const Sighting<Real>* seen, int count, const Tile tile, const Real* image, int) const {
        const int depth = views.lattice.material_stride, stride = this->stride, blocks = Block::count_in(tile);
        for (int n = 0; n < count; ++n)
            __builtin_memset(seen[n].values, 0, sizeof(Real) * seen[n].span.size() * D * views.line_length);
        for (int index = 0; index < blocks; ++index) {
            const Block block(tile, index), next(tile, lesser(index + 1, blocks - 1));
            for (int k = 0; k < BLOCK_COLUMNS && views.depth == VOLUME; ++k) {
                if (!block.holds(k)) continue;
                const Real* const column = column_of(image, block, k);
                Real* const padded = voxels + k * D * stride;
                for (int z = 0; z < depth; z += lanes)
                    store_vector(padded + z, stride, load_vector<V, D>(column + z, depth));
            }
            for (int n = 0; n < count; ++n) project_block(seen[n], block, image, next, n, count);
        }
    }

    // The cells of a shadow, each times its share, are added to `target` or replace it.
    template <bool ADDS>
    NKM_FN void blend(const Shadows<Real>& shadows, int k, const Real* values, Real* target, int target_stride) const {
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

    NKM_CALLED void backproject_block(const Sighting<const Real> seen, const Block block, Real* image, const Block next,
                                      int member, int count) const {
        const int depth = views.lattice.material_stride, stride = this->stride;
        const Shadows<Real> shadows(View<Real>(views, seen.view), block, seen.span, false);
        if (views.depth == STACK) {
            for (int k = 0; k < BLOCK_COLUMNS; ++k)
                if (shadows.cells[k]) blend<true>(shadows, k, seen.values, column_of(image, block, k), depth);
            return;
        }
        for (int k = -1; k < BLOCK_COLUMNS; ++k) {
            if (k + 1 < BLOCK_COLUMNS && shadows.cells[k + 1]) {
                beginnings(k + 1).place(shadows.resampling(k + 1));
                blend<false>(shadows, k + 1, seen.values, rows + (k + 1) % 2 * D * stride, stride);
            }
            if (k < 0) continue;
            fetch(column_of(image, next, k), member, count);
            if (!shadows.cells[k]) continue;
            Real* const column = column_of(image, block, k);
            resample<V, D>(
                rows + k % 2 * D * stride, stride, shadows.resampling(k), beginnings(k),
                [&](int z) NKM_INLINED { return load_vector<V, D>(column + z, depth); },
                [&](int z, const Values& sums) NKM_INLINED { store_vector(column + z, depth, sums); });
        }
    }

    // Each view's values are (columns, materials, rows).
    NKM_CALLED void backproject(const Sighting<const Real>* seen, int count, const Tile tile, Real* image) const {
        const int depth = views.lattice.material_stride, slices = views.slices, blocks = Block::count_in(tile);
        const auto is_slice = Lanes<V>::ramp() < Real(slices % lanes);
        for (int index = 0; index < blocks; ++index) {
            const Block block(tile, index), next(tile, lesser(index + 1, blocks - 1));
            for (int n = 0; n < count; ++n) backproject_block(seen[n], block, image, next, n, count);
            // What pads a volume's lines stays zero.
            for (int k = 0; k < BLOCK_COLUMNS && views.depth == VOLUME && slices % lanes; ++k) {
                if (!block.holds(k)) continue;
                Real* const last = column_of(image, block, k) + slices / lanes * lanes;
                store_vector(last, depth, choose(is_slice, load_vector<V, D>(last, depth), Values{}));
            }
        }
    }
};

NKM_END
