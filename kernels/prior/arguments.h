// Written by `make headers` from nkm_gpu/backends/kernels/prior.py. Edit that file.
// A kernel works on its items from `first` up to `last`.
#pragma once
#include "../common/arguments.h"

namespace nkm {

// Adds what the rays just changed to the sum of all their duals, and moves along that sum. Items are lines.
//
// `proximal_input` comes in as the image before the rays, and goes out as image + share summed_duals.
template <class Real> struct FollowDuals {
    long long first;
    long long last;
    Lattice<Real> lattice;
    Real share;
    const Real* image;  // (lattice.size)
    Real* summed_duals;  // (lattice.size)
    Real* proximal_input;  // (lattice.size)
};

// Sums the change since `earlier` over `lines`, every `skip`-th of the box, and keeps it for the next time.
//
// Pixels count if they are in the `box`, with the `outside_weight` unless `attenuations` . values is between
// `lightest` and `densest`. The `sums` are of each squared entry of `to_distance` `whiten` change, of the weights, and
// of the products of the whitened change and the earlier one: with each other, and each with itself. A change is first
// shortened until no entry of its distance is over `most_counted`.
template <class Real> struct ImageChange {
    long long first;
    long long last;
    Lattice<Real> lattice;
    int lines;
    int skip;
    Real most_counted;
    Real outside_weight;
    Real densest;
    const Real* lightest;  // (lattice.slices)
    const Real* attenuations;  // (materials)
    const int* box;  // (2, 3)
    const Real* whiten;  // (materials, materials, lattice.slices)
    const Real* to_distance;  // (materials, materials, lattice.slices)
    const Real* image;  // (lattice.size)
    Real* earlier;  // (items, materials, padded_line)
    Real* earlier_change;  // (items, materials, padded_line)
    Real* sums;  // (items, sum_count, lattice.slices_in_line)
};

// Moves each pixel toward its nearest point within the limits, in the whitened metric. Items are lines.
template <class Real> struct ProjectOnLimits {
    long long first;
    long long last;
    Lattice<Real> lattice;
    const Real* unwhiten;  // (materials, materials, lattice.slices)
    const Real* limits;  // (2, materials)
    Real* multipliers;  // (lattice.size)
    Real* image;  // (lattice.size)
};

// Clips each material to its limits, and zeroes the pixels outside the support. Items are lines.
template <class Real> struct Confine {
    long long first;
    long long last;
    Lattice<Real> lattice;
    const Real* limits;  // (2, materials) or null
    const Real* support;  // (lattice.size) or null
    Real* image;  // (lattice.size)
};

// The dual of the whitened gradient along each axis that has one, and the weight of differences along it.
template <class Real> struct Flux {
    long long size;
    Real outer_weight;
    Real middle_weight;
    Real inner_weight;
    Real* outer;  // (size)
    Real* middle;  // (size) or null
    Real* inner;  // (size) or null
};

// image = center + step unwhiten div(flux). Items are lines.
template <class Real> struct HuberPrimal {
    long long first;
    long long last;
    Lattice<Real> lattice;
    const Real* steps;  // (lattice.slices)
    Flux<Real> flux;
    const Real* unwhiten;  // (materials, materials, lattice.slices)
    const Real* center;  // (lattice.size)
    Real* image;  // (lattice.size)
};

// One step of projected ascent on the flux. Items are lines.
//
// The penalty is `strength` times the joint gradient's length, plus `extra` times that of all its rows but the first.
// The latter levels off past a length of `edge`. The rate of the ascent is `ascent` / (step |grad|^2).
template <class Real> struct HuberDual {
    long long first;
    long long last;
    Lattice<Real> lattice;
    Real ascent;
    const Real* steps;  // (lattice.slices)
    Real knee;
    Real strength;
    Real extra;
    Real edge;
    Flux<Real> flux;
    const Real* whiten;  // (materials, materials, lattice.slices)
    const Real* image;  // (lattice.size)
};

// Levels the overshoots beside jumps along one axis, by moving the `background` material across each jump.
//
// The lattice has one place on that axis, from which `length` pixels are walked at `stride`. Items are its lines.
// `shares` are the materials' attenuations over the background's.
template <class Real> struct TrimOvershoots {
    long long first;
    long long last;
    Lattice<Real> lattice;
    int length;
    long long stride;
    int background;
    Real largest;
    Real fading;
    const Real* shares;  // (materials)
    Real* image;  // (lattice.size)
};

}  // namespace nkm
