// The traversal of a sweep on a GPU: a warp for each ray and slice. Its threads share the ray's slabs or stored
// entries, then its bins. projection/traced_pair.h says what a kernel may ask of a ray.
#include "../projection/traced_pair.h"
#include "../row_action/kaczmarz_step.h"
#include "../row_action/proximal_step.h"
#include "../row_action/residual_rule.h"
#include "teams.cuh"

using namespace nkm;

// The pixels of a thread's first slabs of a ray in a plane. They stay in registers from the projection to the update,
// which then only stores. The loops are unrolled, so that no load waits for another.
template <class Real, int D> struct KeptPixels {
    static constexpr int MOST_BYTES = 128, MOST_SLABS = 16, FITTING = MOST_BYTES / (D * sizeof(Real));
    static constexpr int SLABS = FITTING < MOST_SLABS ? FITTING : MOST_SLABS;
    Vector<Real, D> values[2 * SLABS];

    // Calls visit(value, pixel, length, wanted) for each.
    template <class Visit> NKM_FN void each(const PlaneRay<Real>& ray, int rank, Visit visit) {
        NKM_FOR(k, SLABS) {
            int side = 0;
            ray.cross(Real(ray.begin + rank + k * WARP), [&](int pixel, Real length, bool wanted) {
                visit(values[2 * k + side++], pixel, length, wanted);
            });
        }
    }
};

// A member of a warp that starts some slabs in.
struct LaterSlabs {
    static constexpr int size = WARP;
    int rank;
};

// A pixel's materials are loaded and stored together where their size allows it.
template <class Real, int D> struct alignas(D == 2 || D == 4 ? (D * sizeof(Real) < 16 ? 8 : 16) : sizeof(Real)) Pixel {
    Vector<Real, D> value;
};

template <class Image> constexpr bool IS_WRITTEN = true;
template <class Real> constexpr bool IS_WRITTEN<const Real*> = false;

template <class Real, int D, bool UPDATES> struct WarpRay {
    using Value = Real;
    static constexpr int materials = D;
    const Sweep<Real>& sweep;
    Warp warp;
    int slice, index;
    SplitBins<Real, Warp> bins = {warp};
    Real norm = 0;
    KeptPixels<Real, D> kept = {};
    bool has_kept = false;

    NKM_FN long long slot(int per_ray) const { return (long long)index * per_ray * sweep.layout.slices + slice; }
    NKM_FN Real read(const Real* array) const { return array[slot(1)]; }
    NKM_FN Vector<Real, D> read_vector(const Real* array) const {
        return load_vector<Real, D>(array + slot(D), sweep.layout.slices);
    }
    NKM_FN Matrix<Real, D> read_matrix(const Real* array) const {
        return load_matrix<Real, D>(array + slot(D * D), sweep.layout.slices);
    }
    // Every thread has read the ray's entries before one of them overwrites any.
    NKM_FN void write(Real* array, Real value) const {
        warp.sync();
        if (warp.rank == 0) array[slot(1)] = value;
    }
    NKM_FN void write(Real* array, const Vector<Real, D>& value) const {
        warp.sync();
        if (warp.rank == 0) store_vector(array + slot(D), sweep.layout.slices, value);
    }

    NKM_FN Real squared_norm() const { return norm; }
    NKM_FN LaterSlabs not_kept() const { return {warp.rank + has_kept * kept.SLABS * WARP}; }

    NKM_FN Vector<Real, D> project(const Real* image) {
        const auto* pixels = reinterpret_cast<const Pixel<Real, D>*>(image) + slice * sweep.layout.pixels;
        Vector<Real, D> paths = {};
        Real squares = 0;
        auto add = [&](const Vector<Real, D>& value, Real length) {
            paths = add_scaled(paths, length, value);
            squares += length * length;
        };
        has_kept = UPDATES && sweep.rows.kind == TRACED_2D;
        if (has_kept) {
            kept.each({sweep.rows, sweep.layout, index}, warp.rank,
                      [&](auto& value, int pixel, Real length, bool wanted) {
                          const Pixel<Real, D> loaded = pixels[wanted ? pixel : 0];
                          value = choose(wanted, loaded.value, Vector<Real, D>{});
                          add(value, wanted ? length : 0);
                      });
        }
        for_each_entry(sweep.rows, sweep.layout, index, not_kept(), [&](int pixel, Real length) {
            const Pixel<Real, D> loaded = pixels[pixel];
            add(loaded.value, length);
        });
        NKM_FOR(d, D) paths[d] = warp.sum(paths[d]);
        norm = warp.sum(squares);
        return paths;
    }

    // No two rays of a wave share a pixel, so these writes need no atomics.
    NKM_FN void backproject(Real* image, const Vector<Real, D>& change) {
        auto* pixels = reinterpret_cast<Pixel<Real, D>*>(image) + slice * sweep.layout.pixels;
        if (has_kept) {
            kept.each({sweep.rows, sweep.layout, index}, warp.rank,
                      [&](auto& value, int pixel, Real length, bool wanted) {
                          if (wanted) pixels[pixel] = {add_scaled(value, length, change)};
                      });
        }
        for_each_entry(sweep.rows, sweep.layout, index, not_kept(), [&](int pixel, Real length) {
            const Pixel<Real, D> loaded = pixels[pixel];
            pixels[pixel] = {add_scaled(loaded.value, length, change)};
        });
    }
};

// One node of a CUDA graph: wave first + node. The arguments are in device memory, so one graph serves every epoch.
template <class Real, int D, class Arguments>
__global__ void __launch_bounds__(BLOCK_THREADS, 1) each_ray(const Arguments* __restrict__ arguments, int node) {
    const Arguments& a = *arguments;
    const Sweep<Real>& sweep = a.sweep;
    const long long wave = a.first + node;
    if (wave >= a.last || (sweep.serial && warp_index() >= sweep.layout.slices)) return;
    const Warp warp;
    const int slice = int(warp_index() % sweep.layout.slices);
    const long long begin = sweep.waves[2 * wave] + warp_index() / sweep.layout.slices;
    const long long wave_end = sweep.waves[2 * wave + 1];
    const long long end = sweep.serial ? wave_end : lesser(begin + 1, wave_end);
    for (long long k = begin; k < end; ++k) {
        WarpRay<Real, D, IS_WRITTEN<decltype(a.image)>> ray = {sweep, warp, slice,
                                                               sweep.order ? sweep.order[k] : int(k)};
        visit_ray(a, ray);
        warp.sync();
    }
}

// Each step depends on the last, so one block takes them all.
template <class Real, int D>
__global__ void __launch_bounds__(RULE_THREADS, 1) residual_rule(const ResidualRule<Real> a) {
    const Block block = {shared_memory};
    ResidualStepper<Real, float, D, Block>{a, block}.run();
}
