// The signature of every kernel, on every device.
//
// nkm_gpu/backends/signatures.py reads this file and checks each launch against it, so keep its form: one
// declaration a line, and `// [size]` after a pointer, with `?` if it may be null. A size is a sum of products of
// the struct's own numbers. A kernel works on the items from `first` up to `last`.
#pragma once

namespace nkm {

enum Status { CONVERGED, ITERATION_LIMIT, NO_SOLUTION, INVALID_DATA, STARVED, PENDING };
enum Strategy { BLOCK, CYCLIC, POSITIVE, THETA, MAX_RESIDUAL, RANDOM, WEIGHTED_RANDOM };
enum RowKind { TRACED_2D, TRACED_3D, SPARSE };
enum Action { PROJECT, BACKPROJECT, SPECTRAL, LINEAR };
enum Metric { FIXED_METRIC, OWN_METRIC };
enum Filter { EVERY_ROW, POSITIVE_ROWS, LARGE_ROWS, MEASURE_ONLY };
enum Beam { PARALLEL, FLAT, CURVED };
enum Sizes { WIDEST = 16, CHUNK = 2048, STATISTICS = 3, ENVELOPE = 5, STAGED_BYTES = 16384 };
enum Materials { TUNED_MATERIALS = 4, ANY_MATERIALS = 8 };

// Images are (slices / lanes, depth, height, pitch, materials, lanes); per-ray arrays are (rays, slices).
template <class Real> struct Layout {
    int slices, lanes, materials, depth, height, width, pitch;
    long long pixels;
};

// The rows of the projection matrix: traced from `lines` and `spans`, or stored as CSR.
template <class Real> struct Rows {
    int kind, rays, line_size, longest;
    long long entries;
    const Real* lines;  // ?[rays * line_size]
    const int* spans;  // ?[rays * 3]
    const long long* starts;  // ?[rays + 1]
    const int* pixels;  // ?[entries]
    const Real* lengths;  // ?[entries]
};

// Spectra for row action: one row of weights for each channel or column, with the bins padded to WIDEST.
template <class Real> struct Spectra {
    int materials, bins, count, channels, rays;
    const Real* attenuation;  // ?[materials * bins]
    const Real* weights;  // ?[count * bins]
    const int* extents;  // ?[count * 2] the bins that carry weight
    const int* partners;  // ?[count * channels] each channel's spectrum for the same ray, this one first
    const int* of_ray;  // ?[rays]
};

// Spectra for per-ray kernels. Ray i takes column i % columns; the columns wrap round to fill the stride.
template <class Real> struct Model {
    int materials, bins, channels, columns, stride;
    const Real* attenuation;  // [materials * bins]
    const Real* weights;  // [channels * bins * stride]
    const Real* frame;  // [materials * materials] maps whitened steps to materials
    const Real* typical;  // [materials] attenuation on a typical ray
};

template <class Real> struct Evaluate {
    long long first, last, rays;
    Model<Real> model;
    const Real* paths;  // [model.materials * rays]
    const Real* variance;  // ?[model.channels * rays] of the data
    Real* values;  // ?[model.channels * rays]
    Real* gradients;  // ?[model.channels * model.materials * rays]
    Real* covariance;  // ?[model.materials * model.materials * rays] of the paths
};

template <class Real> struct Decompose {
    long long first, last, rays, seed, photon_period;
    int strategy, max_steps, pending_only, mask_failures;
    Real tolerance, theta;
    Model<Real> model;
    const Real* data;  // [model.channels * rays]
    const Real* photons;  // ?[model.channels * photon_period]
    Real* paths;  // [model.materials * rays] the start, then the solution
    unsigned char* status;  // [rays]
};

// A polynomial inverse of a 2 x 2 model over a band of the data plane; solvers/inverse_fit.py makes it.
template <class Real> struct FittedInverse {
    long long first, last, rays;
    int along, across, trusted;
    Real shift, scale, origin, shear;
    const Real* envelope;  // [2 * ENVELOPE]
    const Real* coefficients;  // [along * across * 2]
    const Real* data;  // [2 * rays]
    Real* paths;  // [2 * rays]
    unsigned char* status;  // [rays]
};

// Items are waves: runs of `order` whose rays share no pixel, or which one worker takes in turn if `serial`.
template <class Real> struct RowAction {
    long long first, last;
    int action, metric, filter, serial, wave_count, order_size, widest_wave, per_ray;
    Real least_norm, obliquity, outlier;
    Layout<Real> layout;
    Rows<Real> rows;
    Spectra<Real> spectra;
    const int* waves;  // [wave_count * 2]
    const int* order;  // ?[order_size]
    const Real* frames;  // ?[layout.materials * layout.materials * layout.slices] the metric is frame frame'
    const Real* relaxation;  // ?[layout.slices]
    const Real* threshold;  // ?[layout.slices]
    const Real* variance;  // ?[rows.rays * per_ray * per_ray * layout.slices]
    Real* data;  // [rows.rays * per_ray * layout.slices] NaN masks a ray
    Real* duals;  // ?[rows.rays * layout.materials * layout.slices]
    Real* residuals;  // ?[rows.rays * layout.slices]
    Real* image;  // [layout.slices * layout.pixels * layout.materials]
};

// Items are steps of a rule that needs every residual before each step. One slice.
template <class Real> struct ResidualRule {
    long long first, last, seed, entries, padded;
    int strategy;
    Real theta, relaxation;
    Layout<Real> layout;
    Rows<Real> rows;
    Spectra<Real> spectra;
    const long long* column_starts;  // [layout.pixels + 1]
    const int* column_rays;  // [entries]
    const Real* column_lengths;  // [entries]
    const Real* spread;  // [layout.materials] the range of each material's attenuation
    const Real* data;  // [rows.rays]
    Real* residuals;  // [padded] when last evaluated
    Real* gradients;  // [layout.materials * padded]
    Real* drift;  // [layout.materials * padded] of the paths since then
    Real* bounds;  // [padded]
    int* chosen;  // [rows.rays]
    Real* image;  // [layout.pixels * layout.materials]
};

// Items are CHUNKs of a (rays, slices) array. Each gives the sum of squares, that of the positive values, and
// the number at or over the threshold.
template <class Real> struct Reduce {
    long long first, last, count, chunks;
    int slices;
    const Real* values;  // [count * slices]
    const Real* threshold;  // ?[slices]
    Real* partial;  // [chunks * STATISTICS * slices]
};

// Items are CHUNKs of one channel, laid out as (views, cells) with `inner` cells a view.
template <class Real> struct Weigh {
    long long first, last, count, inner, photon_period, chunks;
    int columns, rows;
    const Real* photons;  // [photon_period] 0 masks a ray
    const Real* noise;  // [rows * 3] variance = [0] exp(g) / photons + [1] + [2] (slope along the columns)^2
    const Real* sinogram;  // [count]
    Real* data;  // [count]
    Real* variance;  // ?[count]
    int* tally;  // [chunks * 2] masked and starved rays
};

// Items are image rows. target = keep * target + take * source, slice by slice.
template <class Real> struct Blend {
    long long first, last;
    Layout<Real> layout;
    const Real* keep;  // [layout.slices]
    const Real* take;  // [layout.slices]
    const Real* source;  // [layout.slices * layout.pixels * layout.materials]
    Real* target;  // [layout.slices * layout.pixels * layout.materials]
};

template <class Real> struct Prior {
    int materials, slices, axes;
    Real step, knee, depth_weight;
    const Real* whiten;  // [materials * materials * slices]
    const Real* frames;  // [materials * materials * slices] the inverse of `whiten`
    const Real* strength;  // [slices]
};

// Items are image rows, here and in the next two.
template <class Real> struct PriorPrimal {
    long long first, last;
    Real drift;
    Layout<Real> layout;
    Prior<Real> prior;
    const Real* limits;  // ?[2 * layout.materials]
    const unsigned char* support;  // ?[layout.slices * layout.pixels] as an image of one material
    const Real* flux;  // ?[layout.slices * layout.pixels * layout.materials * prior.axes]
    Real* pressure;  // ?[layout.slices * layout.pixels * layout.materials] multipliers of the limits
    Real* velocity;  // ?[layout.slices * layout.pixels * layout.materials]
    Real* before;  // ?[layout.slices * layout.pixels * layout.materials]
    Real* center;  // [layout.slices * layout.pixels * layout.materials]
    Real* image;  // [layout.slices * layout.pixels * layout.materials]
};

template <class Real> struct PriorDual {
    long long first, last;
    Layout<Real> layout;
    Prior<Real> prior;
    const Real* image;  // [layout.slices * layout.pixels * layout.materials]
    Real* flux;  // [layout.slices * layout.pixels * layout.materials * prior.axes]
};

template <class Real> struct PriorTerms {
    long long first, last;
    Layout<Real> layout;
    Prior<Real> prior;
    const Real* image;  // [layout.slices * layout.pixels * layout.materials]
    const Real* earlier;  // [layout.slices * layout.pixels * layout.materials]
    Real* terms;  // [layout.depth * layout.height * 2 * layout.slices] each row's penalty and summed change
};

// Items are detector lines. A filtered line is one zero, `kept` values, then zeros.
template <class Real> struct RampFilter {
    long long first, last;
    int images, views, rows, columns, kept, padded;
    const Real* view_weights;  // [views * columns]
    const Real* cell_weights;  // [rows * columns]
    const Real* taps;  // [columns + padded]
    const Real* sinogram;  // [images * views * rows * columns]
    Real* filtered;  // [images * views * rows * padded]
};

// Items are image rows. Lengths are in detector columns; `cone` interpolates between the detector's rows.
template <class Real> struct Smear {
    long long first, last;
    int beam, cone, images, views, rows, padded, depth, height, pitch;
    Real left, top, bottom, pixel, thickness, field, source_to_axis, source_to_detector, column_zero, row_zero, row_scale;
    const Real* directions;  // [views * 2]
    const Real* filtered;  // [images * views * rows * padded]
    Real* image;  // [images * depth * height * pitch]
};

// The last three plan a scan on the host, for either device. Items are views.
template <class Real> struct AimRays {
    long long first, last;
    int views, rows, columns, dimensions, divergent, line_size;
    const int* extent;  // [3] x, y, z
    const double* spacing;  // [3]
    const double* vectors;  // [views * 15] source or direction, center, column, row and sag, in grid indices
    const double* along;  // [columns * 2] multiples of the column and sag vectors
    Real* lines;  // [views * rows * columns * line_size]
    int* spans;  // [views * rows * columns * 3]
};

template <class Real> struct FindWaves {
    long long first, last;
    int views;
    Layout<Real> layout;
    Rows<Real> rows;
    const int* view_starts;  // [views + 1]
    int* order;  // [rows.rays] each view's rays by wave, then -1 for each ray that misses the grid
    int* wave_sizes;  // [rows.rays] from each view's start, then zeros
    int* tap_counts;  // [rows.rays]
    Real* norms;  // [rows.rays] squared
};

// Items are rays.
template <class Real> struct ListTaps {
    long long first, last, entries;
    Layout<Real> layout;
    Rows<Real> rows;
    const long long* starts;  // [rows.rays + 1]
    int* pixels;  // [entries]
    Real* lengths;  // [entries]
};

}  // namespace nkm
