// Written by `make headers` from nkm_gpu/backends/kernels/measurement.py. Edit that file.
// A kernel works on its items from `first` up to `last`.
#pragma once
#include "../projection/arguments.h"

namespace nkm {

// Leaves only finite measurements, infinity for counts of zero, and NaN. Items are lines.
//
// The readings at or beyond `lowest` and `highest` are saturated. The flags are 0 where nothing was ever read.
template <class Real> struct Screen {
    long long first;
    long long last;
    int views;
    int rows;
    int columns;
    Real lowest;
    Real highest;
    Real no_reading;
    const Real* element_flags;  // (rows, columns)
    const Real* line_flags;  // (items)
    Real* readings;  // (items, columns)
};

// Items are lines.
template <class Real> struct SubtractOffsets {
    long long first;
    long long last;
    int views;
    int rows;
    int columns;
    const Real* by_cell;  // (rows, columns)
    const Real* by_view;  // (views)
    Real* readings;  // (items, columns)
};

// Items are lines.
template <class Real> struct InvertReadout {
    long long first;
    long long last;
    int views;
    int rows;
    int columns;
    Real floor;
    Real gamma;
    Real saturation;
    Real* readings;  // (items, columns)
};

// `in_air` is what the formula makes of air, and `counts` is working space. Items are lines, in all bins.
template <class Real> struct InvertPileUp {
    long long first;
    long long last;
    int views;
    int rows;
    int columns;
    int bins;
    const Real* shares;  // (bins)
    const Real* transfer;  // (bins, bins, bins)
    const Real* losses;  // (bins)
    const Real* gains;  // (bins)
    const Real* in_air;  // (bins)
    Real* counts;  // (bins, items, columns)
    Real* readings;  // (bins, items, columns)
};

// Takes a polynomial in the whitened readings off each channel. Items are lines, in all channels.
//
// It is the sum of some `patterns`, each times an element's amount of it, and has 10 terms, or 20 if it `is_cubic`.
// A missing reading is taken from the others along `slopes`, which move the whitened readings by `along` in all
// channels together. Without `slopes`, a ray that lacks a reading is left alone.
template <class Real> struct SubtractPolynomial {
    long long first;
    long long last;
    int views;
    int rows;
    int columns;
    int channels;
    int facets;
    int patterns;
    int is_cubic;
    const Real* center;  // (channels)
    const Real* axes;  // (channels, 3)
    const Real* limits;  // (2, 3)
    const Real* hull;  // (facets, 3)
    const Real* slopes;  // (channels) or null
    const Real* along;  // (3)
    const Real* coefficients;  // (channels, patterns, 20)
    const Real* amounts;  // (patterns, rows, columns) or null
    Real* readings;  // (channels, items, columns)
};

// Takes off each row's factor times a broken line, which is level beyond its `knots`. Items are lines.
template <class Real> struct SubtractBrokenLine {
    long long first;
    long long last;
    int views;
    int rows;
    int columns;
    int segments;
    Real first_value;
    const Real* knots;  // (segments, 2)
    const Real* slopes;  // (segments)
    const Real* row_factors;  // (rows)
    Real* readings;  // (items, columns)
};

// air T (-ln T), with T the measured transmission less `scatter` / `air`. Items are lines.
template <class Real> struct ScatterSource {
    long long first;
    long long last;
    int views;
    int rows;
    int columns;
    const Real* air;  // (rows, columns)
    const Real* readings;  // (items, columns)
    const Real* scatter;  // (items, columns)
    Real* source;  // (items, columns)
};

// Divides `scatter` by `air` in place, and takes it off the transmission. Items are lines.
template <class Real> struct RemoveScatter {
    long long first;
    long long last;
    int views;
    int rows;
    int columns;
    const Real* air;  // (rows, columns)
    Real* scatter;  // (items, columns)
    Real* readings;  // (items, columns)
};

// For each view, product = left right. Either factor may be one matrix for all views. Items are lines.
//
// `extents` are the first and end columns in which each row of the left one is not zero.
template <class Real> struct MatrixProduct {
    long long first;
    long long last;
    int views;
    int rows;
    int columns;
    int inner;
    int left_count;
    int right_count;
    const int* extents;  // (rows, 2) or null
    const Real* left;  // (left_count, rows, inner)
    const Real* right;  // (right_count, inner, columns)
    Real* product;  // (items, columns)
};

// Moves each field that is `running` by `share` of the way to its update. Items are fields.
//
// It stops running once the way is under `tolerance` times its largest value.
template <class Real> struct RelaxFields {
    long long first;
    long long last;
    long long count;
    int size;
    Real share;
    Real tolerance;
    const Real* updates;  // (count, size)
    Real* fields;  // (count, size)
    int* running;  // (count)
};

// Each cell of the target is a weighted sum of four of the same view's source. Items are the target's lines.
template <class Real> struct InterpolateCells {
    long long first;
    long long last;
    int views;
    int rows;
    int columns;
    int source_cells;
    const int* cells;  // (rows, columns, 4)
    const Real* shares;  // (rows, columns, 4)
    const Real* source;  // (views, source_cells)
    Real* target;  // (items, columns)
};

// Gives each screened ray of one channel its variance, as measurement/variance.py states it. Items are lines.
//
// Each of the `slices` of a stack has its own three terms. A cone's rows share them, and are one another's neighbours.
// A ray with no photons in air is masked. `tally` counts the masked and the starved rays of each line.
//
// For a fit of the `counts`, the photons' term is left out, and its factor of exp(g) is the `photon_variance`. Only
// then is a count of zero kept, and only among few photons.
template <class Real> struct Weigh {
    long long first;
    long long last;
    int views;
    int rows;
    int columns;
    int counts;
    int slices;
    long long photon_period;
    const Real* photons;  // (photon_period)
    const Real* photon_factors;  // (slices)
    const Real* floors;  // (slices)
    const Real* edge_factors;  // (slices)
    const Real* sinogram;  // (items, columns)
    const Real* removed_scatter;  // (items, columns) or null
    Real* data;  // (items, columns) or null
    Real* variance;  // (items, columns) or null
    Real* photon_variance;  // (items, columns) or null
    int* tally;  // (items, 2)
};

// FBP at a few points of many parallel slices, for the fit of rings. Items are the points, and cells the slices.
//
// `filtered` has the slices innermost. Lengths are in columns, and the rest is as in `BackprojectFiltered`.
template <class Real> struct BackprojectPoints {
    long long first;
    long long last;
    int views;
    int rows;
    int columns;
    int beam;
    int angles;
    int padded;
    Real source_to_axis;
    Real source_to_detector;
    Real column_zero;
    const Real* points;  // (items, 2)
    const Real* directions;  // (angles, 2)
    const Real* filtered;  // (angles, padded, columns)
    Real* values;  // (items, columns)
};

// Parts each slice's slopes into a few steps and the rest, as inspection/rings.py states it. Items are slices.
//
// The slopes are `circles` in each sector, and step k adds `shape` to those within `reach` of circle k. `steps` start
// as a guess. `system` is working space, whose last row is left holding the multipliers.
template <class Real> struct SeparateSteps {
    long long first;
    long long last;
    int slices;
    int size;
    int circles;
    int reach;
    int rounds;
    Real step_variance;
    const Real* shape;  // (taps)
    const Real* covariance;  // (size, size)
    const Real* noise;  // (slices, size)
    const Real* slopes;  // (slices, size)
    Real* steps;  // (slices, circles)
    Real* system;  // (slices, system_rows, size)
};

}  // namespace nkm
