// Footprints of a tile of a single slice. Lanes hold pixels along x.
//
// A slab is a staircase on the detector, with a step at each edge between two pixels. Projection adds each step to
// the cell that it falls in, and sums along the detector once. Back-projection is the adjoint: the difference between
// a pixel's two edges of the running sum along the detector. Both cost the same for any sizes of pixel and cell.
#pragma once
#include "records.h"
#include "tiles.h"

NKM_BEGIN

template <class Real, int D> struct SliceFootprints {
    using V = Simd<Real>;
    static constexpr int lanes = Lanes<V>::count, PAIRS = (D + 1) / 2, LONGEST = 128 + 2 * lanes;
    const Views<Real>& views;
    // Room for (span + 1) x RECORD_COPIES records for each pair of materials.
    Record<Real>* table;

    static long long room(const Views<Real>&, int span) { return 4ll * (span + 1) * RECORD_COPIES * PAIRS; }
    SliceFootprints(const Views<Real>& of, Real* memory) : views(of), table(reinterpret_cast<Record<Real>*>(memory)) {}

    // The record of the cell that each edge of one row falls in, and how far into the cell.
    struct Edges {
        int count;
        alignas(64) int offsets[LONGEST];
        alignas(64) Real fractions[LONGEST];

        NKM_FN void place(const View<Real>& view, const Tile& tile, Span span, int row, int copies) {
            // A local copy, since the stores below might alias a member.
            const int end = count = tile.width + view.along_x();
            const Real y = Real(tile.y + row) + (view.along_x() ? Real(0.5) : 0);
            V x = Lanes<V>::ramp() + (Real(tile.x) + (view.along_x() ? 0 : Real(0.5)));
            const Indices<V> copy = to_int(Lanes<V>::ramp()) & (copies - 1);
            for (int k = 0; k < end; k += lanes, x += Real(lanes)) {
                const V column = clamped(view.column_of(x, y) - Real(span.first), V{}, splat<V>(span.size()));
                const Indices<V> cell = to_int(column);
                store(fractions + k, column - __builtin_convertvector(cell, V));
                *reinterpret_cast<Indices<V>*>(offsets + k) = (cell * copies + copy) * int(sizeof(Record<Real>));
            }
        }
    };

    template <class Image> NKM_FN Image* row_of(Image* image, const Tile& tile, int row, int material) const {
        return image + (tile.y + row) * views.lattice.outer_stride + material * views.lattice.material_stride + tile.x;
    }

    // Sets each view's values, which are (materials, span), with room for `stride` in each.
    NKM_FN void project(const Sighting<Real>* seen, int count, const Tile tile, const Real* image, int stride) const {
        for (int n = 0; n < count; ++n) project_view(seen[n].view, tile, seen[n].span, image, seen[n].values, stride);
    }

    NKM_CALLED void project_view(int index, const Tile tile, const Span span, const Real* image, Real* part,
                                 int stride) const {
        const View<Real> view(views, index);
        const int records = (span.size() + 1) * RECORD_COPIES;
        __builtin_memset(table, 0, sizeof *table * records * PAIRS);
        Edges edges;
        alignas(64) Real steps[2 * PAIRS][LONGEST] = {};
        for (int row = 0; row < tile.height + !view.along_x(); ++row) {
            edges.place(view, tile, span, row, RECORD_COPIES);
            NKM_FOR(d, D) find_steps(view.along_x(), tile, row, row_of(image, tile, row, d), steps[d]);
            NKM_FOR(pair, PAIRS) {
                for (int k = 0; k < edges.count; k += lanes) {
                    const V fraction = load<V>(edges.fractions + k), first = load<V>(steps[2 * pair] + k),
                            second = load<V>(steps[2 * pair + 1] + k);
                    V fields[4] = {first, second, first * fraction, second * fraction};
                    add_records(table + pair * records, edges.offsets + k, fields);
                }
            }
        }
        NKM_FOR(pair, PAIRS) {
            Record<Real> running = {};
            for (int cell = 0; cell < span.size(); ++cell) {
                const Record<Real>* copies = table + pair * records + cell * RECORD_COPIES;
                const Record<Real> sum =
                    ((copies[0] + copies[1]) + (copies[2] + copies[3])) * view.entries[ORIENTATION];
                running += sum;
                part[2 * pair * stride + cell] = running[0] - sum[2];
                if (2 * pair + 1 < D) part[(2 * pair + 1) * stride + cell] = running[1] - sum[3];
            }
        }
    }

    // The change from the pixel before each edge to the one after it. Beyond the tile there is nothing.
    NKM_FN void find_steps(bool along_x, const Tile& tile, int row, const Real* pixels, Real* steps) const {
        if (along_x) {
            const V lane = Lanes<V>::ramp(), first = load<V>(pixels);
            store(steps, first - permuted(first, greater(lane - 1, V{})) * lesser(lane, splat<V>(1)));
            for (int k = lanes; k < tile.width; k += lanes)
                store(steps + k, load<V>(pixels + k) - load<V>(pixels + k - 1));
            if (tile.width % lanes == 0) store(steps + tile.width, lane < 1 ? splat<V>(-pixels[tile.width - 1]) : V{});
            return;
        }
        for (int k = 0; k < tile.width; k += lanes) {
            const V after = row < tile.height ? load<V>(pixels + k) : V{};
            store(steps + k, after - (row > 0 ? load<V>(pixels + k - views.lattice.outer_stride) : V{}));
        }
    }

    // Each view's values are (materials, columns).
    NKM_FN void backproject(const Sighting<const Real>* seen, int count, const Tile tile, Real* image) const {
        for (int n = 0; n < count; ++n) backproject_view(seen[n].view, tile, seen[n].span, seen[n].values, image);
    }

    NKM_CALLED void backproject_view(int index, const Tile tile, const Span span, const Real* values,
                                     Real* image) const {
        const View<Real> view(views, index);
        const int records = span.size() + 1;
        NKM_FOR(pair, PAIRS) {
            Real first_sum = 0, second_sum = 0;
            for (int cell = 0; cell < records; ++cell) {
                const Real* at = values + 2 * pair * views.line_length + span.first + cell;
                const Real first = cell < span.size() ? at[0] * view.entries[ORIENTATION] : 0;
                const Real second =
                    cell < span.size() && 2 * pair + 1 < D ? at[views.line_length] * view.entries[ORIENTATION] : 0;
                table[pair * records + cell] = Record<Real>{first_sum, second_sum, first, second};
                first_sum += first;
                second_sum += second;
            }
        }
        const bool magnified = views.magnified;
        const int material_stride = views.lattice.material_stride;
        Edges edges;
        // The running sums at the edges of this row, and of the one before.
        alignas(64) Real sums[2][2 * PAIRS][LONGEST] = {};
        const V is_inside = Lanes<V>::ramp() < Real((tile.width - 1) % lanes + 1) ? splat<V>(1) : V{};
        for (int row = 0; row <= tile.height; ++row) {
            auto &now = sums[row % 2], &before = sums[1 - row % 2];
            if (row < tile.height || !view.along_x()) {
                edges.place(view, tile, span, row, 1);
                const Real* const coming = row_of(image, tile, row, 0);
                NKM_FOR(pair, PAIRS) {
                    for (int k = 0; k < edges.count; k += lanes) {
                        // A large image is not in the cache, and these pixels are added to a row later.
                        NKM_FOR(n, 2)
                            __builtin_prefetch(coming + (2 * pair + n) * material_stride + k, 1);
                        V fields[4];
                        read_records(table + pair * records, edges.offsets + k, fields);
                        NKM_FOR(n, 2)
                            store(now[2 * pair + n] + k, fields[n] + load<V>(edges.fractions + k) * fields[2 + n]);
                    }
                }
            }
            // A row behind, since a load that straddles two fresh stores has to wait for them.
            if (row == 0) continue;
            const Real *low = before[0], *high = view.along_x() ? before[0] + 1 : now[0];
            Real* const pixels = row_of(image, tile, row - 1, 0);
            for (int k = 0; k < tile.width; k += lanes) {
                V weight = k + lanes < tile.width ? splat<V>(1) : is_inside;
                if (magnified)
                    weight *=
                        view.rows_per_voxel(Lanes<V>::ramp() + Real(tile.x + k + 0.5f), Real(tile.y + row - 0.5f));
                NKM_FOR(d, D) {
                    Real* const at = pixels + d * material_stride + k;
                    store(at,
                          load<V>(at) + weight * (load<V>(high + d * LONGEST + k) - load<V>(low + d * LONGEST + k)));
                }
            }
        }
    }
};

NKM_END
