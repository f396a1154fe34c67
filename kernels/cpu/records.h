// Tables of four numbers a record, read and added to a vector of them at a time.
//
// Hardware gathers are slow, and AVX2 has no scatter. One load or store for each record and a transposition are not.
#pragma once
#include "../common/portable.h"

NKM_BEGIN

template <class Real> using Record = Pack<Real, 4>;

// Neighbouring lanes often add to one record, and each would wait for the last. So they add to separate copies.
constexpr int RECORD_COPIES = 4;

// Records are found by their offsets in bytes, since an address cannot scale an index by their size.
template <class Entry> NKM_FN Entry& at_offset(Entry* table, unsigned offset) {
    return *(Entry*)((char*)table + offset);
}

#if defined(__AVX512F__)
NKM_FN Floats quarters(const Record<float>* table, const int* at) {
    const Floats low = _mm512_insertf32x4(_mm512_castps128_ps512(at_offset(table, at[0])), at_offset(table, at[4]), 1);
    return _mm512_insertf32x4(_mm512_insertf32x4(low, at_offset(table, at[8]), 2), at_offset(table, at[12]), 3);
}
NKM_FN void add_quarters(Record<float>* table, const int* at, Floats records) {
    at_offset(table, at[0]) += _mm512_castps512_ps128(records);
    at_offset(table, at[4]) += _mm512_extractf32x4_ps(records, 1);
    at_offset(table, at[8]) += _mm512_extractf32x4_ps(records, 2);
    at_offset(table, at[12]) += _mm512_extractf32x4_ps(records, 3);
}
#elif defined(__AVX2__)
NKM_FN Floats quarters(const Record<float>* table, const int* at) {
    return _mm256_insertf128_ps(_mm256_castps128_ps256(at_offset(table, at[0])), at_offset(table, at[4]), 1);
}
NKM_FN void add_quarters(Record<float>* table, const int* at, Floats records) {
    at_offset(table, at[0]) += _mm256_castps256_ps128(records);
    at_offset(table, at[4]) += _mm256_extractf128_ps(records, 1);
}
#endif

#ifdef NKM_FLOATS
// Within each group of four lanes.
NKM_FN void transpose(Floats (&x)[4]) {
    const Floats low_01 = NKM_FLOATS(unpacklo)(x[0], x[1]), high_01 = NKM_FLOATS(unpackhi)(x[0], x[1]);
    const Floats low_23 = NKM_FLOATS(unpacklo)(x[2], x[3]), high_23 = NKM_FLOATS(unpackhi)(x[2], x[3]);
    x[0] = NKM_FLOATS(shuffle)(low_01, low_23, 0x44);
    x[1] = NKM_FLOATS(shuffle)(low_01, low_23, 0xee);
    x[2] = NKM_FLOATS(shuffle)(high_01, high_23, 0x44);
    x[3] = NKM_FLOATS(shuffle)(high_01, high_23, 0xee);
}

NKM_FN void add_records(Record<float>* table, const int* at, Floats (&fields)[4]) {
    transpose(fields);
    NKM_FOR(k, 4) add_quarters(table + k, at + k, fields[k]);
}
#endif

// Sums of the two lines that each record (a, b, c, d) stands for: a + place c, and b + place d.
template <class V> struct RecordSums {
    V sums[2] = {};

    NKM_FN void add(const Record<RealOf<V>>* table, const int* at, V place) {
        NKM_FOR(n, 2) {
            sums[n] += each_lane<V>([&](int lane) { return at_offset(table, at[lane])[n]; })
                       + place * each_lane<V>([&](int lane) { return at_offset(table, at[lane])[2 + n]; });
        }
    }
    NKM_FN void finish(RealOf<V>* first, RealOf<V>* second) { store(first, sums[0]), store(second, sums[1]); }
};

#ifdef NKM_FLOATS
// The records are summed as they lie, and transposed once.
template <> struct RecordSums<Floats> {
    Floats sums[4] = {};

    NKM_FN void add(const Record<float>* table, const int* at, Floats place) {
        const Floats one = splat<Floats>(1);
        sums[0] += NKM_FLOATS(shuffle)(one, place, 0x00) * quarters(table, at);
        sums[1] += NKM_FLOATS(shuffle)(one, place, 0x50) * quarters(table, at + 1);
        sums[2] += NKM_FLOATS(shuffle)(one, place, 0xa0) * quarters(table, at + 2);
        sums[3] += NKM_FLOATS(shuffle)(one, place, 0xf0) * quarters(table, at + 3);
    }
    NKM_FN void finish(float* first, float* second) {
        transpose(sums);
        store(first, sums[0] + sums[2]), store(second, sums[1] + sums[3]);
    }
};
#endif

template <class V> NKM_FN void add_records(Record<RealOf<V>>* table, const int* at, V (&fields)[4]) {
    NKM_FOR(lane, Lanes<V>::count) {
        at_offset(table + lane % RECORD_COPIES, at[lane]) +=
            Record<RealOf<V>>{fields[0][lane], fields[1][lane], fields[2][lane], fields[3][lane]};
    }
}

NKM_END
