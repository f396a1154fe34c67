// From a kernel's name to its launch. Each room's .cpp file is compiled once for each instruction set (NKM_TARGET)
// and precision (NKM_REAL), and lists its kernels by the macros below.
#pragma once
#include "../common/arguments.h"
#include "request.h"
#include "threads.h"

NKM_BEGIN

// The target `many` has the numbers of materials that are too slow to compile unrolled.
#ifdef NKM_MANY_MATERIALS
constexpr int FEWEST_MATERIALS = TUNED_MATERIALS + 1, MOST_MATERIALS = ANY_MATERIALS;
#else
constexpr int FEWEST_MATERIALS = 1, MOST_MATERIALS = TUNED_MATERIALS;
#endif
// Whether images may hold several slices in the lanes of a vector.
constexpr bool INTERLEAVES_SLICES = FEWEST_MATERIALS == 1;

// Calls launch(Count<materials>, arguments). False if the size of the arguments or the number of materials is not one
// that was compiled.
template <class Arguments, int D, class Launch> bool dispatch(const Request& request, Launch launch) {
    if constexpr (D < FEWEST_MATERIALS) {
        return false;
    } else {
        if (request.materials != D) return dispatch<Arguments, D - 1>(request, launch);
        Arguments arguments;
        if (request.size != sizeof arguments) return false;
        __builtin_memcpy(&arguments, request.arguments, sizeof arguments);
        launch(Count<D>{}, arguments);
        return true;
    }
}

#define NKM_KERNEL_UP_TO(most, Name, launcher)                                                      \
    if (!__builtin_strcmp(request.kernel, #Name)) {                                                 \
        return dispatch<Name<NKM_REAL>, most>(request, [&](auto materials, const auto& arguments) { \
            launcher<decltype(materials)::value>(arguments, request.threads);                       \
        });                                                                                         \
    }
// A kernel that is compiled for each number of materials, and one that does not depend on it.
#define NKM_KERNEL(Name, launcher) NKM_KERNEL_UP_TO(MOST_MATERIALS, Name, launcher)
#define NKM_PLAIN_KERNEL(Name, launcher) NKM_KERNEL_UP_TO(1, Name, launcher)

NKM_END
