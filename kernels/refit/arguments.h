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

// target = source * taps, along the lattice's outer, middle or inner `axis`: 0, 1 or 2.
//
// The taps lie `spacing` pixels apart.
template <class Real> struct Convolve {
    long long first;
    long long last;
    Lattice<Real> lattice;
    int axis;
    int reach;
    int spacing;
    const Real* taps;  // (width)
    const Real* source;  // (lattice.size)
    Real* target;  // (lattice.size)
};

// Solves each pixel's curvature, with `ridge` added, for the ramp-filtered descent in `fields`, in place.
//
// The step fades where the guide's range over the neighbours is over `sharp_edge` times its noise.
template <class Real> struct NewtonStep {
    long long first;
    long long last;
    Lattice<Real> lattice;
    int neighbours;
    const int* offsets;  // (neighbours, 3)
    const int* reaches;  // (3)
    const long long* distances;  // (neighbours)
    const Real* guide_row;  // (materials, lattice.slices)
    const Real* curvature;  // (materials, lattice.size)
    const Real* image;  // (lattice.size)
    Real ridge;
    Real sharp_edge;
    Real* fields;  // (lattice.size)
};

// About each pixel, fits a line to each field against the guide, and sets `fitted` to its value at that pixel.
//
// The guide is no less than for `least_guide` of the `background` material. Neighbours count by their `weights`, and
// less where their guide differs by over `similar` times its noise. `ridge` holds the slopes back. The fit
// fades out where the guide is under `air_share` of its least.
//
// If it `levels`, the mixtures that `whiten` makes of the image are fitted too, but for the first. What that would
// change them by is added, and fades where it is over `most_leveled` times their noise.
template <class Real> struct GuidedFit {
    long long first;
    long long last;
    Lattice<Real> lattice;
    int neighbours;
    const int* offsets;  // (neighbours, 3)
    const int* reaches;  // (3)
    const long long* distances;  // (neighbours)
    const Real* guide_row;  // (materials, lattice.slices)
    const Real* curvature;  // (materials, lattice.size)
    const Real* image;  // (lattice.size)
    int background;
    Real least_guide;
    Real air_share;
    Real similar;
    Real ridge;
    int levels;
    Real most_leveled;
    const Real* whiten;  // (materials, materials, lattice.slices)
    const Real* weights;  // (neighbours)
    const Real* fields;  // (lattice.size)
    Real* fitted;  // (lattice.size)
};

}  // namespace nkm
