// The polychromatic model h(z) = -ln sum_m s_m exp(-b_m . z) and its gradient. h is the paper's -H.
#pragma once
#include "arguments.h"
#include "small_matrix.h"

NKM_BEGIN

constexpr double LOG2_E = 1.4426950408889634, LN_2 = 0.6931471805599453;

template <class T, int D> struct Reading {
    T value;
    Vector<T, D> gradient;
};

// Lanes hold different rays or slices and walk the bins together.
template <class T> struct EveryBin {
    using Wide = T;
    static constexpr int first = 0, stride = 1;
    NKM_FN T read(const RealOf<T>* from) const { return splat<T>(*from); }
    NKM_FN T widen(T x) const { return x; }
    NKM_FN T sum(T x) const { return x; }
    NKM_FN T least(T x) const { return x; }
};

// The lanes of V and the members of a team share the bins of one ray.
template <class V, class Team> struct SplitBins {
    using Wide = V;
    using Real = RealOf<V>;
    Team team;
    int first = team.rank * Lanes<V>::count;
    static constexpr int stride = Team::size * Lanes<V>::count;
    NKM_FN V read(const Real* from) const { return load<V>(from); }
    NKM_FN V widen(Real x) const { return splat<V>(x); }
    NKM_FN Real sum(V x) const { return team.sum(Lanes<V>::sum(x)); }
    NKM_FN Real least(V x) const { return team.least(Lanes<V>::least(x)); }
};

// A CPU's exponential is a long chain of dependent operations; this many bins go through it side by side.
template <class Wide> constexpr int INTERLEAVED_BINS = Lanes<Wide>::count > 1 ? 4 : 1;

// Evaluates N spectra at once, since they share the exponentials. weight(n, m) is spectrum n's weight in bin m.
//
// A common shift of the exponents keeps the sums in range. The last bin's exponent is the least on nearly every
// real ray; only if the sums say otherwise is the least one searched for.
template <int N, class T, int D, class Bins, class Weight>
NKM_FN void read_spectra(const Bins& split, const RealOf<T>* attenuation, int bins, int begin, int end,
                         const Vector<T, D>& paths, Weight weight, Reading<T, D>* readings) {
    using Real = RealOf<T>;
    using Wide = typename Bins::Wide;
    Vector<Wide, D> z;
    T shift = {};
    NKM_FOR(d, D) {
        z[d] = split.widen(paths[d] * Real(LOG2_E));
        shift += paths[d] * Real(LOG2_E) * attenuation[d * bins + end - 1];
    }
    auto column = [&](int m) NKM_INLINED {
        Vector<Wide, D> b;
        NKM_FOR(d, D) b[d] = split.read(attenuation + d * bins + m);
        return b;
    };
    NKM_ROLLED for (bool searched = false;; searched = true) {
        Wide wide_shift = split.widen(shift), total[N] = {};
        Vector<Wide, D> moment[N] = {};
        int m = begin + split.first;
        auto add_bins = [&](auto count) NKM_INLINED {
            constexpr int interleaved = decltype(count)::value;
            NKM_ROLLED for (; m + (interleaved - 1) * split.stride < end; m += interleaved * split.stride) {
                Wide transmitted[interleaved];
                NKM_FOR(k, interleaved) {
                    transmitted[k] = wide_shift;
                    NKM_FOR(d, D) transmitted[k] -= column(m + k * split.stride)[d] * z[d];
                }
                // Bins of no weight may lie beyond the least exponent, and must not overflow.
                if (searched) NKM_FOR(k, interleaved) transmitted[k] = lesser(transmitted[k], splat<Wide>(64));
                powers_of_two(transmitted);
                NKM_FOR(k, interleaved)
                    NKM_FOR(n, N) {
                        const Wide share = weight(n, m + k * split.stride) * transmitted[k];
                        total[n] += share;
                        moment[n] = add_scaled(moment[n], share, column(m + k * split.stride));
                    }
            }
        };
        add_bins(Count<INTERLEAVED_BINS<Wide>>{});
        if constexpr (INTERLEAVED_BINS<Wide> > 1) add_bins(Count<1>{});

        T out_of_range = {};
        NKM_FOR(n, N) {
            T sum = split.sum(total[n]);
            out_of_range = ((sum > Real(1e-24)) & (sum < Real(1e12))) ? out_of_range : splat<T>(1);
            // One of several spectra can still vanish beside the others, far from any real path. It gets a slope
            // all the same, so that a step can lead back.
            const auto vanished = sum < Limits<Real>::tiny;
            sum = greater(sum, splat<T>(Limits<Real>::tiny));
            const T inverse = Real(1) / sum;
            readings[n].value = shift * Real(LN_2) - logarithm(sum);
            NKM_FOR(d, D) {
                const T slope = split.sum(moment[n][d]) * inverse;
                readings[n].gradient[d] = vanished ? splat<T>(attenuation[d * bins + end - 1]) : slope;
            }
        }
        if (searched || !any(out_of_range > Real(0))) return;
        Wide low = splat<Wide>(Limits<Real>::huge);
        NKM_ROLLED for (m = begin + split.first; m < end; m += split.stride) {
            NKM_FOR(n, N) low = weight(n, m) > Real(0) ? lesser(low, dot(column(m), z)) : low;
        }
        const T least = split.least(low);
        shift = out_of_range > Real(0) ? least : shift;
    }
}

// One spectrum of a row-action table.
template <class T, int D, class Bins>
NKM_CALLED Reading<T, D> read_spectrum(const Bins& split, const Spectra<RealOf<T>>& table, int spectrum,
                                       const Vector<T, D>& paths) {
    const RealOf<T>* weights = table.weights + (long long)spectrum * table.bins;
    Reading<T, D> reading;
    read_spectra<1>(
        split, table.attenuation, table.bins, table.extents[2 * spectrum], table.extents[2 * spectrum + 1], paths,
        [&](int, int m) { return split.read(weights + m); }, &reading);
    return reading;
}

// Channels of a per-ray model that share one pass over the bins.
template <int D> constexpr int CHANNELS_PER_PASS = D <= 2 ? 2 : 4;

// One pass, for the channels from `base` on. Lanes hold consecutive rays, the first of them in `column`.
template <bool PER_COLUMN, class T, int D>
NKM_CALLED void read_channels(const RayTables<RealOf<T>>& model, int base, int column, const Vector<T, D>& paths,
                              Reading<T, D>* readings) {
    constexpr int N = CHANNELS_PER_PASS<D>;
    const RealOf<T>* rows[N];
    NKM_FOR(n, N) {
        rows[n] = model.weights + (long long)lesser(base + n, model.channels - 1) * model.bins * model.stride + column;
    }
    auto weight = [&](int n, int m) {
        return PER_COLUMN ? load<T>(rows[n] + (long long)m * model.stride) : splat<T>(rows[n][m]);
    };
    read_spectra<N>(EveryBin<T>{}, model.attenuation, model.bins, 0, model.bins, paths, weight, readings);
}

// Calls visit(channel, reading) for every channel of a per-ray model.
template <class T, int D, class Visit>
NKM_FN void for_each_channel(const RayTables<RealOf<T>>& model, bool per_column, int column, const Vector<T, D>& paths,
                             Visit visit) {
    constexpr int N = CHANNELS_PER_PASS<D>;
    NKM_ROLLED for (int base = 0; base < model.channels; base += N) {
        Reading<T, D> readings[N];
        if (per_column)
            read_channels<true>(model, base, column, paths, readings);
        else
            read_channels<false>(model, base, column, paths, readings);
        NKM_UNROLL_ON_GPU for (int n = 0; n < N; ++n) {
            if (base + n < model.channels) visit(base + n, readings[n]);
        }
    }
}

NKM_END
