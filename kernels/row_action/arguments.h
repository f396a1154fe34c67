// Written by `make headers` from nkm_gpu/backends/kernels/row_action.py. Edit that file.
// A kernel works on its items from `first` up to `last`.
#pragma once
#include "../per_ray/arguments.h"
#include "../projection/arguments.h"

namespace nkm {

// Which of the visited rows are stepped on.
enum Selection {
    EVERY_ROW = 0,
    POSITIVE_ROWS = 1,
};

// The length and direction of Kaczmarz steps, and the rows that take them.
//
// Rows are taken to have a squared norm of at least `least_norm`. A step may be at most `obliquity` times as long as
// the orthogonal one.
template <class Real> struct StepRule {
    int materials;
    int slices;
    int selection;
    Real least_norm;
    Real obliquity;
    const Real* frames;  // (materials, materials, slices)
    const Real* relaxation;  // (slices)
};

// residuals = data - h(A image). Items are waves.
template <class Real> struct MeasureSpectral {
    long long first;
    long long last;
    Sweep<Real> sweep;
    Spectra<Real> spectra;
    const Real* data;  // (sweep.rows.rays, sweep.layout.slices)
    Real* residuals;  // (sweep.rows.rays, sweep.layout.slices)
    const Real* image;  // (sweep.layout.size)
};

// residuals = |data - A image|. Items are waves.
template <class Real> struct MeasureLinear {
    long long first;
    long long last;
    Sweep<Real> sweep;
    const Real* data;  // (sweep.rows.rays, materials, sweep.layout.slices)
    Real* residuals;  // (sweep.rows.rays, sweep.layout.slices)
    const Real* image;  // (sweep.layout.size)
};

// The paper's step on each ray, in the frames' metric. Items are waves.
template <class Real> struct SpectralStep {
    long long first;
    long long last;
    Sweep<Real> sweep;
    Spectra<Real> spectra;
    const Real* data;  // (sweep.rows.rays, sweep.layout.slices)
    Real* residuals;  // (sweep.rows.rays, sweep.layout.slices)
    StepRule<Real> rule;
    Real* image;  // (sweep.layout.size)
};

// A step in each ray's own metric (G'G)^-1, with G the Jacobian of all channels at that ray. Items are waves.
template <class Real> struct OwnMetricStep {
    long long first;
    long long last;
    Sweep<Real> sweep;
    Spectra<Real> spectra;
    const Real* data;  // (sweep.rows.rays, sweep.layout.slices)
    Real* residuals;  // (sweep.rows.rays, sweep.layout.slices)
    StepRule<Real> rule;
    Real* image;  // (sweep.layout.size)
};

// The linear Kaczmarz step on each ray, for all materials at once. Items are waves.
template <class Real> struct LinearStep {
    long long first;
    long long last;
    Sweep<Real> sweep;
    const Real* data;  // (sweep.rows.rays, materials, sweep.layout.slices)
    Real* residuals;  // (sweep.rows.rays, sweep.layout.slices)
    StepRule<Real> rule;
    Real* image;  // (sweep.layout.size)
};

// Replaces each ray's dual by the proximal step of its weighted misfit. Items are waves.
//
// Residuals are in standard deviations, and past `outlier` of them the misfit grows linearly.
template <class Real> struct SpectralProximalStep {
    long long first;
    long long last;
    Sweep<Real> sweep;
    Spectra<Real> spectra;
    const Real* data;  // (sweep.rows.rays, sweep.layout.slices)
    Real* residuals;  // (sweep.rows.rays, sweep.layout.slices)
    Real outlier;
    const Real* frames;  // (materials, materials, sweep.layout.slices)
    const Real* variance;  // (sweep.rows.rays, sweep.layout.slices)
    Real* duals;  // (sweep.rows.rays, materials, sweep.layout.slices)
    Real* image;  // (sweep.layout.size)
};

// As SpectralProximalStep, for basis line integrals with a covariance. Items are waves.
template <class Real> struct LinearProximalStep {
    long long first;
    long long last;
    Sweep<Real> sweep;
    const Real* data;  // (sweep.rows.rays, materials, sweep.layout.slices)
    Real* residuals;  // (sweep.rows.rays, sweep.layout.slices)
    Real outlier;
    const Real* frames;  // (materials, materials, sweep.layout.slices)
    const Real* covariance;  // (sweep.rows.rays, materials, materials, sweep.layout.slices)
    Real* duals;  // (sweep.rows.rays, materials, sweep.layout.slices)
    Real* image;  // (sweep.layout.size)
};

// Steps by a rule that needs every residual before each step, on one slice. Items are steps.
//
// `spread` is the range of each material's attenuation. `residuals` and `gradients` are as last evaluated, and
// `drift` is the paths' change since then.
template <class Real> struct ResidualRule {
    long long first;
    long long last;
    long long seed;
    long long steps;
    long long entries;
    long long padded;
    int strategy;
    Real theta;
    Real relaxation;
    Layout<Real> layout;
    Rows<Real> rows;
    Spectra<Real> spectra;
    const long long* column_starts;  // (column_bounds)
    const int* column_rays;  // (entries)
    const Real* column_lengths;  // (entries)
    const Real* spread;  // (materials)
    const Real* data;  // (rows.rays)
    Real* residuals;  // (padded)
    Real* gradients;  // (materials, padded)
    Real* drift;  // (materials, padded)
    Real* bounds;  // (padded)
    int* chosen;  // (rows.rays)
    Real* image;  // (layout.pixels, materials)
};

}  // namespace nkm
