// The extension module: picks an instruction set that this CPU has, and runs a kernel without the GIL.
#include <nanobind/nanobind.h>
#include <nanobind/stl/string.h>

#include <atomic>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace nb = nanobind;

#define NKM_DECLARE(target) \
    namespace target { \
    bool run(float, const char*, const void*, size_t, int, int); \
    bool run(double, const char*, const void*, size_t, int, int); \
    }

namespace nkm {

NKM_DECLARE(generic)
NKM_DECLARE(avx2)
NKM_DECLARE(avx512)

// Far tails of spectra underflow, and subnormal numbers are slow. CuPy's kernels flush them too.
struct FlushToZero {
#if defined(__x86_64__)
    unsigned saved = _mm_getcsr();
    FlushToZero() { _mm_setcsr(saved | 0x8040); }
    ~FlushToZero() { _mm_setcsr(saved); }
#endif
};

void run_on_threads(int threads, void (*work)(void*, int), void* context) {
    enum { WAIT, GO, ABANDON };
    std::atomic<int> signal{WAIT};
    std::vector<std::thread> helpers;
    auto member = [&](int thread) {
        // No work starts before every thread exists, or a missing one would hang the rest at a barrier.
        while (signal == WAIT) std::this_thread::yield();
        [[maybe_unused]] FlushToZero flush;
        if (signal == GO) work(context, thread);
    };
    try {
        for (int thread = 1; thread < threads; ++thread) helpers.emplace_back(member, thread);
        signal = GO;
    } catch (const std::exception&) {
        signal = ABANDON;
    }
    member(0);
    for (std::thread& helper : helpers) helper.join();
    if (signal == ABANDON) throw std::runtime_error("Could not start " + std::to_string(threads) + " threads; ask for fewer.");
}

[[noreturn]] void out_of_memory() { throw std::bad_alloc(); }

struct Target {
    const char* name;
    int vector_bytes;
    bool (*single)(float, const char*, const void*, size_t, int, int);
    bool (*twice)(double, const char*, const void*, size_t, int, int);
};

// Best first.
std::vector<Target> supported_targets() {
    std::vector<Target> targets;
#if defined(__x86_64__)
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi2")) {
        if (__builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")) {
            targets.push_back({"avx512", 64, avx512::run, avx512::run});
        }
        targets.push_back({"avx2", 32, avx2::run, avx2::run});
    }
#endif
    targets.push_back({"generic", 16, generic::run, generic::run});
    return targets;
}

}  // namespace nkm

NB_MODULE(_native, module) {
    static const std::vector<nkm::Target> targets = nkm::supported_targets();

    module.def("instruction_sets", [] {
        nb::dict vector_bytes;
        for (const nkm::Target& target : targets) vector_bytes[target.name] = target.vector_bytes;
        return vector_bytes;
    });

    module.def("run", [](const std::string& instruction_set, const std::string& kernel, bool single, int materials,
                         nb::bytes arguments, int threads) {
        const char* bytes = arguments.c_str();
        const size_t size = arguments.size();
        nb::gil_scoped_release released;
        for (const nkm::Target& target : targets) {
            if (instruction_set != target.name || threads < 1) continue;
            if (single ? target.single(0, kernel.c_str(), bytes, size, materials, threads)
                       : target.twice(0, kernel.c_str(), bytes, size, materials, threads)) return;
        }
        throw std::runtime_error("The compiled kernel " + kernel + " does not match its header; reinstall nkm-gpu.");
    });
}
