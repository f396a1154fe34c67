// The corrections that need only one ray, or one ray in all channels.
#pragma once
#include "cells.h"

NKM_BEGIN

template <class T, int D, class Team>
NKM_FN void run_item(const Screen<RealOf<T>>& a, long long line, const Team& team) {
    const auto* const flags = a.element_flags + (long long)(line % a.rows) * a.columns;
    auto* const readings = a.readings + line * a.columns;
    each_cell<T>(a.columns, team, [&](auto lanes, int column) NKM_INLINED {
        using V = decltype(lanes);
        const V g = load<V>(readings + column), masked = g == g ? splat<V>(nanf("")) : g;
        const V zero = a.line_flags[line] > 0 ? infinity<V>() : masked;
        const V screened = g >= a.no_reading ? zero : ((g > a.lowest) & (g < a.highest)) ? g : masked;
        store(readings + column, load<V>(flags + column) > 0 ? screened : masked);
    });
}

template <class T, int D, class Team>
NKM_FN void run_item(const SubtractOffsets<RealOf<T>>& a, long long line, const Team& team) {
    const auto* const by_cell = a.by_cell + (long long)(line % a.rows) * a.columns;
    const auto by_view = a.by_view[line / a.rows];
    auto* const readings = a.readings + line * a.columns;
    each_cell<T>(a.columns, team, [&](auto lanes, int column) NKM_INLINED {
        using V = decltype(lanes);
        store(readings + column, load<V>(readings + column) - load<V>(by_cell + column) - by_view);
    });
}

template <class T, int D, class Team>
NKM_FN void run_item(const InvertReadout<RealOf<T>>& a, long long line, const Team& team) {
    using Real = RealOf<T>;
    Real* const readings = a.readings + line * a.columns;
    const Real exponent = 1 / (1 + a.gamma), scale = 1 / (1 - a.floor);
    // In two passes, since a CPU overlaps the work on neighbouring vectors only if each one's chain of steps is short.
    if (a.floor != 0) {
        each_cell<T>(a.columns, team, [&](auto lanes, int column) NKM_INLINED {
            const auto g = load<decltype(lanes)>(readings + column);
            store(readings + column, corrected_reading(g, (transmission_of(g) - a.floor) * scale));
        });
    }
    each_cell<T>(a.columns, team, [&](auto lanes, int column) NKM_INLINED {
        using V = decltype(lanes);
        const V response = load<V>(readings + column);
        V linear = response * exponent;
        if (a.saturation != 0) {
            // It lacks d = s (1 - x exp(-d)), which is small: so from the tangent, and then by a series for exp(-d).
            const Real s = a.saturation * exponent;
            const V x = transmission_of(greater(linear, splat<V>(-1)));
            V d = s * (1 - x) / greater(1 - s * x, splat<V>(0.5));
            NKM_FOR(step, 2)
                d = s * (1 - x * ((1 - d) + d * d * (Real(0.5) - d * (Real(1.0 / 6) - d * Real(1.0 / 24)))));
            linear += d;
        }
        store(readings + column, is_finite(response) ? linear : response);
    });
}

template <class T, int D, class Team>
NKM_FN void run_item(const InvertPileUp<RealOf<T>>& a, long long line, const Team& team) {
    using Real = RealOf<T>;
    const long long stride = (long long)a.views * a.rows * a.columns;
    each_cell<T>(a.columns, team, [&](auto lanes, int column) NKM_INLINED {
        using V = decltype(lanes);
        Real *const readings = a.readings + line * a.columns + column, *const counts =
                                                                           a.counts + (readings - a.readings);
        V sum = {}, measured = {}, total = {};
        NKM_ROLLED for (int k = 0; k < a.bins; ++k) {
            const V g = load<V>(readings + k * stride), transmission = transmission_of(g);
            // Until the last loop, the readings' places hold their transmissions, or the marks of those that have none.
            store(readings + k * stride, is_finite(g) ? transmission : g);
            sum += transmission;
            measured += g == g ? splat<V>(1) : V{};
        }
        // A masked bin is taken to be attenuated as the others are.
        const V usual = sum / greater(measured, splat<V>(1));
        NKM_ROLLED for (int k = 0; k < a.bins; ++k) {
            const V own = load<V>(readings + k * stride), transmission = is_finite(own) ? own
                                                                         : own == own   ? V{}
                                                                                        : usual;
            const V count = a.shares[k] * lesser(transmission, splat<V>(1.5));
            store(counts + k * stride, count);
            total += count;
        }
        const Real* transfer = a.transfer;
        NKM_ROLLED for (int k = 0; k < a.bins; ++k) {
            V pairs = {};
            NKM_ROLLED for (int i = 0; i < a.bins; ++i) {
                V partners = {};
                NKM_ROLLED for (int j = 0; j < a.bins; ++j) partners += *transfer++ * load<V>(counts + j * stride);
                pairs += partners * load<V>(counts + i * stride);
            }
            const V own = load<V>(readings + k * stride), live = greater(1 - a.losses[k] * total, splat<V>(0.05));
            const V single = own - a.gains[k] / a.shares[k] * pairs;
            store(readings + k * stride, corrected_reading(own, single / (live * a.in_air[k])));
        }
    });
}

// The whitened readings of a ray, held within the calibrated range. `complete` is 1 if no reading is missing.
template <class V>
NKM_FN Vector<V, 3> whitened_readings(const SubtractPolynomial<RealOf<V>>& a, const RealOf<V>* readings,
                                      long long stride, V& complete) {
    Vector<V, 3> whitened = {}, missing;
    NKM_FOR(i, 3) missing[i] = splat<V>(a.along[i]);
    V depth = {}, weight = splat<V>(1e-30);
    complete = splat<V>(1);
    NKM_ROLLED for (int k = 0; k < a.channels; ++k) {
        const V g = load<V>(readings + k * stride), centered = is_finite(g) ? g - a.center[k] : V{};
        const V slope = is_finite(g) ? splat<V>(a.slopes ? a.slopes[k] : 0) : V{};
        complete = is_finite(g) ? complete : V{};
        depth += centered * slope;
        weight += slope * slope;
        NKM_FOR(i, 3) {
            whitened[i] += centered * a.axes[3 * k + i];
            missing[i] -= slope * a.axes[3 * k + i];
        }
    }
    depth /= weight;
    NKM_FOR(i, 3)
        whitened[i] = clamped(whitened[i] + depth * missing[i], splat<V>(a.limits[i]), splat<V>(a.limits[3 + i]));
    V reach = splat<V>(1);
    NKM_ROLLED for (const auto* facet = a.hull; facet < a.hull + 3 * a.facets; facet += 3) reach =
        greater(reach, facet[0] * whitened[0] + facet[1] * whitened[1] + facet[2] * whitened[2]);
    return scaled(1 / reach, whitened);
}

template <class T, int D, class Team>
NKM_FN void run_item(const SubtractPolynomial<RealOf<T>>& a, long long line, const Team& team) {
    using Real = RealOf<T>;
    const long long cells = (long long)a.rows * a.columns, stride = a.views * cells;
    const long long first_cell = line % a.rows * a.columns;
    each_cell<T>(a.columns, team, [&](auto lanes, int column) NKM_INLINED {
        using V = decltype(lanes);
        Real* const readings = a.readings + line * a.columns + column;
        V complete;
        const Vector<V, 3> whitened = whitened_readings(a, readings, stride, complete);
        const V x = whitened[0], y = whitened[1], z = whitened[2];
        const Real* c = a.coefficients;
        NKM_ROLLED for (int k = 0; k < a.channels; ++k) {
            V offset = {};
            NKM_ROLLED for (int pattern = 0; pattern < a.patterns; ++pattern, c += 20) {
                V value = c[0] + x * (c[1] + c[4] * x + c[5] * y + c[6] * z) + y * (c[2] + c[7] * y + c[8] * z)
                          + z * (c[3] + c[9] * z);
                if (a.is_cubic) {
                    value += x * x * (c[10] * x + c[11] * y + c[12] * z) + x * y * (c[13] * y + c[14] * z)
                             + y * y * (c[16] * y + c[17] * z) + z * z * (c[15] * x + c[18] * y + c[19] * z);
                }
                offset += a.amounts ? value * load<V>(a.amounts + pattern * cells + first_cell + column) : value;
            }
            store(readings + k * stride, load<V>(readings + k * stride) - (a.slopes ? offset : offset * complete));
        }
    });
}

template <class T, int D, class Team>
NKM_FN void run_item(const SubtractBrokenLine<RealOf<T>>& a, long long line, const Team& team) {
    const auto factor = a.row_factors[line % a.rows];
    auto* const readings = a.readings + line * a.columns;
    each_cell<T>(a.columns, team, [&](auto lanes, int column) NKM_INLINED {
        using V = decltype(lanes);
        const V g = load<V>(readings + column);
        // A sum of ramps needs no search and no gather.
        V effect = splat<V>(a.first_value);
        NKM_ROLLED for (int k = 0; k < a.segments; ++k) {
            const V first = splat<V>(a.knots[2 * k]);
            effect += a.slopes[k] * (clamped(g, first, splat<V>(a.knots[2 * k + 1])) - first);
        }
        store(readings + column, is_finite(g) ? g - factor * effect : g);
    });
}

template <class T, int D, class Team>
NKM_FN void run_item(const InterpolateCells<RealOf<T>>& a, long long line, const Team& team) {
    using Real = RealOf<T>;
    const Real* const source = a.source + line / a.rows * a.source_cells;
    const long long first_cell = line % a.rows * a.columns;
    each_cell<Real>(a.columns, team, [&](Real sum, int column) NKM_INLINED {
        const long long tap = 4 * (first_cell + column);
        NKM_FOR(k, 4) sum += a.shares[tap + k] == 0 ? 0 : a.shares[tap + k] * source[a.cells[tap + k]];
        a.target[line * a.columns + column] = sum;
    });
}

NKM_END
