// Baselines in bare C, compiled for this very machine.
#include <stddef.h>

// Bilinear look-up in a size x size table of material pairs over [0, top0] x [0, top1]. Clamps, as such tables do.
void look_up(const float* table, int size, float top0, float top1, const float* data, float* paths, ptrdiff_t rays) {
    const float scale0 = (size - 1) / top0, scale1 = (size - 1) / top1, most = size - 1.001f;
    for (ptrdiff_t ray = 0; ray < rays; ++ray) {
        float x = data[ray] * scale0, y = data[rays + ray] * scale1;
        x = x < 0 ? 0 : x > most ? most : x;
        y = y < 0 ? 0 : y > most ? most : y;
        const int i = (int)x, j = (int)y;
        const float u = x - i, v = y - j, *near = table + 2 * (i * size + j), *far = near + 2 * size;
        for (int d = 0; d < 2; ++d) {
            const float low = near[d] + v * (near[2 + d] - near[d]), high = far[d] + v * (far[2 + d] - far[d]);
            paths[d * rays + ray] = low + u * (high - low);
        }
    }
}

// Vectors wider than the registers would be kept in memory. A round is 8 lanes, in as many turns as that takes.
#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
typedef double Wide __attribute__((vector_size(8 * LANES)));

// 8 x 12 x rounds independent float64 multiply-adds: the arithmetic limit of one core.
double multiply_add(long rounds, double seed) {
    Wide sums[12], total = {0};
    for (int k = 0; k < 12; ++k) sums[k] = total + seed * k;
    for (long round = 0; round < rounds * 8 / LANES; ++round) {
#pragma GCC unroll 12
        for (int k = 0; k < 12; ++k) sums[k] = sums[k] * seed + seed;
    }
    for (int k = 0; k < 12; ++k) total += sums[k];
    double sum = 0;
    for (int lane = 0; lane < LANES; ++lane) sum += total[lane];
    return sum;
}

typedef double Pair __attribute__((vector_size(16)));

// A row's memory traffic and nothing else: reads, then updates, `count` listed pixels, shifted along each round.
double touch(Pair* image, const int* pixels, int count, int shifts, long rounds) {
    Pair sums[4] = {{0}};
    for (long round = 0; round < rounds; ++round) {
        Pair* start = image + round * 2 % shifts;
        for (int k = 0; k + 4 <= count; k += 4) {
#pragma GCC unroll 4
            for (int way = 0; way < 4; ++way) sums[way] += start[pixels[k + way]];
        }
        const Pair step = (sums[0] + sums[1] + sums[2] + sums[3]) * 0.0;
#pragma GCC unroll 4
        for (int k = 0; k < count; ++k) start[pixels[k]] += step;
    }
    return sums[0][0];
}
