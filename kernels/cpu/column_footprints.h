// Footprints of a tile of a stack or a volume. Lanes hold slices or rows, so the footprint in the plane is worked out
// once for each column of voxels. In a volume the column is also resampled between its voxels and the detector's rows.
#pragma once
#include "block_shadows.h"

NKM_BEGIN

NKM_FN int lowest_bit(unsigned bits) { return __builtin_ctz(bits); }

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
    Real *voxels, *rows, *spare, *beginnings;

    static int margin(const Views<Real>& views) { return (2 * int(views.largest_ratio) + 5) * lanes; }
    static int stride_of(const Views<Real>& views) {
        return greater(views.line_length, views.lattice.material_stride) + margin(views);
    }
    static long long room(const Views<Real>& views, int) {
        return ((BLOCK_COLUMNS + 3ll) * D + 2 * BLOCK_COLUMNS / lanes) * stride_of(views) + margin(views);
    }
    ColumnFootprints(const Views<Real>& of, Real* memory)
        : views(of),
          stride(stride_of(of)),
          voxels(memory + margin(of)),
          rows(voxels + BLOCK_COLUMNS * D * stride),
          spare(rows + 2 * D * stride),
          beginnings(spare + D * stride) {}

    NKM_FN Shadows<Real> shadows_of(const Block<Real>& block, int view, Span span, bool to_rows) const {
        return {View<Real>(views, view), block, span, to_rows, beginnings, BLOCK_COLUMNS / lanes * stride};
    }

    static NKM_FN void add(Real* target, int target_stride, V weight, const Values& values) {
        store_vector(target, target_stride, add_scaled(load_vector<V, D>(target, target_stride), weight, values));
    }

    // Adds a line to the cells of a shadow from the `skipped`-th on. `line` is that of its first cell.
    NKM_CALLED void spread(const Shadows<Real>& shadows, int k, int skipped, const Real* source, int source_stride,
                           Span places, Real* line) const {
        const int length = views.line_length;
        for (int n = skipped; n < shadows.cells[k]; ++n) {
            const V share = shadows.share_of(k, shadows.cell[k] + n);
            for (int i = places.first; i < places.end; i += lanes)
                add(line + n * D * length + i, length, share, load_vector<V, D>(source + i, source_stride));
        }
    }

    // A volume does not fit the cache, so the next block is fetched bit by bit: some of its columns with each view.
    NKM_FN void fetch(const Block<Real>& block, const Real* image, int part, int parts) const {
        for (int k = part; k < BLOCK_COLUMNS; k += parts) {
            for (int z = block.vectors.first; z < block.vectors.end && block.held[k]; z += 64 / sizeof(Real))
                NKM_FOR(d, D)
                    __builtin_prefetch(image + block.offsets[k] + d * views.lattice.material_stride + z, 0, 2);
        }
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

    template <class Integrator> NKM_CALLED void project_columns(const Shadows<Real>& shadows, Real* values) const {
        const int length = views.line_length, stride = this->stride;
        for (unsigned left = shadows.seen; left; left &= left - 1) {
            const int k = lowest_bit(left), cells = shadows.cells[k];
            // Two cells take the rows as they are made. With more or fewer, `spare` is the second.
            if (cells > 2) __builtin_memset(spare, 0, sizeof *spare * D * length);
            Real* const line = values + (long long)shadows.cell[k] * D * length;
            Real* const next_line = cells == 2 ? line + D * length : spare;
            const V share = splat<V>(shadows.share[k]), next_share = splat<V>(cells > 2 ? 1 : shadows.next_share[k]);
            shadows.template resample<Integrator>(
                k, voxels + k * D * stride, stride, [](long long) NKM_INLINED { return Values{}; },
                [&](long long i, const Values& integrals) NKM_INLINED {
                    add(line + i, length, share, integrals);
                    add(next_line + i, length, next_share, integrals);
                });
            if (cells > 2) spread(shadows, k, 1, spare, length, {shadows.first[k], shadows.end[k]}, line);
        }
    }

    NKM_CALLED void project_block(const Sighting<Real> seen, const Block<Real>& block, const Real* image) const {
        const Shadows<Real> shadows = shadows_of(block, seen.view, seen.span, true);
        const long long size = D * views.line_length;
        Real* const values = seen.values - seen.span.first * size;
        if (views.depth == VOLUME) {
            return shadows.integration.template with_integrator<D>(
                [&](auto chosen) { project_columns<typename decltype(chosen)::type>(shadows, values); });
        }
        for (unsigned left = shadows.seen; left; left &= left - 1) {
            const int k = lowest_bit(left);
            spread(shadows, k, 0, image + block.offsets[k], views.lattice.material_stride, block.vectors,
                   values + shadows.cell[k] * size);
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
                const Real* const column = block.held[k] ? image + block.offsets[k] : nullptr;
                for (int z = copied.first; z < copied.end; z += lanes)
                    store_vector(padded + z, stride, column ? load_vector<V, D>(column + z, depth) : Values{});
            }
            stale = block.vectors;
            for (int n = 0; n < count; ++n) fetch(next, image, n, count), project_block(seen[n], block, image);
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
        if (cells > 2) blend_later_cells(shadows, k, line, places, target, target_stride);
    }

    NKM_CALLED void blend_later_cells(const Shadows<Real>& shadows, int k, const Real* line, const Span places,
                                      Real* target, int target_stride) const {
        const int length = views.line_length;
        for (int n = 2; n < shadows.cells[k]; ++n) {
            const V share = shadows.share_of(k, shadows.cell[k] + n);
            for (int i = places.first; i < places.end; i += lanes)
                add(target + i, target_stride, share, load_vector<V, D>(line + n * D * length + i, length));
        }
    }

    template <class Integrator>
    NKM_CALLED void backproject_columns(const Shadows<Real>& shadows, const Block<Real>& block, const Real* values,
                                        Real* image) const {
        const int depth = views.lattice.material_stride, stride = this->stride;
        Real* const rows = this->rows;
        auto blend_rows = [&](int k, int turn) NKM_INLINED {
            blend<false>(shadows, k, values, {shadows.first_row[k], shadows.end_row[k]}, rows + turn, stride);
        };
        blend_rows(lowest_bit(shadows.seen), 0);
        for (unsigned left = shadows.seen, turn = 0; left; turn = D * stride - turn) {
            const int k = lowest_bit(left);
            if (left &= left - 1) blend_rows(lowest_bit(left), D * stride - turn);
            Real* const column = image + block.offsets[k];
            shadows.template resample<Integrator>(
                k, rows + turn, stride, [&](long long z) NKM_INLINED { return load_vector<V, D>(column + z, depth); },
                [&](long long z, const Values& sums) NKM_INLINED { store_vector(column + z, depth, sums); });
        }
    }

    NKM_CALLED void backproject_block(const Sighting<const Real> seen, const Block<Real>& block, Real* image) const {
        const Shadows<Real> shadows = shadows_of(block, seen.view, seen.span, false);
        if (views.depth == VOLUME && shadows.seen) {
            return shadows.integration.template with_integrator<D>([&](auto chosen) {
                backproject_columns<typename decltype(chosen)::type>(shadows, block, seen.values, image);
            });
        }
        for (unsigned left = shadows.seen; left; left &= left - 1) {
            const int k = lowest_bit(left);
            blend<true>(shadows, k, seen.values, block.vectors, image + block.offsets[k],
                        views.lattice.material_stride);
        }
    }

    // Each view's values are (columns, materials, rows).
    NKM_CALLED void backproject(const Sighting<const Real>* seen, int count, const Tile tile, Real* image) const {
        each_block(tile, [&](const Block<Real>& block, const Block<Real>& next) {
            for (int n = 0; n < count; ++n) fetch(next, image, n, count), backproject_block(seen[n], block, image);
            for (int k = 0; k < BLOCK_COLUMNS; ++k) {
                if (!block.held[k]) continue;
                const Occupied<Real> occupied = block.occupied(views.lattice, k);
                Real* const column = image + block.offsets[k];
                for (int z = block.vectors.first; z < block.vectors.end; z += lanes)
                    clear_unoccupied<V, D>(occupied, z, column, views.lattice.material_stride);
            }
        });
    }
};

NKM_END
