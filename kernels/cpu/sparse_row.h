// A ray's pixels and lengths as a list, and the projection and back-projection along it.
#pragma once
#include "../common/small_matrix.h"
#include "../projection/tracer.h"
#include "threads.h"

#define NKM_UNROLL_4 _Pragma("GCC unroll 4")

NKM_BEGIN

template <class Real> struct SparseRow {
    const int* pixels;
    const Real* lengths;
    int count;
    Real squared_norm;
};

// Room for each thread's traced row. A stored row is used where it lies.
template <class Real> struct RowLists {
    using V = Simd<Real>;
    Scratch<int> pixels;
    Scratch<Real> lengths;

    RowLists(int threads, const Rows<Real>& rows)
        : pixels(threads, rows.longest + WIDEST), lengths(threads, rows.longest + WIDEST) {}

    NKM_CALLED SparseRow<Real> of(const Rows<Real>& rows, const Layout<Real>& grid, int ray, int thread) const {
        V squares = {};
        if (rows.kind == SPARSE) {
            SparseRow<Real> entries = {rows.pixels + rows.starts[ray], rows.lengths + rows.starts[ray],
                                       int(rows.starts[ray + 1] - rows.starts[ray]), 0};
            int k = 0;
            for (; k + Lanes<V>::count <= entries.count; k += Lanes<V>::count) {
                squares += load<V>(entries.lengths + k) * load<V>(entries.lengths + k);
            }
            entries.squared_norm = Lanes<V>::sum(squares);
            for (; k < entries.count; ++k) entries.squared_norm += entries.lengths[k] * entries.lengths[k];
            return entries;
        }
        int* const to_pixels = pixels[thread];
        Real* const to_lengths = lengths[thread];
        long long count = 0;
        trace<V>(rows, grid, ray, OneThread{}, [&](Indices<V> pixel, V length, auto wanted) {
            const unsigned bits = lane_bits(wanted);
            const Indices<V> packed = compress(pixel, bits);
            __builtin_memcpy(to_pixels + count, &packed, sizeof packed);
            store(to_lengths + count, compress(length, bits));
            count += __builtin_popcount(bits);
            squares = wanted ? squares + length * length : squares;
        });
        return {to_pixels, to_lengths, int(count), Lanes<V>::sum(squares)};
    }
};

// A pixel's materials as few registers as possible: one short vector for one slice, a full one each for a stack.
template <class T, int D> struct Pixel {
    using Real = RealOf<T>;
    static constexpr int lanes = Lanes<T>::count;
    static constexpr int width = lanes > 1 ? lanes : D == 2 || D == 4 ? D : 1, parts = D * lanes / width;
    typedef Real Part __attribute__((vector_size(width * sizeof(Real)), aligned(sizeof(Real))));

    static NKM_CALLED Vector<T, D> project(const Real* image, const SparseRow<Real>& entries) {
        // Independent sums hide the latency of the additions.
        constexpr int ways = parts <= 2 ? 4 : 2;
        Part sums[ways][parts] = {};
        auto add = [&](Part* sum, int k) {
            const Part* pixel = (const Part*)image + (unsigned long long)(unsigned)entries.pixels[k] * parts;
            NKM_FOR(part, parts) sum[part] += entries.lengths[k] * pixel[part];
        };
        int k = 0;
        for (; k + ways <= entries.count; k += ways) NKM_FOR(way, ways) add(sums[way], k + way);
        for (; k < entries.count; ++k) add(sums[0], k);
        NKM_FOR(way, ways - 1)
            NKM_FOR(part, parts) sums[0][part] += sums[way + 1][part];
        return bits_as<Vector<T, D>>(sums[0]);
    }

    static NKM_CALLED void backproject(Real* image, const SparseRow<Real>& entries, const Vector<T, D>& change) {
        Part step[parts];
        __builtin_memcpy(step, &change, sizeof step);
        const SparseRow<Real> row = entries;
        NKM_UNROLL_4 for (int k = 0; k < row.count; ++k) {
            Part* pixel = (Part*)image + (unsigned long long)(unsigned)row.pixels[k] * parts;
            const Real length = row.lengths[k];
            NKM_FOR(part, parts) pixel[part] += length * step[part];
        }
    }
};

NKM_END
