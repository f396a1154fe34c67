// Footprints of a tile of a stack or a volume. Lanes hold slices or rows, so the footprint in the plane is worked out
// once for each column of voxels. In a volume the column is also resampled between its voxels and the detector's rows.
#pragma once
#include "tiles.h"

NKM_BEGIN

// A number of taps that the compiler knows.
template <int N> struct Taps {
    constexpr operator int() const { return N; }
};

// Calls emit(i, integrals) for vectors of outputs from `first` up to `end`. Output i is the integral of the sources,
// which are constant within each index, from start + i step to start + (i + 1) step.
template <class V, int D, class Emit>
NKM_FN void resample(const RealOf<V>* sources, int stride, RealOf<V> start, RealOf<V> step, int first, int end,
                     Emit emit) {
    using Real = RealOf<V>;
    constexpr int lanes = Lanes<V>::count;
    // Calls act(i, sources, fraction) for each vector of outputs, with where they begin; many are placed at once.
    auto each_vector = [&](Real shifted_start, auto act) NKM_INLINED {
        for (int i = first; i < end;) {
            const V low = shifted_start + (Lanes<V>::ramp() * Real(lanes) + Real(i)) * step, base = round_down(low);
            alignas(64) int bases[lanes];
            alignas(64) Real fractions[lanes];
            *reinterpret_cast<Indices<V>*>(bases) = to_int(base);
            store(fractions, low - base);
    NKM_ROLLED for (int k = 0; k < lanes && i < end; ++k, i += lanes) act(i, sources + bases[k], fractions[k]);
        }
    };
    if (step < Real(0.999)) {
        // All lanes' sources lie within one vector, and each output meets two of them.
        const V offsets = Lanes<V>::ramp() * step;
        return each_vector(start, [&](int i, const Real* at, Real fraction) NKM_INLINED {
            const V place = offsets + fraction;
            const V second_share = greater(V{}, place - round_down(place) + (step - 1));
            Vector<V, D> integrals;
            NKM_FOR(d, D) {
                integrals[d] = (step - second_share) * permuted(load<V>(at + d * stride), place)
                               + second_share * permuted(load<V>(at + d * stride + 1), place);
            }
            emit(i, integrals);
        });
    }
    // Each lane's sources lie a few places from the lane itself, so shifted loads reach them.
    const Real lag = lanes * greater(Real(0), 1 - step);
    const V offsets = Lanes<V>::ramp() * (step - 1) + lag;
    auto with_taps = [&](auto taps) NKM_INLINED {
        each_vector(start - lag, [&](int i, const Real* at, Real fraction) NKM_INLINED {
            const V place = offsets + fraction;
            V covered = {};
            Vector<V, D> integrals = {};
            for (int tap = 0; tap < taps; ++tap) {
                const V reached = tap + 1 < taps ? clamped(Real(tap + 1) - place, V{}, splat<V>(step)) : splat<V>(step);
                integrals = add_scaled(integrals, reached - covered, load_vector<V, D>(at + tap, stride));
                covered = reached;
            }
            emit(i, integrals);
        });
    };
    const int taps = int(lag + (lanes - 1) * greater(Real(0), step - 1) + step) + 2;
    if (taps <= 3) return with_taps(Taps<3>{});
    if (taps == 4) return with_taps(Taps<4>{});
    with_taps(taps);
}

template <class Real, int D> struct ColumnFootprints {
    using V = Simd<Real>;
    using Values = Vector<V, D>;
    static constexpr int lanes = Lanes<V>::count, LONGEST = 32 + lanes;
    // A whole tile would leave the cache between its back-projection and its projection.
    static constexpr int ROWS_AT_ONCE = 1;
    const Views<Real>& views;
    // A column of voxels and one of rows, each between margins of zeros for `resample` to read.
    int stride;
    Real *voxels, *rows, *projected;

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
          projected(rows + D * stride) {}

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

    // The whole vectors of `count` outputs whose intervals meet `sources` sources.
    static NKM_FN Span reach(Real start, Real step, int sources, int count) {
        const Real first = clamped(-start / step, Real(0), Real(count)),
                   end = clamped((sources - start) / step, Real(0), Real(count));
        return {int(first) / lanes * lanes, first < end ? lesser(count, int(end) + 1) : 0};
    }

    template <class Image> NKM_FN Image* column_of(Image* image, const Tile& tile, int row, int k) const {
        return image + (tile.y + row) * views.lattice.outer_stride + (tile.x + k) * views.lattice.middle_stride;
    }

    NKM_FN void clear(Real* part, Span span) const { __builtin_memset(part, 0, sizeof *part * span.size() * D * views.line_length); }

    // Adds to `part`, which is (span, materials, rows).
    NKM_CALLED void project(const View<Real>& view, const Tile tile, const Span span, const Real* image, Real* part,
                            int) const {
        const int length = views.line_length, depth = views.lattice.material_stride, stride = this->stride;
        for (int row = 0; row < tile.height; ++row) {
            const Places places(view, tile, span, row);
            for (int k = 0; k < tile.width; ++k) {
                const Real low = places.low[k], high = places.high[k];
                if (!(low < high)) continue;
                const Real* source = column_of(image, tile, row, k);
                int source_stride = depth;
                Span met = {0, length};
                Real scale = 1;
                if (views.depth == VOLUME) {
                    scale = places.rows_per_voxel[k];
                    const Real step = 1 / scale, start = -view.lowest_row(scale) * step;
                    met = reach(start, step, views.slices, views.rows);
                    Real *const padded = voxels, *const resampled = projected;
                    for (int z = 0; z < depth; z += lanes)
                        store_vector(padded + z, stride, load_vector<V, D>(source + z, depth));
                    resample<V, D>(padded, stride, start, step, met.first, met.end,
                                   [&](int i, const Values& integrals)
                                       NKM_INLINED { store_vector(resampled + i, stride, integrals); });
                    source = resampled;
                    source_stride = stride;
                }
                for (int cell = int(low); cell < high; ++cell) {
                    const V share = splat<V>(scale * overlap(low, high, Real(cell)));
                    Real* line = part + (long long)(cell - span.first) * D * length;
                    for (int i = met.first; i < met.end; i += lanes) {
                        store_vector(line + i, length,
                                     add_scaled(load_vector<V, D>(line + i, length), share,
                                                load_vector<V, D>(source + i, source_stride)));
                    }
                }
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
            for (int k = 0; k < tile.width; ++k) {
                const Real low = places.low[k], high = places.high[k];
                if (!(low < high)) continue;
                Real* const column = column_of(image, tile, row, k);
                // The next column, or the next row's first, is on its way while this one is worked on.
                const Real* next = k + 1 < tile.width ? column + D * depth : column_of(image, tile, row + 1, 0);
                for (int i = 0; i < D * depth; i += 64 / sizeof(Real)) __builtin_prefetch(next + i, 1);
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
                const Real step = places.rows_per_voxel[k], start = view.lowest_row(step);
                const Span met = reach(start, step, views.rows, slices);
                resample<V, D>(
                    combined, stride, start, step, met.first, met.end, [&](int z, Values integrals) NKM_INLINED {
                        if (z + lanes > slices)
                            integrals = choose(Lanes<V>::ramp() < Real(slices - z), integrals, Values{});
                        store_vector(column + z, depth, plus(load_vector<V, D>(column + z, depth), integrals));
                    });
            }
        }
    }
};

NKM_END
