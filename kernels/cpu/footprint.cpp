// Projection by footprints, and steps on a view at a time, on a CPU.
//
// For each view the threads first share the tiles, back-projecting the last view's steps and projecting this view while
// a tile is in cache. Then they share the cells.
#include "../footprint/steps.h"
#include "column_footprints.h"
#include "dispatch.h"
#include "slice_footprints.h"
#include "task_queue.h"

NKM_BEGIN

// Cells go to the threads in runs of about this many.
constexpr int CELLS_PER_TASK = 64;

// Visits the cells of a line from `first` up to `end`, whose sums over the slabs are in `sums`, as (materials, line).
template <class Real>
using VisitLine = void (*)(const void* arguments, const View<Real>&, int view, int line, int first, int end,
                           Real* sums);

template <class Real> NKM_CALLED ColumnRays<Simd<Real>> rays_at(const View<Real>& view, int line, int place) {
    using V = Simd<Real>;
    return view.rays_of(view.views.depth == SLICE ? load<V>(view.tangents(true) + place)
                                                  : splat<V>(view.tangents(true)[line]));
}

// Leaves the changes to back-project in `sums`.
template <int D, template <class> class Arguments, class Real>
void visit_line(const void* arguments, const View<Real>& view, int index, int line, int first, int end, Real* sums) {
    using V = Simd<Real>;
    const Arguments<Real>& a = *static_cast<const Arguments<Real>*>(arguments);
    ColumnRays<V> rays;
    for (int place = first; place < end; place += Lanes<V>::count) {
        if (place == first || a.views.depth == SLICE) rays = rays_at(view, line, place);
        const Cells<V, D> cells(view, index, line, place, rays);
        const Vector<V, D> paths = scaled(cells.length, load_vector<V, D>(sums + place, a.views.line_length));
        store_vector(sums + place, a.views.line_length, scaled(cells.length, visit_cells(a, cells, paths)));
    }
}

template <class Real, int D, class Footprints> struct ViewTraversal {
    const Views<Real>& views;
    long long first, last;
    Tiling<Real> tiling{views};
    int widest_span = tiling.widest_span(first, last);

    // Projects each view and visits its cells. If `stepped` is given, their changes are back-projected into it.
    NKM_CALLED void project(int threads, const void* arguments, VisitLine<Real> visit, const Real* image, Real* stepped,
                            Real* sums) const {
        threads = lesser(threads, tiling.count);
        const long long part_size = (long long)widest_span * D * (views.depth == SLICE ? 1 : views.line_length);
        const Scratch<Real> parts(tiling.count, part_size), memory(threads, Footprints::room(views, widest_span));
        const Scratch<Span> spans(1, tiling.count);
        // A view's tiles and then its runs of cells are numbered in one sequence, which the threads take from.
        const int run_length = views.depth == SLICE ? CELLS_PER_TASK : greater(1, CELLS_PER_TASK / views.line_length);
        const int runs = ((views.depth == SLICE ? views.line_length : views.lines) + run_length - 1) / run_length;
        TaskQueue queue(threads, greater(runs, tiling.count));
        on_threads(threads, [&](int thread) {
            const Footprints footprints(views, memory[thread]);
            TaskQueue::Worker worker = {queue, thread};
            for (long long item = first; item < last + (stepped != nullptr); ++item) {
                const View<Real> view(views, views.order[lesser(item, last - 1)]),
                    previous(views, views.order[greater(item - 1, first)]);
                worker.share(tiling.count, [&](int task) {
                    const int index = tiling.balanced(task);
                    const Tile tile = tiling[index];
                    const Span before = stepped ? spans[0][index] : Span{},
                               span = spans[0][index] = item < last ? tiling.columns_of(tile, view) : Span{};
                    footprints.clear(parts[index], span);
                    for (int row = 0; row < tile.height; row += Footprints::ROWS_AT_ONCE) {
                        const Tile rows = {tile.x, tile.y + row, tile.width,
                                           lesser(tile.height - row, int(Footprints::ROWS_AT_ONCE))};
                        if (before.size()) footprints.backproject(previous, rows, before, sums, stepped);
                        if (span.size()) footprints.project(view, rows, span, image, parts[index], widest_span);
                    }
                });
                if (item == last) return;
                worker.share(runs, [&](int run) {
                    const int begin = run * run_length;
                    if (views.depth == SLICE) {
                        const Span columns = {begin, lesser(begin + run_length, views.line_length)};
                        sum_slice_parts(parts, spans[0], columns, sums);
                        return visit(arguments, view, views.order[item], 0, columns.first, columns.end, sums);
                    }
                    for (int line = begin; line < lesser(begin + run_length, views.lines); ++line) {
                        Real* line_sums = sums + (long long)line * D * views.line_length;
                        sum_column_parts(parts, spans[0], line, line_sums);
                        visit(arguments, view, views.order[item], line, 0, views.line_length, line_sums);
                    }
                });
            }
        });
    }

    void sum_slice_parts(const Scratch<Real>& parts, const Span* spans, Span columns, Real* sums) const {
        for (int d = 0; d < D; ++d) {
            Real* sum = sums + d * views.line_length;
            for (int column = columns.first; column < columns.end; ++column) sum[column] = 0;
            for (int tile = 0; tile < tiling.count; ++tile) {
                const int begin = greater(columns.first, spans[tile].first), end = lesser(columns.end, spans[tile].end);
                add_to(sum + begin, parts[tile] + d * widest_span + (begin - spans[tile].first), end - begin);
            }
        }
    }

    void sum_column_parts(const Scratch<Real>& parts, const Span* spans, int column, Real* sums) const {
        const int size = D * views.line_length;
        __builtin_memset(sums, 0, size * sizeof *sums);
        for (int tile = 0; tile < tiling.count; ++tile) {
            if (column < spans[tile].first || column >= spans[tile].end) continue;
            add_to(sums, parts[tile] + (long long)(column - spans[tile].first) * size, size);
        }
    }

    static NKM_FN void add_to(Real* sums, const Real* values, int count) {
        using V = Simd<Real>;
        int k = 0;
        for (; k + Lanes<V>::count <= count; k += Lanes<V>::count)
            store(sums + k, load<V>(sums + k) + load<V>(values + k));
        for (; k < count; ++k) sums[k] += values[k];
    }

    // A few views at a time are weighted by their rays' lengths, and then each tile takes them all while it is in
    // cache.
    NKM_CALLED void backproject(int threads, const Real* values, Real* image) const {
        using V = Simd<Real>;
        constexpr int VIEWS_AT_ONCE = 16;
        threads = lesser(threads, tiling.count);
        const Scratch<Real> weighted(VIEWS_AT_ONCE, (long long)views.lines * D * views.line_length),
            memory(threads, Footprints::room(views, widest_span));
        TaskQueue queue(threads, greater(VIEWS_AT_ONCE, tiling.count));
        on_threads(threads, [&](int thread) {
            const Footprints footprints(views, memory[thread]);
            TaskQueue::Worker worker = {queue, thread};
            for (long long begin = first; begin < last; begin += VIEWS_AT_ONCE) {
                const int count = int(lesser(last - begin, (long long)VIEWS_AT_ONCE));
                worker.share(count, [&](int k) {
                    const View<Real> view(views, views.order[begin + k]);
                    ColumnRays<V> rays;
                    for (int line = 0; line < views.lines; ++line) {
                        for (int place = 0; place < views.line_length; place += Lanes<V>::count) {
                            if (place == 0 || views.depth == SLICE) rays = rays_at(view, line, place);
                            const Cells<V, D> cells(view, views.order[begin + k], line, place, rays);
                            store_vector(weighted[k] + (long long)line * D * views.line_length + place,
                                         views.line_length, scaled(cells.length, cells.read_vector(values)));
                        }
                    }
                });
                worker.share(tiling.count, [&](int index) {
                    for (int k = 0; k < count; ++k) {
                        const View<Real> view(views, views.order[begin + k]);
                        const Span span = tiling.columns_of(tiling[index], view);
                        if (span.size()) footprints.backproject(view, tiling[index], span, weighted[k], image);
                    }
                });
            }
        });
    }
};

template <int D, class Arguments, class Act> void with_traversal(const Arguments& a, Act act) {
    using Real = NKM_REAL;
    if (a.first == a.last) return;
    if (a.views.depth == SLICE) return act(ViewTraversal<Real, D, SliceFootprints<Real, D>>{a.views, a.first, a.last});
    act(ViewTraversal<Real, D, ColumnFootprints<Real, D>>{a.views, a.first, a.last});
}

template <int D, class Real> void over_views(const ProjectViews<Real>& a, int threads) {
    const Scratch<Real> sums(1, (long long)a.views.lines * D * a.views.line_length);
    with_traversal<D>(a, [&](const auto& traversal) {
        traversal.project(threads, &a, visit_line<D, ProjectViews, Real>, a.image, nullptr, sums[0]);
    });
}

template <int D, class Real> void over_views(const BackprojectViews<Real>& a, int threads) {
    with_traversal<D>(a, [&](const auto& traversal) { traversal.backproject(threads, a.values, a.image); });
}

template <int D, template <class> class Step, class Real> void step_on_views(const Step<Real>& a, int threads) {
    with_traversal<D>(a, [&](const auto& traversal) {
        traversal.project(threads, &a, visit_line<D, Step, Real>, a.image, a.stepped, a.changes);
    });
}

bool run_footprint(NKM_REAL, const Request& request) {
    NKM_KERNEL(ProjectViews, over_views);
    NKM_KERNEL(BackprojectViews, over_views);
    NKM_KERNEL(SpectralViewStep, step_on_views);
    NKM_KERNEL(JointViewStep, step_on_views);
    NKM_KERNEL(LinearViewStep, step_on_views);
    return false;
}

NKM_END
