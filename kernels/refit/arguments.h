// Written by `make headers` from nkm_gpu/backends/kernels/refit.py. Edit that file.
// A kernel works on its items from `first` up to `last`.
#pragma once
#include "../common/arguments.h"

namespace nkm {

// target = kept target + matrix source, in each pixel. The two may be one array.
template <class Real> struct Mix {
    long long first;
    long long last;
    Lattice<Real> lattice;
    Real kept;
    const Real* matrix;  // (materials, materials, lattice.slices)
    const Real* source;  // (lattice.size)
    Real* target;  // (lattice.size)
};

// target = kept target + source * taps, along the lattice's outer, middle or inner `axis`: 0, 1 or 2.
template <class Real> struct Convolve {
    long long first;
    long long last;
    Lattice<Real> lattice;
    int axis;
    int reach;
    Real kept;
    const Real* taps;  // (width)
    const Real* source;  // (lattice.size)
    Real* target;  // (lattice.size)
};

// Solves each pixel's `curvature`, an image for each of its columns, for the ramp-filtered gradient in `fields`.
//
// The answer replaces that, but for its first entry, which becomes the guide: `guide_row` . image, and no less than
// `least_guide`. A pixel's curvature is taken to be at least `ridge` in every direction. The step fades where the
// guide's range over the neighbours at `offsets` is over `sharp_edge` times its noise.
template <class Real> struct NewtonStep {
    long long first;
    long long last;
    Lattice<Real> lattice;
    Real ridge;
    Real least_guide;
    Real sharp_edge;
    int neighbours;
    const int* offsets;  // (neighbours, 3)
    const Real* guide_row;  // (materials, lattice.slices)
    int background;
    const Real* curvature;  // (materials, lattice.size)
    const Real* image;  // (lattice.size)
    Real* fields;  // (lattice.size)
};

// About each pixel, fits a line to each field against the guide, and adds its value at that pixel to `fitted`.
//
// `offsets` along the three axes and their `weights` make the window. Differences in the guide are multiplied by the
// root of the first `curvature`, and neighbours count less where that is over `similar`. `ridge` holds the slopes back.
template <class Real> struct GuidedFit {
    long long first;
    long long last;
    Lattice<Real> lattice;
    int neighbours;
    Real similar;
    Real ridge;
    const int* offsets;  // (neighbours, 3)
    const Real* weights;  // (neighbours)
    const Real* curvature;  // (lattice.size)
    const Real* fields;  // (lattice.size)
    Real* fitted;  // (lattice.size)
};

}  // namespace nkm
