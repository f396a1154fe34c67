// Every CPU kernel by name. Compiled once for each instruction set (NKM_TARGET) and precision (NKM_REAL).
// Unrolling for many materials takes minutes to compile, so only the generic build, NKM_COMPACT, has over four.
#define NKM_SIMD
#include "../fbp.h"
#include "../prior.h"
#include "../statistics.h"
#include "planning.h"
#include "rays.h"
#include "rows.h"

NKM_BEGIN
namespace {

using Real = NKM_REAL;
using V = Simd<Real>;
#ifdef NKM_COMPACT
constexpr int MOST_MATERIALS = ANY_MATERIALS;
#else
constexpr int MOST_MATERIALS = TUNED_MATERIALS;
#endif

template <class T, int D, class Arguments> void each_item(const Arguments& shared, int threads, long long grain) {
    in_parallel(threads, shared.first, shared.last, grain, [&](int, long long item, long long end) {
        const Arguments a = shared;
        for (; item < end; ++item) run_item<T, D>(a, item, Solo{});
    });
}

template <int D, class Arguments> auto launch(const Arguments& a, int threads) -> decltype(void(a.layout)) {
    const long long grain = 1 + 16384 / (a.layout.width * a.layout.lanes);
    if (a.layout.lanes == 1) each_item<Real, D>(a, threads, grain);
    else each_item<V, D>(a, threads, grain);
}

template <int D> void launch(const Reduce<Real>& a, int threads) {
    if (a.slices % Lanes<V>::count) each_item<Real, 1>(a, threads, 32);
    else each_item<V, 1>(a, threads, 4);
}

template <int D> void launch(const Weigh<Real>& a, int threads) { each_item<Real, 1>(a, threads, 8); }
template <int D> void launch(const RampFilter<Real>& a, int threads) { each_item<V, 1>(a, threads, 8); }
template <int D> void launch(const Smear<Real>& a, int threads) { each_item<V, 1>(a, threads, 1); }

template <template <class> class Arguments, int D> bool dispatch(const void* bytes, size_t size, int materials, int threads) {
    if constexpr (D > 1) {
        if (materials != D) return dispatch<Arguments, D - 1>(bytes, size, materials, threads);
    }
    Arguments<Real> a;
    if (size != sizeof a) return false;
    __builtin_memcpy(&a, bytes, size);
    launch<D>(a, threads);
    return true;
}

}  // namespace

// False if the name, the size of the arguments or the number of materials is not one that was compiled.
bool run(Real, const char* name, const void* bytes, size_t size, int materials, int threads) {
    if (materials < 1 || materials > MOST_MATERIALS) return false;
#define NKM_KERNEL(Name, most) \
    if (!__builtin_strcmp(name, #Name)) return dispatch<Name, most>(bytes, size, materials, threads);
    NKM_KERNEL(RowAction, MOST_MATERIALS)
    NKM_KERNEL(PriorPrimal, MOST_MATERIALS)
    NKM_KERNEL(PriorDual, MOST_MATERIALS)
    NKM_KERNEL(PriorTerms, MOST_MATERIALS)
    NKM_KERNEL(Blend, MOST_MATERIALS)
    NKM_KERNEL(Evaluate, MOST_MATERIALS)
    NKM_KERNEL(Decompose, MOST_MATERIALS)
    NKM_KERNEL(ResidualRule, MOST_MATERIALS)
    NKM_KERNEL(FittedInverse, 1)
    NKM_KERNEL(Reduce, 1)
    NKM_KERNEL(Weigh, 1)
    NKM_KERNEL(RampFilter, 1)
    NKM_KERNEL(Smear, 1)
    NKM_KERNEL(AimRays, 1)
    NKM_KERNEL(FindWaves, 1)
    NKM_KERNEL(ListTaps, 1)
    return false;
}

NKM_END
