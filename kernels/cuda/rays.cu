// The per-ray kernels: a thread for each ray. Neighbouring threads read neighbouring rays and columns.
#include "../per_ray/decompose.h"
#include "../per_ray/evaluate.h"
#include "../per_ray/fitted_inverse.h"
#include "teams.cuh"

using namespace nkm;

template <class Real, bool PER_COLUMN> struct OneRay {
    static constexpr bool per_column = PER_COLUMN;
    long long ray;
    int column;
    NKM_FN Real get(const Real* array) const { return array[ray]; }
    NKM_FN Real photons(const Real* array, long long period) const { return array[period == 1 ? 0 : ray % period]; }
    NKM_FN void put(Real* array, Real value) const { array[ray] = value; }
    NKM_FN void put_status(unsigned char* array, Real value) const { array[ray] = (unsigned char)value; }
};

// Copies the tables that every thread reads alike to shared memory. Per-column weights stay in global memory, where
// a warp's reads of them coalesce. So do tables too large to be worth the occupancy.
template <bool PER_COLUMN, class Real> NKM_FN RayTables<Real> staged(RayTables<Real> model) {
    if ((model.materials + (PER_COLUMN ? 0ll : model.channels)) * model.bins * sizeof(Real) > STAGED_BYTES)
        return model;
    Real* attenuation = reinterpret_cast<Real*>(shared_memory);
    Real* weights = attenuation + model.materials * model.bins;
    for (int i = threadIdx.x; i < model.materials * model.bins; i += BLOCK_THREADS)
        attenuation[i] = model.attenuation[i];
    model.attenuation = attenuation;
    if (!PER_COLUMN) {
        for (int i = threadIdx.x; i < model.channels * model.bins; i += BLOCK_THREADS) weights[i] = model.weights[i];
        model.weights = weights;
    }
    __syncthreads();
    return model;
}

// Asking for one block an SM lets ptxas take the registers that it needs instead of spilling.
template <class Real, int D, bool PER_COLUMN>
__global__ void __launch_bounds__(BLOCK_THREADS, 1) evaluate(const Evaluate<Real> a) {
    const RayTables<Real> model = staged<PER_COLUMN>(a.model);
    const long long ray = a.first + thread_index();
    if (ray >= a.last) return;
    evaluate_rays<Real, D>(a, model, OneRay<Real, PER_COLUMN>{ray, PER_COLUMN ? int(ray % model.columns) : 0});
}

template <class Real, int D, bool PER_COLUMN>
__global__ void __launch_bounds__(BLOCK_THREADS, 1) decompose(const Decompose<Real> a) {
    const RayTables<Real> model = staged<PER_COLUMN>(a.model);
    const long long ray = a.first + thread_index();
    if (ray >= a.last || (a.pending_only && a.status[ray] != PENDING)) return;
    const OneRay<Real, PER_COLUMN> batch = {ray, PER_COLUMN ? int(ray % model.columns) : 0};
    decompose_rays<Real, D>(a, model, batch);
}

template <class Real, int TERMS>
__global__ void __launch_bounds__(BLOCK_THREADS, 1) fitted_inverse(FittedInverse<Real> a) {
    Real* coefficients = reinterpret_cast<Real*>(shared_memory);
    for (int i = threadIdx.x; i < a.along * TERMS * 2; i += BLOCK_THREADS) coefficients[i] = a.coefficients[i];
    __syncthreads();
    a.coefficients = coefficients;
    const long long ray = a.first + thread_index();
    if (ray >= a.last) return;
    const Place<Real> place = place_in_band<Real>(a, ray);
    apply_inverse<TERMS, 1>(a, ray, &place);
}
