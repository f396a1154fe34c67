// Written by `make headers` from nkm_gpu/backends/kernels/per_ray.py. Edit that file.
// A kernel works on its items from `first` up to `last`.
#pragma once
#include "../common/arguments.h"

namespace nkm {

// Why a ray's solve ended. The paths of every ray are finite.
enum Status {
    CONVERGED = 0,
    ITERATION_LIMIT = 1,
    NO_SOLUTION = 2,
    INVALID_DATA = 3,
    STARVED = 4,
};

// A status that no caller sees: the fitted inverse has left this ray to the full solver.
enum InterimStatus {
    PENDING = 5,
};

// Which row a step takes; BLOCK takes all of a ray's rows at once.
enum Strategy {
    BLOCK = 0,
    CYCLIC = 1,
    POSITIVE = 2,
    THETA = 3,
    MAX_RESIDUAL = 4,
    RANDOM = 5,
    WEIGHTED_RANDOM = 6,
};

// Which rays are solved again from other starts: none, those that failed, or all that keep a residual.
enum Restarts {
    NO_RESTARTS = 0,
    RESTART_FAILED = 1,
    RESTART_INEXACT = 2,
};

// The terms of the polynomials for the middle and the width of the fitted band.
enum FitSize {
    ENVELOPE = 5,
};

// The model at `paths`: those of its values, gradients and covariance that are asked for.
//
// The covariance is that of the paths, given the data's `variance`.
template <class Real> struct Evaluate {
    long long first;
    long long last;
    long long rays;
    RayTables<Real> model;
    const Real* paths;  // (model.materials, rays)
    const Real* variance;  // (model.channels, rays) or null
    Real* values;  // (model.channels, rays) or null
    Real* gradients;  // (model.channels, model.materials, rays) or null
    Real* covariance;  // (model.materials, model.materials, rays) or null
};

// Solves each ray. `paths` holds the start, and then the solution.
//
// With `start_inside`, the start is instead a mixture of positive paths that matches the readings.
template <class Real> struct Decompose {
    long long first;
    long long last;
    long long rays;
    RayTables<Real> model;
    long long seed;
    long long photon_period;
    int strategy;
    int restarts;
    int start_inside;
    int max_steps;
    int pending_only;
    int mask_failures;
    Real tolerance;
    Real theta;
    const Real* data;  // (model.channels, rays)
    const Real* photons;  // (model.channels, photon_period) or null
    Real* paths;  // (model.materials, rays)
    unsigned char* status;  // (rays)
};

// A polynomial inverse of a 2 x 2 model over a band of the data plane; solvers/per_ray/inverse_fit.py makes it.
template <class Real> struct FittedInverse {
    long long first;
    long long last;
    long long rays;
    int along;
    int across;
    int trusted;
    Real shift;
    Real scale;
    Real origin;
    Real shear;
    const Real* envelope;  // (2, ENVELOPE)
    const Real* coefficients;  // (along, across, 2)
    const Real* data;  // (2, rays)
    Real* paths;  // (2, rays)
    unsigned char* status;  // (rays)
};

}  // namespace nkm
