// Written by `make headers` from nkm_gpu/backends/kernels/common.py. Edit that file.
// A kernel works on its items from `first` up to `last`.
#pragma once

namespace nkm {

// WIDEST is the most lanes in a SIMD vector, CHUNK the rays in one partial sum, STATISTICS the sums of `Reduce`,
// and STAGED_BYTES the most that a GPU block copies to its shared memory.
enum Size {
    WIDEST = 16,
    CHUNK = 2048,
    STATISTICS = 2,
    STAGED_BYTES = 16384,
};

// Unrolled code for many materials takes minutes to compile, so on a CPU only the first few are tuned.
enum MostMaterials {
    TUNED_MATERIALS = 4,
    ANY_MATERIALS = 8,
};

// Images are (slices / lanes, depth, height, pitch, materials, lanes); per-ray arrays are (rays, ..., slices).
template <class Real> struct Layout {
    int slices;
    int lanes;
    int materials;
    int depth;
    int height;
    int width;
    int pitch;
    long long pixels;
};

// Any layout of images, as lines along its inner axis. Strides are in elements.
//
// Each of the `groups` holds a separate image, or with `inner_is_slices`, one at each place along the inner axis.
// Lines with a stride of 1 are padded to whole SIMD vectors.
//
// `occupied` is each line's first and end place. Outside them images are zero, and kernels neither look nor write.
// Each slice of a stack also has its own first and end along the middle axis, `occupied_in_slices`.
template <class Real> struct Lattice {
    int materials;
    int groups;
    int outer;
    int middle;
    int inner;
    int inner_is_slices;
    int inner_stride;
    int material_stride;
    long long middle_stride;
    long long outer_stride;
    long long group_stride;
    const int* occupied;  // (outer, middle, 2) or null
    const Real* occupied_in_slices;  // (outer, 2, inner) or null
};

// A row of weights for each channel or column, with the bins padded to WIDEST.
//
// `extents` are the bins that carry weight. `partners` are all channels' spectra for the same ray, this one first.
template <class Real> struct Spectra {
    int materials;
    int bins;
    int count;
    int channels;
    int rays;
    const Real* attenuation;  // (materials, bins)
    const Real* weights;  // (count, bins)
    const int* extents;  // (count, 2)
    const int* partners;  // (count, channels)
    const int* of_ray;  // (rays)
};

// Spectra for matched rays. Ray i takes column i % columns; the columns wrap round to fill the stride.
//
// `unwhiten` maps whitened steps to materials, and `typical` is the attenuation on a typical ray. `ranges` are
// how much each material's attenuation differs between the bins.
template <class Real> struct RayTables {
    int materials;
    int bins;
    int channels;
    int columns;
    int stride;
    const Real* attenuation;  // (materials, bins)
    const Real* weights;  // (channels, bins, stride)
    const Real* unwhiten;  // (materials, materials)
    const Real* typical;  // (materials)
    const Real* ranges;  // (materials)
};

// Copies the slices whose `chosen` is not zero. Items are lines.
template <class Real> struct CopySlices {
    long long first;
    long long last;
    Lattice<Real> lattice;
    const Real* chosen;  // (lattice.slices)
    const Real* source;  // (lattice.size)
    Real* target;  // (lattice.size)
};

// Sets an image to zero outside the lattice's occupied places. Items are lines.
template <class Real> struct ClearUnoccupied {
    long long first;
    long long last;
    Lattice<Real> lattice;
    Real* image;  // (lattice.size)
};

// For each slice: the sum of squares, and that of the positive values.
//
// Items are CHUNKs of the values.
template <class Real> struct Reduce {
    long long first;
    long long last;
    long long count;
    int slices;
    const Real* values;  // (count, slices)
    Real* partial_sums;  // (items, STATISTICS, slices)
};

}  // namespace nkm
