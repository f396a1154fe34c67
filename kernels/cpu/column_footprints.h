// Footprints of a tile of a stack or a volume. Lanes hold slices or rows, so the footprint in the plane is worked out
// once for each column of voxels. In a volume the column is also resampled between its voxels and the detector's rows.
#pragma once
#include "resample.h"
#include "tiles.h"

NKM_BEGIN

// A tile is taken in blocks of columns, each of which stays in the fastest cache while it takes all its views.
constexpr int BLOCK_WIDTH = 4, BLOCK_HEIGHT = 4, BLOCK_COLUMNS = BLOCK_WIDTH * BLOCK_HEIGHT;

// The k-th column of a block is at (x + k % BLOCK_WIDTH, y + k / BLOCK_WIDTH). It is held if it is occupied and within
// the tile. All are taken over the same `depths`, so that the loops' ends can be predicted.
template <class Real> struct Block {
    static constexpr int lanes = Lanes<Simd<Real>>::count;
    int x, y;
    Span depths = {}, vectors;
    Real held[BLOCK_COLUMNS];

    static NKM_FN int count_in(const Tile& tile) {
        return (tile.width + BLOCK_WIDTH - 1) / BLOCK_WIDTH * ((tile.height + BLOCK_HEIGHT - 1) / BLOCK_HEIGHT);
    }
    NKM_CALLED Block(const Lattice<Real>& lattice, const Tile& tile, int index) {
        const int across = (tile.width + BLOCK_WIDTH - 1) / BLOCK_WIDTH;
        x = tile.x + index % across * BLOCK_WIDTH, y = tile.y + index / across * BLOCK_HEIGHT;
        for (int k = 0; k < BLOCK_COLUMNS; ++k) {
            held[k] = x + k % BLOCK_WIDTH < tile.x + tile.width && y + k / BLOCK_WIDTH < tile.y + tile.height
                      && !occupied(lattice, k).is_empty();
            if (held[k]) depths = depths.with({occupied(lattice, k).first, occupied(lattice, k).end});
        }
        vectors = depths.in_whole(lanes);
    }
    NKM_FN Occupied<Real> occupied(const Lattice<Real>& lattice, int k) const {
        return {lattice, y + k / BLOCK_WIDTH, x + k % BLOCK_WIDTH};
    }
    template <class Image> NKM_FN Image* column(const Lattice<Real>& lattice, Image* image, int k) const {
        return image + (y + k / BLOCK_WIDTH) * lattice.outer_stride + (x + k % BLOCK_WIDTH) * lattice.middle_stride;
    }
};

// How each column of voxels in a block meets the detector.
template <class Real> struct Shadows {
    using V = Simd<Real>;
    static constexpr int lanes = Lanes<V>::count, LONGEST = BLOCK_COLUMNS < lanes ? lanes : BLOCK_COLUMNS;
    // Most shadows end within the second cell. `scale` weighs the shares of the first two, and of any more.
    Real low[LONGEST], high[LONGEST], scale[LONGEST], share[LONGEST], next_share[LONGEST];
    Real start[LONGEST], step[LONGEST], lag[LONGEST];
    int cell[LONGEST], cells[LONGEST], taps[LONGEST], first[LONGEST], end[LONGEST];
    // In a back-projection, the rows that are read.
    int first_row[LONGEST], end_row[LONGEST];

    // `to_rows` says whether voxels are resampled to rows, or rows to voxels.
    NKM_FN Shadows(const View<Real>& view, const Block<Real>& block, Span span, bool to_rows) {
        const Views<Real>& views = view.views;
        const Real half_x = view.along_x() ? Real(0.5) : 0, half_y = Real(0.5) - half_x;
        for (int k = 0; k < BLOCK_COLUMNS; k += lanes) {
            const V index = Lanes<V>::ramp() + Real(k), down = round_down(index * Real(1.0 / BLOCK_WIDTH));
            const V across = index - down * Real(BLOCK_WIDTH);
            const auto is_held = load<V>(block.held + k) > 0;
            const V x = (is_held ? across : V{}) + (Real(block.x) + Real(0.5));
            const V y = (is_held ? down : V{}) + (Real(block.y) + Real(0.5));
            const V one = view.column_of(x - half_x, y - half_y), other = view.column_of(x + half_x, y + half_y);
            const V rows = view.rows_per_voxel(x, y);
            const bool is_scaled = views.depth == VOLUME ? to_rows : views.magnified;
            place_cells(k, greater(lesser(one, other), splat<V>(span.first)),
                        is_held ? lesser(greater(one, other), splat<V>(span.end)) : V{},
                        is_scaled ? rows : splat<V>(1));
            if (views.depth == VOLUME) place_rows(k, view, block.depths, rows, to_rows);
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

    NKM_FN void place_rows(int k, const View<Real>& view, Span depths, V rows, bool to_rows) {
        const V all_rows = splat<V>(view.views.rows), bottom = splat<V>(depths.first), top = splat<V>(depths.end);
        const V lowest = view.lowest_row(rows), voxels = Real(1) / rows, at_first_row = -lowest * voxels;
        const V per_output = to_rows ? voxels : rows;
        const V first_met =
            to_rows ? clamped(lowest + bottom * rows, V{}, all_rows) : clamped(at_first_row, bottom, top);
        const V last_met = to_rows ? clamped(lowest + top * rows, V{}, all_rows)
                                   : clamped(at_first_row + all_rows * voxels, bottom, top);
        const Taps<V> reach = Taps<V>::template of<lanes>(per_output);
        store(start + k, to_rows ? at_first_row : lowest), store(step + k, per_output), store(lag + k, reach.lag);
        store_whole(taps + k, reach.count);
        store_whole(first + k, first_met);
        store_whole(end + k, first_met < last_met ? lesser(to_rows ? all_rows : top, last_met + 1) : V{});
        if (to_rows) return;
        // A tap past a voxel's own rows has a weight of zero only to rounding, so its row must not be a stale one.
        const V beyond = greater(reach.count, splat<V>(2));
        store_whole(first_row + k, clamped(lowest + bottom * rows - beyond, V{}, all_rows));
        store_whole(end_row + k, clamped(lowest + top * rows + beyond + 1, V{}, all_rows));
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
    // Each view that is projected needs room for all tiles' parts. Six take a usual pass of 11 or 12 in two goes.
    static constexpr int PROJECTED_AT_ONCE = 6;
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
    NKM_FN void fetch(const Block<Real>& block, const Real* image, int k, int part, int parts) const {
        constexpr int LINE = 64 / sizeof(Real);
        if (!block.held[k]) return;
        const Real* const column = block.column(views.lattice, image, k);
        for (int z = block.vectors.first + part * LINE; z < block.vectors.end; z += parts * LINE) NKM_FOR(d, D) __builtin_prefetch(column + d * views.lattice.material_stride + z, 0, 2);
    }

    // Calls visit(block, next block) for a tile's occupied blocks.
    template <class Visit> NKM_FN void each_block(const Tile& tile, Visit visit) const {
        const int count = Block<Real>::count_in(tile);
        Block<Real> block(views.lattice, tile, 0);
        for (int index = 1; index <= count; ++index) {
            const Block<Real> next(views.lattice, tile, lesser(index, count - 1));
            if (index < count && !next.depths.size()) continue;
            if (block.depths.size()) visit(block, next);
            block = next;
        }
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

    NKM_CALLED void project_block(const Sighting<Real> seen, const Block<Real>& block, const Real* image,
                                  const Block<Real>& next, int member, int count) const {
        const int length = views.line_length, depth = views.lattice.material_stride, stride = this->stride;
        const Shadows<Real> shadows(View<Real>(views, seen.view), block, seen.span, true);
        auto line_of = [&](int k) { return seen.values + (long long)(shadows.cell[k] - seen.span.first) * D * length; };
        if (views.depth == STACK) {
            for (int k = 0; k < BLOCK_COLUMNS; ++k)
                if (shadows.cells[k])
                    spread(shadows, k, 0, block.column(views.lattice, image, k), depth, block.vectors, line_of(k));
            return;
        }
        for (int k = -1; k < BLOCK_COLUMNS; ++k) {
            if (k + 1 < BLOCK_COLUMNS && shadows.cells[k + 1]) beginnings(k + 1).place(shadows.resampling(k + 1));
            if (k < 0) continue;
            fetch(next, image, k, member, count);
            if (shadows.cells[k]) project_column(shadows, k, voxels + k * D * stride, line_of(k));
        }
    }

    // Sets each view's values, which are (span, materials, rows).
    NKM_CALLED void project(const Sighting<Real>* seen, int count, const Tile tile, const Real* image, int) const {
        const int depth = views.lattice.material_stride, stride = this->stride;
        for (int n = 0; n < count; ++n)
            __builtin_memset(seen[n].values, 0, sizeof(Real) * seen[n].span.size() * D * views.line_length);
        // What the block before left in `voxels` is overwritten too, with this one's zeros.
        Span stale = {0, depth};
        each_block(tile, [&](const Block<Real>& block, const Block<Real>& next) {
            const Span copied = block.vectors.with(stale);
            for (int k = 0; k < BLOCK_COLUMNS && views.depth == VOLUME; ++k) {
                Real* const padded = voxels + k * D * stride;
                const Real* const column = block.held[k] ? block.column(views.lattice, image, k) : nullptr;
                for (int z = copied.first; z < copied.end; z += lanes)
                    store_vector(padded + z, stride, column ? load_vector<V, D>(column + z, depth) : Values{});
            }
            stale = block.vectors;
            for (int n = 0; n < count; ++n) project_block(seen[n], block, image, next, n, count);
        });
    }

    // The cells of a shadow, each times its share, are added to `target` or replace it.
    template <bool ADDS>
    NKM_FN void blend(const Shadows<Real>& shadows, int k, const Real* values, const Span places, Real* target,
                      int target_stride) const {
        const int length = views.line_length, cells = shadows.cells[k];
        const Real* const line = values + (long long)shadows.cell[k] * D * length;
        const Real* const next_line = line + (cells > 1) * D * length;
        const V share = splat<V>(shadows.share[k]), next_share = splat<V>(shadows.next_share[k]);
        for (int i = places.first; i < places.end; i += lanes) {
            Values sum = scaled(share, load_vector<V, D>(line + i, length));
            if (ADDS) sum = plus(sum, load_vector<V, D>(target + i, target_stride));
            store_vector(target + i, target_stride,
                         add_scaled(sum, next_share, load_vector<V, D>(next_line + i, length)));
        }
        for (int n = 2; n < cells; ++n) {
            const V later_share = shadows.share_of(k, shadows.cell[k] + n);
            for (int i = places.first; i < places.end; i += lanes)
                add(target + i, target_stride, later_share, load_vector<V, D>(line + n * D * length + i, length));
        }
    }

    NKM_CALLED void backproject_block(const Sighting<const Real> seen, const Block<Real>& block, Real* image,
                                      const Block<Real>& next, int member, int count) const {
        const int depth = views.lattice.material_stride, stride = this->stride;
        const Shadows<Real> shadows(View<Real>(views, seen.view), block, seen.span, false);
        if (views.depth == STACK) {
            for (int k = 0; k < BLOCK_COLUMNS; ++k)
                if (shadows.cells[k])
                    blend<true>(shadows, k, seen.values, block.vectors, block.column(views.lattice, image, k), depth);
            return;
        }
        for (int k = -1; k < BLOCK_COLUMNS; ++k) {
            if (k + 1 < BLOCK_COLUMNS && shadows.cells[k + 1]) {
                beginnings(k + 1).place(shadows.resampling(k + 1));
                blend<false>(shadows, k + 1, seen.values, {shadows.first_row[k + 1] & -lanes, shadows.end_row[k + 1]},
                             rows + (k + 1) % 2 * D * stride, stride);
            }
            if (k < 0) continue;
            fetch(next, image, k, member, count);
            if (!shadows.cells[k]) continue;
            Real* const column = block.column(views.lattice, image, k);
            resample<V, D>(
                rows + k % 2 * D * stride, stride, shadows.resampling(k), beginnings(k),
                [&](int z) NKM_INLINED { return load_vector<V, D>(column + z, depth); },
                [&](int z, const Values& sums) NKM_INLINED { store_vector(column + z, depth, sums); });
        }
    }

    // Each view's values are (columns, materials, rows).
    NKM_CALLED void backproject(const Sighting<const Real>* seen, int count, const Tile tile, Real* image) const {
        each_block(tile, [&](const Block<Real>& block, const Block<Real>& next) {
            for (int n = 0; n < count; ++n) backproject_block(seen[n], block, image, next, n, count);
            for (int k = 0; k < BLOCK_COLUMNS; ++k) {
                if (!block.held[k]) continue;
                const Occupied<Real> occupied = block.occupied(views.lattice, k);
                Real* const column = block.column(views.lattice, image, k);
                for (int z = block.vectors.first; z < block.vectors.end; z += lanes)
                    clear_unoccupied<V, D>(occupied, z, column, views.lattice.material_stride);
            }
        });
    }
};

NKM_END
