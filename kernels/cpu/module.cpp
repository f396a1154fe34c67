// The extension module: picks an instruction set that this CPU has, and runs a kernel without the GIL.
// It has two functions, so it uses Python's own C API: a binding library would take longer to compile than the rest.
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdexcept>
#include <string>
#include <vector>
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

#include "../common/arguments.h"
#include "helpers.h"
#include "request.h"

// Each target is every room's .cpp file, compiled in both precisions.
#define NKM_DECLARE_TARGET(target)                                                                                  \
    namespace target {                                                                                              \
    bool run_per_ray(float, const Request&), run_per_ray(double, const Request&);                                   \
    bool run_projection(float, const Request&), run_projection(double, const Request&);                             \
    bool run_row_action(float, const Request&), run_row_action(double, const Request&);                             \
    bool run_image(float, const Request&), run_image(double, const Request&);                                       \
    bool run_footprint(float, const Request&), run_footprint(double, const Request&);                               \
    bool run_measurement(float, const Request&), run_measurement(double, const Request&);                           \
    template <class Real> bool run(const Request& request) {                                                        \
        return run_per_ray(Real(), request) || run_projection(Real(), request) || run_row_action(Real(), request)   \
               || run_image(Real(), request) || run_footprint(Real(), request) || run_measurement(Real(), request); \
    }                                                                                                               \
    }

namespace nkm {

NKM_DECLARE_TARGET(many);
NKM_DECLARE_TARGET(generic);
NKM_DECLARE_TARGET(avx2);
NKM_DECLARE_TARGET(avx512);

// Far tails of spectra underflow, and subnormal numbers are slow. CuPy's kernels flush them too.
struct FlushToZero {
#if defined(__x86_64__)
    unsigned saved = _mm_getcsr();
    FlushToZero() { _mm_setcsr(saved | 0x8040); }
    ~FlushToZero() { _mm_setcsr(saved); }
#endif
};

void run_on_threads(int threads, void (*work)(void*, int), void* context) {
    thread_local Helpers helpers;
    // No work starts before every thread exists, or a missing one would hang the rest at a barrier.
    try {
        if (threads > 1) helpers.ensure(threads - 1);
    } catch (const std::exception&) {
        throw std::runtime_error("Could not start " + std::to_string(threads) + " threads; ask for fewer.");
    }
    const auto member = [&](int thread) {
        [[maybe_unused]] FlushToZero flush;
        work(context, thread);
    };
    for (int thread = 1; thread < threads; ++thread) helpers[thread - 1].start([&member, thread] { member(thread); });
    member(0);
    for (int thread = 1; thread < threads; ++thread) helpers[thread - 1].finish();
}

[[noreturn]] void out_of_memory() { throw std::bad_alloc(); }

struct Target {
    const char* name;
    int vector_bytes;
    bool usable;
    bool (*run_float)(const Request&);
    bool (*run_double)(const Request&);

    bool run(bool single, const Request& request) const { return single ? run_float(request) : run_double(request); }
};

#if defined(__x86_64__)
bool has_avx2() {
    __builtin_cpu_init();
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi2");
}

bool has_avx512() {
    return has_avx2() && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")
           && __builtin_cpu_supports("avx512bw");
}
#endif

// Best first.
std::vector<Target> compiled_targets() {
    std::vector<Target> targets;
#ifdef NKM_WITH_avx512
    targets.push_back({"avx512", 64, has_avx512(), avx512::run<float>, avx512::run<double>});
#endif
#ifdef NKM_WITH_avx2
    targets.push_back({"avx2", 32, has_avx2(), avx2::run<float>, avx2::run<double>});
#endif
#ifdef NKM_WITH_generic
    targets.push_back({"generic", 16, true, generic::run<float>, generic::run<double>});
#endif
    return targets;
}

const std::vector<Target> targets = compiled_targets();
const Target many_materials = {"many", 16, true, many::run<float>, many::run<double>};

// Each compiled instruction set with the bytes of its vectors, or with 0 if this CPU lacks it.
PyObject* instruction_sets(PyObject*, PyObject*) {
    PyObject* sets = PyDict_New();
    for (const Target& target : targets) {
        PyObject* bytes = sets ? PyLong_FromLong(target.usable ? target.vector_bytes : 0) : nullptr;
        if (!bytes || PyDict_SetItemString(sets, target.name, bytes)) Py_CLEAR(sets);
        Py_XDECREF(bytes);
    }
    return sets;
}

void run_on(const std::string& instruction_set, bool single, const Request& request) {
    for (const Target& target : targets) {
        if (instruction_set != target.name || !target.usable || request.threads < 1) continue;
        if ((request.materials > TUNED_MATERIALS ? many_materials : target).run(single, request)) return;
    }
    throw std::runtime_error(std::string(request.kernel) + " does not match its compiled kernel; reinstall nkm-gpu.");
}

struct WithoutGil {
    PyThreadState* state = PyEval_SaveThread();
    ~WithoutGil() { PyEval_RestoreThread(state); }
};

// run(instruction_set, kernel, single, materials, arguments, threads)
PyObject* run(PyObject*, PyObject* given) {
    const char* instruction_set;
    int single;
    Py_ssize_t size;
    Request request;
    if (!PyArg_ParseTuple(given, "sspiy#i", &instruction_set, &request.kernel, &single, &request.materials,
                          &request.arguments, &size, &request.threads)) {
        return nullptr;
    }
    request.size = size;
    try {
        const WithoutGil released;
        run_on(instruction_set, single, request);
    } catch (const std::bad_alloc&) {
        return PyErr_NoMemory();
    } catch (const std::exception& error) {
        PyErr_SetString(PyExc_RuntimeError, error.what());
        return nullptr;
    }
    Py_RETURN_NONE;
}

PyMethodDef functions[] = {{"instruction_sets", instruction_sets, METH_NOARGS}, {"run", run, METH_VARARGS}, {}};
PyModuleDef module = {PyModuleDef_HEAD_INIT, "_native", nullptr, -1, functions};

}  // namespace nkm

PyMODINIT_FUNC PyInit__native() { return PyModule_Create(&nkm::module); }
