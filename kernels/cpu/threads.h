// Sharing one kernel call among threads.
#pragma once
#include <sched.h>
#include <stdlib.h>

#include "../common/portable.h"

namespace nkm {
// Defined in module.cpp, the only unit that uses the standard library: its templates must not be compiled for an
// instruction set that the running CPU may lack.
void run_on_threads(int threads, void (*work)(void*, int), void* context);
[[noreturn]] void out_of_memory();
}  // namespace nkm

NKM_BEGIN

template <class Work> void on_threads(int threads, Work work) {
    run_on_threads(threads, [](void* context, int thread) { (*static_cast<Work*>(context))(thread); }, &work);
}

// Hands out runs of `grain` items on demand: work(thread, begin, end).
template <class Work> void in_parallel(int threads, long long first, long long last, long long grain, Work work) {
    long long next = first;
    on_threads(int(lesser((long long)threads, (last - first + grain - 1) / grain)), [&](int thread) {
        while (true) {
            const long long begin = __atomic_fetch_add(&next, grain, __ATOMIC_RELAXED);
            if (begin >= last) return;
            work(thread, begin, lesser(begin + grain, last));
        }
    });
}

// Waves last microseconds, so this spins; it yields in case there are more threads than cores.
struct Barrier {
    alignas(64) long long arrived = 0;

    void wait(long long expected) {
        __atomic_add_fetch(&arrived, 1, __ATOMIC_RELEASE);
        for (int spins = 0; __atomic_load_n(&arrived, __ATOMIC_ACQUIRE) < expected; ++spins) {
            if (spins > 10000) sched_yield();
        }
    }
};

// Zeroed working memory with a separate part for each thread.
template <class Element> struct Scratch {
    long long stride;
    void* allocated;
    Element* memory;

    Scratch(int threads, long long size) : stride((size + 127) / 64 * 64) {
        allocated = calloc(threads * stride + 64, sizeof(Element));
        if (!allocated) out_of_memory();
        // Aligned to a cache line.
        memory = reinterpret_cast<Element*>((reinterpret_cast<size_t>(allocated) + 63) / 64 * 64);
    }
    Scratch(const Scratch&) = delete;
    ~Scratch() { free(allocated); }
    Element* operator[](int thread) const { return memory + thread * stride; }
};

NKM_END
