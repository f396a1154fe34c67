// Written by `make headers` from nkm_gpu/backends/kernels/prior.py. Edit that file.
// A kernel works on its items from `first` up to `last`.
#pragma once
#include "../common/arguments.h"

namespace nkm {

// Adds what the rays just changed to the sum of all their duals, and moves along that sum. Items are image rows.
//
// pull += image - before, then center = image + share pull.
template <class Real> struct Drift {
    long long first;
    long long last;
    Layout<Real> layout;
    Real share;
    const Real* image;  // (layout.size)
    const Real* before;  // (layout.size)
    Real* pull;  // (layout.size)
    Real* center;  // (layout.size)
};

// For each image row, which is an item, the sum over its pixels of |whiten (image - earlier)|.
template <class Real> struct ImageChange {
    long long first;
    long long last;
    Layout<Real> layout;
    const Real* whiten;  // (materials, materials, layout.slices)
    const Real* image;  // (layout.size)
    const Real* earlier;  // (layout.size)
    Real* changes;  // (layout.depth, layout.height, layout.slices)
};

// Moves each pixel toward its nearest point within the limits, in the whitened metric. Items are image rows.
template <class Real> struct ProjectOnLimits {
    long long first;
    long long last;
    Layout<Real> layout;
    const Real* frames;  // (materials, materials, layout.slices)
    const Real* limits;  // (2, materials)
    Real* multipliers;  // (layout.size)
    Real* image;  // (layout.size)
};

// Clips each material to its limits, and zeroes the pixels outside the support. Items are image rows.
template <class Real> struct Confine {
    long long first;
    long long last;
    Layout<Real> layout;
    const Real* limits;  // (2, materials) or null
    const unsigned char* support;  // (layout.slices, layout.pixels) or null
    Real* image;  // (layout.size)
};

// image = center + step frame div(flux). Items are image rows.
//
// `flux` is the dual of the whitened gradient. `depth_weight` scales differences along z.
template <class Real> struct HuberPrimal {
    long long first;
    long long last;
    Layout<Real> layout;
    int axes;
    Real step;
    Real depth_weight;
    const Real* frames;  // (materials, materials, layout.slices)
    const Real* flux;  // (layout.size, axes)
    const Real* center;  // (layout.size)
    Real* image;  // (layout.size)
};

// One step of projected ascent on the flux. Items are image rows.
template <class Real> struct HuberDual {
    long long first;
    long long last;
    Layout<Real> layout;
    int axes;
    Real step;
    Real depth_weight;
    Real knee;
    const Real* whiten;  // (materials, materials, layout.slices)
    const Real* strength;  // (layout.slices)
    const Real* image;  // (layout.size)
    Real* flux;  // (layout.size, axes)
};

}  // namespace nkm
