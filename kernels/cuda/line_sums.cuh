// A warp's sums along z, of lines that are resampled between voxels and the detector's rows. Both directions use it.
//
// Each lane first lists one footprint, and then the whole warp takes the list's entries in turn. It blends an entry's
// lines into a window in shared memory, with the materials interleaved and zeros beyond the lines' ends. From there
// each lane takes three taps for each of its outputs, whose sums stay in registers.
#pragma once
#include "../footprint/view.h"
#include "quads.cuh"
#include "teams.cuh"

NKM_BEGIN

// `count` neighbouring lines from the `first` on. Those between the first and the last have a share of 1. Output i is
// the integral of their blend from start + i step to start + (i + 1) step. `density` is 1 / step.
template <class Real> struct Footprint {
    long long first;
    int count;
    Real first_share, last_share, start, step, density;
};

NKM_FN float saturated(float x) { return __saturatef(x); }
NKM_FN double saturated(double x) { return clamped(x, 0.0, 1.0); }
// A product that is not fused into each sum that uses it, since a sum saturates for free and a fused one does not.
NKM_FN float product(float a, float b) { return __fmul_rn(a, b); }
NKM_FN double product(double a, double b) { return a * b; }

// Unless it BLENDS, no footprint has more than one line.
template <class Real, int D, bool BLENDS> struct LineSums {
    // Sixteen registers of sums, for the outputs lane, lane + WARP and so on. cuda_launches.py has the same sizes.
    static constexpr int DEEP = 64 / sizeof(Real) / D > 8 ? 8 : 64 / sizeof(Real) / D, OUTPUTS = DEEP * WARP;
    // Three taps reach over a step this long.
    static constexpr int LONGEST_STEP = 2, WINDOW = LONGEST_STEP * OUTPUTS + 2 * QUAD;
    struct alignas(D == 2 || D == 4 ? 8 : sizeof(Real)) Place {
        Real of[D];
    };
    struct alignas(16) Quad {
        Place at[QUAD];
    };
    // A footprint as the warp needs it. Its window holds the places from `origin` up to `end`, and `start` counts from
    // there.
    struct alignas(16) Entry {
        const Real* values;
        int origin, end;
        Real start, step, density, first_share, last_share;
        int count;
    };
    struct Room {
        Entry list[WARP];
        Quad window[WINDOW / QUAD];
    };

    // Lines of `length` places, which is a multiple of QUAD, for each material.
    const Real* lines;
    int length, outputs;
    Room& room = reinterpret_cast<Room*>(shared_memory)[threadIdx.x / WARP];
    int lane = threadIdx.x % WARP;
    Place sums[DEEP] = {};

    // Each lane gives one.
    NKM_FN void add(const Footprint<Real>& own) {
        const bool is_met = own.count > 0 && own.start < Real(length) && own.start + Real(outputs) * own.step > 0;
        // Idle lanes of the last outputs read too, and the last tap lies two places on.
        const Real reading = Real(lesser((outputs + 2 * WARP - 1) & -2 * WARP, int(OUTPUTS)));
        const int origin = is_met ? int(round_down(own.start)) & -QUAD : 0;
        const int end = is_met ? origin + int(reading * own.step) + 2 * QUAD : 0;
        room.list[lane] = {lines + (is_met ? own.first : 0) * D * length,
                           origin,
                           end,
                           own.start - Real(origin),
                           own.step,
                           own.density,
                           own.first_share,
                           own.last_share,
                           own.count};
        __syncwarp();
        NKM_ROLLED for (const Entry* listed = room.list; listed < room.list + WARP; ++listed) {
            if (listed->end == listed->origin) continue;
            const Entry entry = *listed;
            if (entry.step <= LONGEST_STEP) {
                stage(entry);
                __syncwarp();
                take_taps(entry);
                __syncwarp();
            } else {
                walk(entry);
            }
        }
        __syncwarp();
    }

    static NKM_FN Real share_of(const Entry& entry, int line) {
        return line == 0 ? entry.first_share : line + 1 < entry.count ? 1 : entry.last_share;
    }

    // The window holds the blend times the step, so that an output's shares of it sum to 1.
    NKM_FN void stage(const Entry& entry) const {
        Quad* staged = room.window + lane;
        NKM_ROLLED for (int place = entry.origin + lane * QUAD; place < entry.end;
                        place += WARP * QUAD, staged += WARP) {
            const unsigned within = lesser(unsigned(place), unsigned(length - QUAD));
            const Real scale = within == unsigned(place) ? entry.step : 0;
            const Real* values = entry.values + within;
            RunSums<Real, D, QUAD> blend;
            blend.add(scale * entry.first_share, values, length);
            NKM_ROLLED for (int line = 1; BLENDS && line < entry.count; ++line)
                blend.add(scale * share_of(entry, line), values += D * length, length);
            Quad quad;
            NKM_FOR(k, QUAD)
                NKM_FOR(d, D) quad.at[k].of[d] = blend.of[d].at[k];
            *staged = quad;
        }
    }

    NKM_FN void take_taps(const Entry& entry) {
        const Place* const window = room.window[0].at;
        const Real own_start = entry.start + Real(lane) * entry.step, past_two = 1 - 2 * entry.density;
        NKM_FOR(k, DEEP) {
            if (k % 2 == 0 && k > 0 && k * WARP >= outputs) break;
            const Real low = k ? own_start + Real(k * WARP) * entry.step : own_start;
            const int index = int(low);
            const Real before = product(low - Real(index), entry.density);
            const Real first = saturated(entry.density - before), last = saturated(before + past_two);
            const Real shares[3] = {first, 1 - first - last, last};
            NKM_FOR(tap, 3) {
                const Place values = window[index + tap];
                NKM_FOR(d, D) sums[k].of[d] += shares[tap] * values.of[d];
            }
        }
    }

    // For outputs that each cover several places.
    NKM_FN void walk(const Entry& entry) {
        NKM_FOR(k, DEEP) {
            if (k * WARP >= outputs) break;
            const Real low = Real(entry.origin) + entry.start + Real(k * WARP + lane) * entry.step,
                       high = low + entry.step;
            const int end = int(clamped(high + 1, Real(0), Real(length)));
            NKM_ROLLED for (int line = 0; line < (BLENDS ? entry.count : 1); ++line) {
                const Real* const values = entry.values + line * D * length;
                NKM_ROLLED for (int place = int(clamped(low, Real(0), Real(length))); place < end; ++place) {
                    const Real share = share_of(entry, line) * overlap(low, high, Real(place));
                    NKM_FOR(d, D) sums[k].of[d] += share * values[d * length + place];
                }
            }
        }
    }
};

NKM_END
