// Written by `make headers` from nkm_gpu/backends/kernels/projection.py. Edit that file.
// A kernel works on its items from `first` up to `last`.
#pragma once
#include "../common/arguments.h"

namespace nkm {

// Where the rows of the projection matrix come from.
enum RowKind {
    TRACED_2D = 0,
    TRACED_3D = 1,
    SPARSE = 2,
};

// Parallel rays, or divergent ones on a flat or a curved detector.
enum BeamKind {
    PARALLEL = 0,
    FLAT = 1,
    CURVED = 2,
};

// The rows of the projection matrix: traced from `lines` and `spans` (see tracer.h), or stored as CSR.
template <class Real> struct Rows {
    int kind;
    int rays;
    int line_size;
    int longest;
    long long entries;
    const Real* lines;  // (rays, line_size) or null
    const int* spans;  // (rays, 3) or null
    const long long* starts;  // (row_bounds) or null
    const int* pixels;  // (entries) or null
    const Real* lengths;  // (entries) or null
};

// The order in which a kernel visits rays. Wave w is order[waves[w][0]:waves[w][1]].
//
// The rays of a wave share no pixel, or else the sweep is `serial` and one worker takes them in turn. Without an
// `order`, rays come by their numbers.
template <class Real> struct Sweep {
    Layout<Real> layout;
    Rows<Real> rows;
    int serial;
    int wave_count;
    int widest_wave;
    int order_size;
    const int* waves;  // (wave_count, 2)
    const int* order;  // (order_size) or null
};

// paths = A image. Items are waves.
template <class Real> struct Project {
    long long first;
    long long last;
    Sweep<Real> sweep;
    const Real* image;  // (sweep.layout.size)
    Real* paths;  // (sweep.rows.rays, materials, sweep.layout.slices)
};

// image += A' values. Items are waves.
template <class Real> struct Backproject {
    long long first;
    long long last;
    Sweep<Real> sweep;
    const Real* values;  // (sweep.rows.rays, materials, sweep.layout.slices)
    Real* image;  // (sweep.layout.size)
};

// The weighted back-projection of FBP and FDK. Items are image rows, and lengths are in detector columns.
//
// `cone` interpolates between the detector's rows; otherwise each row is a slice.
template <class Real> struct BackprojectFiltered {
    long long first;
    long long last;
    int beam;
    int cone;
    int images;
    int views;
    int rows;
    int padded;
    int depth;
    int height;
    int pitch;
    Real left;
    Real top;
    Real bottom;
    Real pixel;
    Real thickness;
    Real field_radius;
    Real source_to_axis;
    Real source_to_detector;
    Real column_zero;
    Real row_zero;
    Real row_scale;
    const Real* directions;  // (views, 2)
    const Real* filtered;  // (images, views, rows, padded)
    Real* image;  // (images, depth, height, pitch)
};

// The lines and spans of one beam's rays. Items are views.
//
// `vectors` are the source or direction, and the detector's center, column, row and sag, in grid indices. `along`
// are each column's multiples of the column and sag vectors. `extent` and `spacing` are along x, y and z.
template <class Real> struct AimRays {
    long long first;
    long long last;
    int views;
    int rows;
    int columns;
    int dimensions;
    int divergent;
    int line_size;
    const int* extent;  // (3)
    const double* spacing;  // (3)
    const double* vectors;  // (views, 5, 3)
    const double* along;  // (columns, 2)
    Real* lines;  // (views, rows, columns, line_size)
    int* spans;  // (views, rows, columns, 3)
};

// Sorts each view's rays into waves. Items are views.
//
// From each view's start, `order` has its rays by wave and then -1 for each that misses the grid, and `wave_sizes`
// has the waves' sizes and then zeros.
template <class Real> struct FindWaves {
    long long first;
    long long last;
    int views;
    Layout<Real> layout;
    Rows<Real> rows;
    const int* view_starts;  // (view_bounds)
    int* order;  // (rows.rays)
    int* wave_sizes;  // (rows.rays)
    int* entry_counts;  // (rows.rays)
    Real* squared_norms;  // (rows.rays)
};

// Writes the rows out as a CSR matrix. Items are rays.
template <class Real> struct ListEntries {
    long long first;
    long long last;
    long long entries;
    Layout<Real> layout;
    Rows<Real> rows;
    const long long* starts;  // (rows.row_bounds)
    int* pixels;  // (entries)
    Real* lengths;  // (entries)
};

}  // namespace nkm
