// What is worked out once for a scan, on the host, for either device: the rays' lines and their waves.
#pragma once
#include "sparse_row.h"

NKM_BEGIN

// Slopes and distances to a pixel edge below this are rounding in the angles, and are taken as zero.
constexpr double SNAP = 1e-11;

// `point` and `direction` are in grid indices. A ray along a pixel edge is shared equally by the two sides.
template <class Real>
NKM_FN void aim(const AimRays<Real>& a, const double* point, const double* direction, Real* line, int* span) {
    int axis = 0;
    double squares = 0;
    for (int k = 0; k < a.dimensions; ++k) {
        if (fabs(direction[k]) > fabs(direction[axis])) axis = k;
        squares += direction[k] * a.spacing[k] * direction[k] * a.spacing[k];
    }
    const double inverse = 1 / direction[axis];
    *line++ = Real(sqrt(squares) * fabs(inverse));
    double first = 0, end = a.extent[axis];
    for (int k = 0; k < a.dimensions; ++k) {
        if (k == axis) continue;
        double slope = direction[k] * inverse, start = point[k] - point[axis] * slope, steepness = 2;
        if (fabs(slope) < SNAP) {
            start += slope * a.extent[axis] / 2;
            slope = 0;
            const bool on_edge = fabs(start - round(start)) < SNAP * (a.extent[k] + 100);
            start = on_edge ? round(start) - 0.5 : floor(start) + 0.25;
            steepness = on_edge ? 1 : 2;
            if (!(start > -1 && start < a.extent[k])) end = 0;
        } else {
            steepness = 1 / fabs(slope);
            const double low = -start / slope, high = (a.extent[k] - start) / slope;
            first = greater(first, floor(lesser(low, high)));
            end = lesser(end, ceil(greater(low, high)));
        }
        *line++ = Real(start + lesser(slope, 0.0));
        *line++ = Real(slope);
        *line++ = Real(steepness);
    }
    const bool hits = first < end;
    span[0] = hits ? int(first) : 0;
    span[1] = hits ? int(end) : 0;
    span[2] = axis;
}

template <int D, class Real> void launch(const AimRays<Real>& a, int threads) {
    in_parallel(threads, a.first, a.last, 1, [&](int, long long view, long long) {
        const double* v = a.vectors + 15 * view;
        long long ray = view * a.rows * a.columns;
        for (int row = 0; row < a.rows; ++row) {
            for (int column = 0; column < a.columns; ++column, ++ray) {
                double point[3], direction[3];
                for (int k = 0; k < 3; ++k) {
                    point[k] = v[3 + k] + a.along[2 * column] * v[6 + k] + (row - (a.rows - 1) / 2.0) * v[9 + k]
                               + a.along[2 * column + 1] * v[12 + k];
                    direction[k] = a.divergent ? point[k] - v[k] : v[k];
                }
                aim(a, point, direction, a.lines + ray * a.line_size, a.spans + 3 * ray);
            }
        }
    });
}

// Colours the rays of each view, first fit, by the pixels that they really touch. Each pixel keeps a bit for each
// wave of the current round; rays that find all sixteen taken wait for the next round.
template <int D, class Real> void launch(const FindWaves<Real>& a, int threads) {
    constexpr int ROUND = 16, MISSES = -1, WAITING = -2;
    int widest = 0;
    for (long long view = a.first; view < a.last; ++view)
        widest = greater(widest, a.view_starts[view + 1] - a.view_starts[view]);
    const RowLists<Real> lists(threads, a.rows);
    const Scratch<unsigned short> taken(threads, a.layout.pixels);
    const Scratch<int> wave_of(threads, widest), cursors(threads, widest);
    in_parallel(threads, a.first, a.last, 1, [&](int thread, long long view, long long) {
        const int start = a.view_starts[view], count = a.view_starts[view + 1] - start;
        int* wave = wave_of[thread];
        int* sizes = a.wave_sizes + start;
        int* cursor = cursors[thread];
        unsigned short* mask = taken[thread];
        for (int i = 0; i < count; ++i) {
            wave[i] = WAITING;
            sizes[i] = 0;
            a.order[start + i] = MISSES;
        }
        for (int base = 0, waiting = count; waiting; base += ROUND) {
            __builtin_memset(mask, 0, a.layout.pixels * sizeof *mask);
            for (int i = 0; i < count; ++i) {
                if (wave[i] != WAITING) continue;
                const SparseRow<Real> entries = lists.of(a.rows, a.layout, start + i, thread);
                unsigned used = 0;
                NKM_UNROLL_4 for (int k = 0; k < entries.count; ++k) used |= mask[entries.pixels[k]];
                const int free = __builtin_ctz(~used);
                if (free == ROUND) continue;
                NKM_UNROLL_4 for (int k = 0; k < entries.count; ++k) mask[entries.pixels[k]] |= 1 << free;
                a.entry_counts[start + i] = entries.count;
                a.squared_norms[start + i] = entries.squared_norm;
                wave[i] = entries.count ? base + free : MISSES;
                if (entries.count) ++sizes[wave[i]];
                --waiting;
            }
        }
        int next = start;
        for (int w = 0; w < count; ++w) {
            cursor[w] = next;
            next += sizes[w];
        }
        for (int i = 0; i < count; ++i) {
            if (wave[i] < 0) continue;
            a.order[cursor[wave[i]]] = start + i;
            ++cursor[wave[i]];
        }
    });
}

template <int D, class Real> void launch(const ListEntries<Real>& a, int threads) {
    const RowLists<Real> lists(threads, a.rows);
    in_parallel(threads, a.first, a.last, 256, [&](int thread, long long ray, long long end) {
        for (; ray < end; ++ray) {
            const SparseRow<Real> entries = lists.of(a.rows, a.layout, int(ray), thread);
            const long long start = a.starts[ray], count = lesser((long long)entries.count, a.starts[ray + 1] - start);
            for (int k = 0; k < count; ++k) {
                a.pixels[start + k] = entries.pixels[k];
                a.lengths[start + k] = entries.lengths[k];
            }
        }
    });
}

NKM_END
