// Footprints of a tile of a single slice. Lanes hold pixels along x.
//
// A slab is a staircase on the detector, with a step at each edge between two pixels. Projection adds each step to
// the cell that it falls in, and sums along the detector once. Back-projection is the adjoint: the difference between
// a pixel's two edges of the running sum along the detector. Both cost the same for any sizes of pixel and cell.
//
// Views whose slabs run the same way have the same edges, so they share the steps, and the last difference.
#pragma once
#include "records.h"
#include "slice_edges.h"

NKM_BEGIN

template <class Real, int D> struct SliceFootprints {
    using V = Simd<Real>;
    using Seen = Sighting<const Real>;
    static constexpr int lanes = Lanes<V>::count, PAIRS = (D + 1) / 2, PROJECTED_AT_ONCE = VIEWS_AT_ONCE;
    static constexpr int RECORD_BYTES = sizeof(Record<Real>), CELL_BYTES = RECORD_COPIES * RECORD_BYTES;
    // In vectors of edges. They are placed this far before they are used, since a load of a fresh store has to wait.
    static constexpr int AHEAD = 4, BATCH = 8;
    const Views<Real>& views;
    const int most_edges = most_edges_of(views);
    EdgeVector<Real>* const edges;
    // (2 x PAIRS, most_edges): the steps of a projection, or the running sums of a back-projection.
    Real* const at_edges;
    // For each pair of materials: span + 1 records, in RECORD_COPIES copies or for each of the views.
    Record<Real>* const table;

    static int most_edges_of(const Views<Real>& views) {
        const Tile size = Tiling<Real>::full_size(views);
        return (size.height + 1) * (size.width + WIDEST) + BATCH * WIDEST;
    }
    static long long room(const Views<Real>& views, int span) {
        return most_edges_of(views) * (1 + 2 * PAIRS) + 4ll * (span + 1) * VIEWS_AT_ONCE * PAIRS;
    }
    SliceFootprints(const Views<Real>& of, Real* memory)
        : views(of),
          edges(reinterpret_cast<EdgeVector<Real>*>(memory)),
          at_edges(memory + most_edges),
          table(reinterpret_cast<Record<Real>*>(at_edges + 2 * PAIRS * most_edges)) {}

    bool is_along_x(int view) const { return views.geometry[(long long)view * VIEW_ENTRIES + ALONG_X] > 0; }

    // Sets each view's values, which are (materials, span), with room for `stride` in each.
    NKM_FN void project(const Sighting<Real>* seen, int count, const Tile tile, const Real* image, int stride) const {
        for (int along_x = 0; along_x < 2; ++along_x) {
            const TileEdges<Real> of_tile = {views.lattice, tile, bool(along_x)};
            for (int n = 0, vectors = 0; n < count; ++n) {
                if (is_along_x(seen[n].view) != along_x) continue;
                if (!vectors) vectors = of_tile.list(edges), find_steps(of_tile, image);
                const View<Real> view(views, seen[n].view);
                const EdgeSight<V, CELL_BYTES> sight(view, tile, seen[n].span);
                const int records = (seen[n].span.size() + 1) * RECORD_COPIES;
                __builtin_memset(table, 0, sizeof *table * records * PAIRS);
                view.is_curved() ? add_steps<true>(sight, vectors, records) : add_steps<false>(sight, vectors, records);
                sum_along_detector(seen[n], view.entries[ORIENTATION], stride);
            }
        }
    }

    // The change from the pixel before each edge to the one after it. Beyond the tile there is nothing.
    NKM_CALLED void find_steps(const TileEdges<Real> of_tile, const Real* image) const {
        const V lane = Lanes<V>::ramp();
        const long long row_stride = views.lattice.outer_stride;
        Real* first_step = at_edges;
        for (int row = 0; row <= of_tile.tile.height; first_step += of_tile.edges_in(row++).size()) {
            const Span span = of_tile.edges_in(row);
            const int count = span.size() - (of_tile.along_x ? lanes : 0);
            for (int d = 0; d < D && span.size(); ++d) {
                const Real* const pixels = of_tile.row_of(image, row) + d * views.lattice.material_stride + span.first;
                Real* const steps = first_step + d * most_edges;
                if (of_tile.along_x) {
                    const V first = load<V>(pixels);
                    store(steps, lane > 0 ? first - permuted(first, greater(lane - 1, V{})) : first);
                    store(steps + count, lane > 0 ? V{} : splat<V>(-pixels[count - 1]));
                }
                const Real* const before = of_tile.along_x ? pixels - 1 : pixels - row_stride;
                const bool has_before = of_tile.along_x || row > 0, has_after = row < of_tile.tile.height;
                for (int x = of_tile.along_x ? lanes : 0; x < count; x += lanes) {
                    prefetch(pixels + 2 * row_stride + x);
                    store(steps + x,
                          (has_after ? load<V>(pixels + x) : V{}) - (has_before ? load<V>(before + x) : V{}));
                }
            }
        }
    }

    // A record sums two materials' steps, and those times their places.
    template <bool CURVED>
    NKM_CALLED void add_steps(const EdgeSight<V, CELL_BYTES> sight, int vectors, int records) const {
        // Local copies, since the stores below might alias a member.
        Record<Real>* const table = this->table;
        const EdgeVector<Real>* next = edges;
        const Real *steps = at_edges, *const end = steps + vectors * lanes;
        const long long stride = most_edges;
        EdgePlaces<V> placed[AHEAD];
        for (int k = 0; k < AHEAD - 1; ++k) sight.template place<CURVED>(sight.ratios_of(*next++), placed[k]);
        V ratios = sight.ratios_of(*next++);
        for (unsigned turn = 0; steps < end; steps += lanes, turn = (turn + sizeof *placed) % sizeof placed) {
            EdgePlaces<V>& now = at_offset(placed, turn);
            sight.template place<CURVED>(ratios, at_offset(placed, (turn - sizeof *placed) % sizeof placed));
            ratios = sight.ratios_of(*next++);
            NKM_FOR(pair, PAIRS) {
                const V first = load<V>(steps + 2 * pair * stride), second = load<V>(steps + (2 * pair + 1) * stride);
                V fields[4] = {first, second, first * now.places, second * now.places};
                add_records(table + pair * records, now.offsets, fields);
            }
        }
    }

    NKM_CALLED void sum_along_detector(const Sighting<Real> seen, Real orientation, int stride) const {
        const Record<Real>* copies = table;
        for (int d = 0; d < D; d += 2, copies += RECORD_COPIES) {
            Real* const values = seen.values + d * stride;
            // Of a step, the cell that it falls in takes the share that lies between its place and the cell's end.
            Record<Real> running = {}, end = Record<Real>{} + orientation;
            for (int cell = 0; cell < seen.span.size(); ++cell, copies += RECORD_COPIES, end += orientation) {
                const Record<Real> sum = (copies[0] + copies[1]) + (copies[2] + copies[3]);
                const Record<Real> moments = {sum[2], sum[3], sum[2], sum[3]};
                const Record<Real> value = running + (end * sum - moments * (orientation / CELL_BYTES));
                running += orientation * sum;
                values[cell] = value[0];
                if (d + 1 < D) values[stride + cell] = value[1];
            }
        }
    }

    // Each view's values are (materials, columns). A magnified view has its own weights, so it shares nothing.
    NKM_FN void backproject(const Seen* seen, int count, const Tile tile, Real* image) const {
        for (int along_x = 0; along_x < 2; ++along_x) {
            const TileEdges<Real> of_tile = {views.lattice, tile, bool(along_x)};
            Seen alike[VIEWS_AT_ONCE];
            int alike_count = 0;
            for (int n = 0; n < count; ++n)
                if (is_along_x(seen[n].view) == along_x) alike[alike_count++] = seen[n];
            const int vectors = alike_count ? of_tile.list(edges) : 0, together = views.magnified ? 1 : alike_count;
            for (int n = 0; n < alike_count; n += together) {
                sum_at_edges(alike + n, together, tile, vectors);
                const View<Real> view(views, alike[n].view);
                views.magnified ? add_differences<true>(of_tile, view, image)
                                : add_differences<false>(of_tile, view, image);
            }
        }
    }

    // Within each cell the running sum is a line, whose record is its two values at place zero and its two slopes.
    NKM_FN void fill_table(const Seen seen, Real orientation, int d, Record<Real>* records) const {
        const Real* const first = seen.values + d * views.line_length + seen.span.first;
        const Real* const second = first + (d + 1 < D ? views.line_length : 0);
        const Real slope = orientation / RECORD_BYTES;
        const Record<Real> to_sums = {orientation, orientation, 0, 0};
        Record<Real> running = {}, to_line = {0, 0, slope, slope};
        for (int cell = 0; cell < seen.span.size(); ++cell, to_line -= to_sums) {
            const Record<Real> own = {first[cell], second[cell], first[cell], second[cell]};
            records[cell] = running + to_line * own;
            running += to_sums * own;
        }
        records[seen.span.size()] = running;
    }

    NKM_CALLED void sum_at_edges(const Seen* seen, int count, const Tile tile, int vectors) const {
        EdgeSight<V, RECORD_BYTES> sights[VIEWS_AT_ONCE];
        bool are_curved[VIEWS_AT_ONCE];
        const Record<Real>* tables[PAIRS][VIEWS_AT_ONCE];
        Record<Real>* unused = table;
        for (int n = 0; n < count; ++n) {
            const View<Real> view(views, seen[n].view);
            sights[n] = {view, tile, seen[n].span}, are_curved[n] = view.is_curved();
            NKM_FOR(pair, PAIRS) {
                fill_table(seen[n], view.entries[ORIENTATION], 2 * pair, unused);
                tables[pair][n] = unused, unused += seen[n].span.size() + 1;
            }
        }
        // The odd length keeps the rows from fighting for one cache set.
        EdgePlaces<V> placed[BATCH][VIEWS_AT_ONCE + 1];
        for (int first = 0; first < vectors; first += BATCH) {
            const EdgeVector<Real>* const batch = edges + first;
            for (int n = 0; n < count; ++n) {
                const EdgeSight<V, RECORD_BYTES> sight = sights[n];
                if (are_curved[n])
                    for (int k = 0; k < BATCH; ++k) sight.template place<true>(sight.ratios_of(batch[k]), placed[k][n]);
                else
                    NKM_FOR(k, BATCH) sight.template place<false>(sight.ratios_of(batch[k]), placed[k][n]);
            }
            for (int pair = 0; pair < PAIRS; ++pair) {
                Real* const firsts = at_edges + 2 * pair * most_edges + first * lanes;
                for (int k = 0; k < BATCH; ++k) {
                    RecordSums<V> sums;
                    for (int n = 0; n < count; ++n)
                        sums.add(tables[pair][n], placed[k][n].offsets, placed[k][n].places);
                    sums.finish(firsts + k * lanes, firsts + most_edges + k * lanes);
                }
            }
        }
    }

    // `view` is any of those that were summed.
    template <bool IS_MAGNIFIED>
    NKM_CALLED void add_differences(const TileEdges<Real> of_tile, const View<Real> view, Real* image) const {
        const Tile& tile = of_tile.tile;
        const long long stride = views.lattice.material_stride, sums_stride = most_edges;
        const Real* row_sums = at_edges;
        for (int row = 0; row < tile.height; ++row) {
            const Span pixels = of_tile.pixels_in(row), own = of_tile.edges_in(row);
            const Real* const low = row_sums - own.first;
            row_sums += own.size();
            const Real* const high = of_tile.along_x ? low + 1 : row_sums - of_tile.edges_in(row + 1).first;
            Real* const line = of_tile.row_of(image, row);
            for (int x = pixels.first; x < pixels.end; x += lanes) {
                Vector<V, D> sums =
                    minus(load_vector<V, D>(high + x, sums_stride), load_vector<V, D>(low + x, sums_stride));
                if (IS_MAGNIFIED) {
                    const V places = Lanes<V>::ramp() + (Real(tile.x + x) + Real(0.5));
                    sums = scaled(view.rows_per_voxel(places, Real(tile.y + row) + Real(0.5)), sums);
                }
                NKM_FOR(d, D) prefetch(line + (2 * D + d) * stride + x);
                store_vector(line + x, stride, plus(load_vector<V, D>(line + x, stride), sums));
            }
            if (!pixels.size()) continue;
            const Occupied<Real> occupied(views.lattice, tile.y + row, 0);
            clear_unoccupied<V, D>(occupied, tile.x + pixels.first, line - tile.x, stride);
            clear_unoccupied<V, D>(occupied, tile.x + pixels.end - lanes, line - tile.x, stride);
        }
    }
};

NKM_END
