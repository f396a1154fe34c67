// Written by `make headers` from nkm_gpu/backends/kernels/footprint.py. Edit that file.
// A kernel works on its items from `first` up to `last`.
#pragma once
#include "../common/arguments.h"

namespace nkm {

// What lies along z: nothing, independent slices, or a volume that the rays cross.
enum Depth {
    SLICE = 0,
    STACK = 1,
    VOLUME = 2,
};

// A view's row of the table of geometry. Pixel (x, y) spans x to x + 1, and cell u spans u to u + 1.
//
// With sideways = SIDEWAYS . (x, y, 1) and depth = DEPTH_TERMS . (x, y, 1), a point meets the detector at
// u = COLUMN_ZERO + COLUMN_SCALE sideways / depth, or the arctangent of that ratio if IS_CURVED, and at
// v = ROW_ZERO + ROW_SCALE (z - SOURCE_Z) / distance, where the distance is `depth`, or the radius if IS_CURVED.
// The grid is cut into slabs along x if ALONG_X and otherwise along y; u grows along them if ORIENTATION is 1.
enum ViewEntry {
    SIDEWAYS = 0,
    DEPTH_TERMS = 3,
    COLUMN_ZERO = 6,
    COLUMN_SCALE = 7,
    ROW_ZERO = 8,
    ROW_SCALE = 9,
    SOURCE_Z = 10,
    IS_CURVED = 11,
    ALONG_X = 12,
    ORIENTATION = 13,
    CHANNEL = 14,
    VIEW_ENTRIES = 15,
};

// What each cell of a pass leaves for the damping, before its step's value for each material.
enum CouplingEntry {
    COUPLING = 0,
    RESPONSE = 1,
    RAY_LENGTH = 2,
    COUPLING_ENTRIES = 3,
};

// All channels' views, padded to one detector. `tangents` are sideways / depth at each half column.
//
// `largest_ratio` bounds the rows that one voxel covers, and the voxels that one row does. With `magnified`, a
// 2D back-projection is also weighted by ROW_SCALE / distance, as FBP's must be. The rows' norms are those on a
// `whole` grid that this one was cut out of, at its pixel (`whole_x`, `whole_y`).
template <class Real> struct Views {
    Lattice<Real> lattice;
    int depth;
    int width;
    int height;
    int slices;
    int count;
    int channels;
    int columns;
    int rows;
    int lines;
    int line_length;
    int order_size;
    Real pixel;
    Real thickness;
    Real largest_ratio;
    int magnified;
    int whole_x;
    int whole_y;
    int whole_width;
    int whole_height;
    const Real* geometry;  // (count, VIEW_ENTRIES)
    const Real* tangents;  // (channels, 2, edges)
    const int* order;  // (order_size)
};

// paths = A image.
template <class Real> struct ProjectViews {
    long long first;
    long long last;
    Views<Real> views;
    const Real* image;  // (views.lattice.size)
    Real* paths;  // (views.count, views.lines, views.line_length, materials)
};

// Multiplies each cell's values by its ray's length within a slab of voxels.
template <class Real> struct ScaleByLengths {
    long long first;
    long long last;
    Views<Real> views;
    Real* values;  // (views.count, views.lines, views.line_length, materials)
};

// image += A' values, for values that have been scaled by their rays' lengths.
template <class Real> struct BackprojectViews {
    long long first;
    long long last;
    Views<Real> views;
    const Real* values;  // (views.count, views.lines, views.line_length, materials)
    Real* image;  // (views.lattice.size)
};

// A step on each view's readings of one channel.
template <class Real> struct SpectralViewStep {
    long long first;
    long long last;
    Views<Real> views;
    int passes;
    int most_views;
    Real outlier;
    Real relaxation;
    Real crowding;
    Real smoothing;
    const int* pass_starts;  // (pass_bounds)
    const Real* unwhiten;  // (materials, materials, views.lattice.slices)
    const Real* outside;  // (views.count, views.lines, views.line_length, materials) or null
    Real* duals;  // (views.count, views.lines, views.line_length, materials) or null
    Real* squares;  // (most_views, views.lines, views.line_length)
    Real* changes;  // (most_views, views.lines, views.line_length, materials)
    Real* couplings;  // (most_views, views.lines, views.line_length, coupling_values) or null
    const Real* image;  // (views.lattice.size)
    Real* stepped;  // (views.lattice.size)
    int together;
    int photon_views;
    int probe;
    Real steepest;
    RayTables<Real> model;
    const int* extents;  // (model.channels, 2)
    const Real* data;  // (views.count, views.lines, views.line_length, together)
    const Real* variance;  // (views.count, views.lines, views.line_length, together)
    const Real* photon_variance;  // (photon_views, views.lines, views.line_length, together) or null
};

// A step on all channels of each view, which share their rays.
//
// What a `variance` has over `least_variance` is the error at an edge, which has this `correlation` between channels.
template <class Real> struct JointViewStep {
    long long first;
    long long last;
    Views<Real> views;
    int passes;
    int most_views;
    Real outlier;
    Real relaxation;
    Real crowding;
    Real smoothing;
    const int* pass_starts;  // (pass_bounds)
    const Real* unwhiten;  // (materials, materials, views.lattice.slices)
    const Real* outside;  // (views.count, views.lines, views.line_length, materials) or null
    Real* duals;  // (views.count, views.lines, views.line_length, materials) or null
    Real* squares;  // (most_views, views.lines, views.line_length)
    Real* changes;  // (most_views, views.lines, views.line_length, materials)
    Real* couplings;  // (most_views, views.lines, views.line_length, coupling_values) or null
    const Real* image;  // (views.lattice.size)
    Real* stepped;  // (views.lattice.size)
    int together;
    int photon_views;
    int probe;
    Real steepest;
    RayTables<Real> model;
    const int* extents;  // (model.channels, 2)
    const Real* data;  // (views.count, views.lines, views.line_length, together)
    const Real* variance;  // (views.count, views.lines, views.line_length, together)
    const Real* photon_variance;  // (photon_views, views.lines, views.line_length, together) or null
    Real correlation;
    const Real* least_variance;  // (together, views.lattice.slices) or null
};

// A step on each view's basis line integrals.
template <class Real> struct LinearViewStep {
    long long first;
    long long last;
    Views<Real> views;
    int passes;
    int most_views;
    Real outlier;
    Real relaxation;
    Real crowding;
    Real smoothing;
    const int* pass_starts;  // (pass_bounds)
    const Real* unwhiten;  // (materials, materials, views.lattice.slices)
    const Real* outside;  // (views.count, views.lines, views.line_length, materials) or null
    Real* duals;  // (views.count, views.lines, views.line_length, materials) or null
    Real* squares;  // (most_views, views.lines, views.line_length)
    Real* changes;  // (most_views, views.lines, views.line_length, materials)
    Real* couplings;  // (most_views, views.lines, views.line_length, coupling_values) or null
    const Real* image;  // (views.lattice.size)
    Real* stepped;  // (views.lattice.size)
    const Real* data;  // (views.count, views.lines, views.line_length, materials)
    const Real* covariance;  // (views.count, views.lines, views.line_length, materials, materials)
};

}  // namespace nkm
