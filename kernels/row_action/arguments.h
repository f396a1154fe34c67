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
    const Real* unwhiten;  // (materials, materials, slices)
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

// The paper's step on each ray, in the whitened metric. Items are waves.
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
// Past `outlier` standard deviations the misfit grows linearly.
template <class Real> struct SpectralProximalStep {
    long long first;
    long long last;
    Sweep<Real> sweep;
    Spectra<Real> spectra;
    const Real* data;  // (sweep.rows.rays, sweep.layout.slices)
    Real* residuals;  // (sweep.rows.rays, sweep.layout.slices)
    Real outlier;
    const Real* unwhiten;  // (materials, materials, sweep.layout.slices)
    const Real* variance;  // (sweep.rows.rays, sweep.layout.slices)
    const Real* photon_variance;  // (sweep.rows.rays, sweep.layout.slices) or null
    Real* duals;  // (sweep.rows.rays, materials, sweep.layout.slices)
    Real* image;  // (sweep.layout.size)
};

// Back-projects column `probe` of each ray's curvature into `column`. Items are waves.
//
// One past the last column is the ray's steepest descent.
template <class Real> struct SpectralProbe {
    long long first;
    long long last;
    Sweep<Real> sweep;
    Spectra<Real> spectra;
    const Real* data;  // (sweep.rows.rays, sweep.layout.slices)
    Real* residuals;  // (sweep.rows.rays, sweep.layout.slices)
    Real outlier;
    const Real* unwhiten;  // (materials, materials, sweep.layout.slices)
    const Real* variance;  // (sweep.rows.rays, sweep.layout.slices)
    const Real* photon_variance;  // (sweep.rows.rays, sweep.layout.slices) or null
    int probe;
    const Real* image;  // (sweep.layout.size)
    Real* column;  // (sweep.layout.size)
};

// As SpectralProximalStep, for basis line integrals with a covariance. Items are waves.
template <class Real> struct LinearProximalStep {
    long long first;
    long long last;
    Sweep<Real> sweep;
    const Real* data;  // (sweep.rows.rays, materials, sweep.layout.slices)
    Real* residuals;  // (sweep.rows.rays, sweep.layout.slices)
    Real outlier;
    const Real* unwhiten;  // (materials, materials, sweep.layout.slices)
    const Real* covariance;  // (sweep.rows.rays, materials, materials, sweep.layout.slices)
    Real* duals;  // (sweep.rows.rays, materials, sweep.layout.slices)
    Real* image;  // (sweep.layout.size)
};

// The rays in a run of a column and the words that hold it, the SIMD vectors in a block, and the rays in a band.
enum ForecastSize {
    RUN_LENGTH = 4,
    RUN_WORDS = 5,
    BAND_RAYS = 32768,
    BLOCK_VECTORS = 8,
};

// A forecast of each ray's residual, and the matrix by columns that keeps it up to date.
//
// A ray's record holds its forecast, how far it has travelled, and its curvature and gradient as last evaluated.
// `rounding` is the relative error of a step's forecast; `own_rounding` turns that of storing one into travel.
template <class Real> struct Forecasts {
    int materials;
    long long rays;
    long long pixels;
    int bands;
    long long run_count;
    Real farthest;
    Real rounding;
    Real own_rounding;
    const long long* column_starts;  // (column_bounds)
    const unsigned short* runs;  // (run_count, RUN_WORDS)
    float* overlaps;  // (32772)
    float* records;  // (rays, fields)
    float* block_uppers;  // (most_blocks)
    float* block_lowers;  // (most_blocks)
    float* block_squares;  // (most_blocks)
    float* loosest;  // (1)
};

// Steps by a rule that needs every residual before each step, on one slice. Items are steps.
//
// `spread_weights` are the spectra, weighted so that their mean bounds the model's curvature.
template <class Real> struct ResidualRule {
    long long first;
    long long last;
    long long seed;
    long long steps;
    int strategy;
    Real theta;
    Real relaxation;
    Layout<Real> layout;
    Rows<Real> rows;
    Spectra<Real> spectra;
    Forecasts<Real> forecasts;
    const Real* spread_weights;  // (spectra.count, spectra.bins)
    const Real* data;  // (rows.rays)
    int* row_pixels;  // (rows.longest)
    float* row_lengths;  // (rows.longest)
    int* chosen;  // (rows.rays)
    Real* image;  // (layout.pixels, materials)
};

}  // namespace nkm
