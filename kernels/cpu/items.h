// Kernels whose items are independent. Include this after the headers that define their run_item.
#pragma once
#include "dispatch.h"

NKM_BEGIN

// Runs a kernel's run_item over its items, `grain` of them to a task.
template <class T, int D, class Arguments> void each_item(const Arguments& shared, int threads, long long grain) {
    in_parallel(threads, shared.first, shared.last, grain, [&](int, long long item, long long end) {
        // A private copy lets the compiler keep the fields in registers.
        const Arguments a = shared;
        for (; item < end; ++item) run_item<T, D>(a, item, OneThread{});
    });
}

NKM_END
