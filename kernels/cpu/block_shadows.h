// Blocks of a tile's columns of voxels, and their shadows on a detector. Lanes hold the columns.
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
    long long offsets[BLOCK_COLUMNS];

    static NKM_FN int count_in(const Tile& tile) {
        return (tile.width + BLOCK_WIDTH - 1) / BLOCK_WIDTH * ((tile.height + BLOCK_HEIGHT - 1) / BLOCK_HEIGHT);
    }
    NKM_CALLED Block(const Lattice<Real>& lattice, const Tile& tile, int index) {
        const int across = (tile.width + BLOCK_WIDTH - 1) / BLOCK_WIDTH;
        x = tile.x + index % across * BLOCK_WIDTH, y = tile.y + index / across * BLOCK_HEIGHT;
        for (int k = 0; k < BLOCK_COLUMNS; ++k) {
            held[k] = x + k % BLOCK_WIDTH < tile.x + tile.width && y + k / BLOCK_WIDTH < tile.y + tile.height
                      && !occupied(lattice, k).is_empty();
            offsets[k] = (y + k / BLOCK_WIDTH) * lattice.outer_stride + (x + k % BLOCK_WIDTH) * lattice.middle_stride;
            if (held[k]) depths = depths.with({occupied(lattice, k).first, occupied(lattice, k).end});
        }
        vectors = depths.in_whole(lanes);
    }
    NKM_FN Occupied<Real> occupied(const Lattice<Real>& lattice, int k) const {
        return {lattice, y + k / BLOCK_WIDTH, x + k % BLOCK_WIDTH};
    }
};

// How each column of voxels in a block meets the detector.
template <class Real> struct Shadows {
    using V = Simd<Real>;
    static constexpr int lanes = Lanes<V>::count;
    static_assert(BLOCK_COLUMNS % lanes == 0);
    // Most shadows end within the second cell. `scale` weighs the shares of the first two, and of any more.
    alignas(V) Real low[BLOCK_COLUMNS], high[BLOCK_COLUMNS], scale[BLOCK_COLUMNS];
    Real share[BLOCK_COLUMNS], next_share[BLOCK_COLUMNS], rows[BLOCK_COLUMNS], step[BLOCK_COLUMNS], lag[BLOCK_COLUMNS];
    // The outputs from `first` up to `end` meet a source. A back-projection reads from `first_row` up to `end_row`.
    int cell[BLOCK_COLUMNS], cells[BLOCK_COLUMNS], first[BLOCK_COLUMNS], end[BLOCK_COLUMNS];
    int first_row[BLOCK_COLUMNS], end_row[BLOCK_COLUMNS];
    // Bit k says whether column k meets any cell.
    unsigned seen = 0;
    Integration<V> integration;
    // Where each vector of outputs begins among each column's sources, as (vectors, BLOCK_COLUMNS).
    Real* const fractions;
    int* const bases;

    // `to_rows` says whether voxels are resampled to rows, or rows to voxels.
    NKM_FN Shadows(const View<Real>& view, const Block<Real>& block, Span span, bool to_rows, Real* room, int half)
        : fractions(room), bases(reinterpret_cast<int*>(room + half)) {
        const Views<Real>& views = view.views;
        const Real half_x = view.along_x() ? Real(0.5) : 0, half_y = Real(0.5) - half_x;
        V shortest = splat<V>(1e9), longest = {};
        for (int k = 0; k < BLOCK_COLUMNS; k += lanes) {
            const V index = Lanes<V>::ramp() + Real(k), down = round_down(index * Real(1.0 / BLOCK_WIDTH));
            const V across = index - down * Real(BLOCK_WIDTH);
            const auto is_held = load<V>(block.held + k) > 0;
            const V x = (is_held ? across : V{}) + (Real(block.x) + Real(0.5));
            const V y = (is_held ? down : V{}) + (Real(block.y) + Real(0.5));
            const V one = view.column_of(x - half_x, y - half_y), other = view.column_of(x + half_x, y + half_y);
            const V per_voxel = view.rows_per_voxel(x, y), steps = to_rows ? Real(1) / per_voxel : per_voxel;
            const bool is_scaled = views.depth == VOLUME ? to_rows : views.magnified;
            place_cells(k, greater(lesser(one, other), splat<V>(span.first)),
                        is_held ? lesser(greater(one, other), splat<V>(span.end)) : V{},
                        is_scaled ? per_voxel : splat<V>(1));
            store(rows + k, per_voxel), store(step + k, steps);
            shortest = lesser(shortest, steps), longest = greater(longest, steps);
        }
        if (views.depth != VOLUME) return;
        integration = {Lanes<V>::least(shortest), -Lanes<V>::least(-longest)};
        for (int k = 0; k < BLOCK_COLUMNS; k += lanes) place_rows(k, view, block.depths, to_rows);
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
        store_whole(cells + k, -round_down(lowest - to));
        seen |= lane_bits(from < to) << k;
    }

    static NKM_FN V in_whole_vectors(V places) { return round_down(places * Real(1.0 / lanes)) * Real(lanes); }

    NKM_FN void place_rows(int k, const View<Real>& view, Span depths, bool to_rows) {
        const V all_rows = splat<V>(view.views.rows), bottom = splat<V>(depths.first), top = splat<V>(depths.end);
        const V per_voxel = load<V>(rows + k), steps = load<V>(step + k), lags = integration.lags(steps);
        const V lowest = view.lowest_row(per_voxel), voxels = to_rows ? steps : Real(1) / per_voxel;
        const V at_first_row = -lowest * voxels;
        const V first_met =
            to_rows ? clamped(lowest + bottom * per_voxel, V{}, all_rows) : clamped(at_first_row, bottom, top);
        const V last_met = to_rows ? clamped(lowest + top * per_voxel, V{}, all_rows)
                                   : clamped(at_first_row + all_rows * voxels, bottom, top);
        const V from = in_whole_vectors(first_met);
        const V to = first_met < last_met ? round_down(lesser(to_rows ? all_rows : top, last_met + 1)) : V{};
        store(lag + k, lags), store_whole(first + k, from), store_whole(end + k, to);
        const V start = (to_rows ? at_first_row : lowest) - lags;
        V output = from;
        for (int place = k; any(output < to); place += BLOCK_COLUMNS, output += Real(lanes)) {
            const V beginning = start + output * steps, base = round_down(beginning);
            store(fractions + place, beginning - base), store_whole(bases + place, base);
        }
        if (to_rows) return;
        // A tap past a voxel's own rows has a weight of zero only to rounding, so its row must not be a stale one.
        const Real beyond = integration.taps;
        store_whole(first_row + k, in_whole_vectors(clamped(lowest + bottom * per_voxel - beyond, V{}, all_rows)));
        store_whole(end_row + k, clamped(lowest + top * per_voxel + (beyond + 1), V{}, all_rows));
    }

    NKM_FN V share_of(int k, int any_cell) const {
        return splat<V>(scale[k] * overlap(low[k], high[k], Real(any_cell)));
    }

    // For the whole vectors of column k's outputs that meet a source: emit(i, before(i) + the integrals).
    template <class Integrator, class Before, class Emit>
    NKM_FN void resample(int k, const Real* sources, int stride, Before before, Emit emit) const {
        const Integrator integrate(step[k], lag[k], integration.taps);
        const Real* fraction = fractions + k;
        const int* base = bases + k;
        for (long long i = first[k], last = end[k]; i < last;
             i += lanes, fraction += BLOCK_COLUMNS, base += BLOCK_COLUMNS)
            emit(i, integrate(before(i), sources + *base, stride, *fraction));
    }
};

NKM_END
