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
template <class Entry> NKM_FN Entry& record_at(Entry* table, int offset) {
    return *reinterpret_cast<Entry*>(reinterpret_cast<size_t>(table) + unsigned(offset));
}

#if defined(__AVX512F__)
#define NKM_FLOATS(operation) _mm512_##operation##_ps
NKM_FN Floats quarters(const Record<float>* table, const int* at) {
    const Floats low = _mm512_insertf32x4(_mm512_castps128_ps512(record_at(table, at[0])), record_at(table, at[4]), 1);
    return _mm512_insertf32x4(_mm512_insertf32x4(low, record_at(table, at[8]), 2), record_at(table, at[12]), 3);
}
NKM_FN void add_quarters(Record<float>* table, const int* at, Floats records) {
    record_at(table, at[0]) += _mm512_castps512_ps128(records);
    record_at(table, at[4]) += _mm512_extractf32x4_ps(records, 1);
    record_at(table, at[8]) += _mm512_extractf32x4_ps(records, 2);
    record_at(table, at[12]) += _mm512_extractf32x4_ps(records, 3);
}
#elif defined(__AVX2__)
#define NKM_FLOATS(operation) _mm256_##operation##_ps
NKM_FN Floats quarters(const Record<float>* table, const int* at) {
    return _mm256_insertf128_ps(_mm256_castps128_ps256(record_at(table, at[0])), record_at(table, at[4]), 1);
}
NKM_FN void add_quarters(Record<float>* table, const int* at, Floats records) {
    record_at(table, at[0]) += _mm256_castps256_ps128(records);
    record_at(table, at[4]) += _mm256_extractf128_ps(records, 1);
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

NKM_FN void read_records(const Record<float>* table, const int* at, Floats (&fields)[4]) {
    NKM_FOR(k, 4) fields[k] = quarters(table, at + k);
    transpose(fields);
}

NKM_FN void add_records(Record<float>* table, const int* at, Floats (&fields)[4]) {
    transpose(fields);
    NKM_FOR(k, 4) add_quarters(table, at + k, fields[k]);
}
#endif

template <class V> NKM_FN void read_records(const Record<RealOf<V>>* table, const int* at, V (&fields)[4]) {
    NKM_FOR(k, 4) fields[k] = each_lane<V>([&](int lane) { return record_at(table, at[lane])[k]; });
}

template <class V> NKM_FN void add_records(Record<RealOf<V>>* table, const int* at, V (&fields)[4]) {
    NKM_FOR(lane, Lanes<V>::count) {
        record_at(table, at[lane]) +=
            Record<RealOf<V>>{fields[0][lane], fields[1][lane], fields[2][lane], fields[3][lane]};
    }
}

NKM_END
