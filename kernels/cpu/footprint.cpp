// Projection by footprints, and steps on passes of views, on a CPU.
//
// The threads share the tiles to project a few views, and then those views' cells. When a pass's cells are done, they
// share the tiles again to back-project all of its views. Each part of a tile takes its views in turn.
#include "../footprint/damping.h"
#include "column_footprints.h"
#include "dispatch.h"
#include "slice_footprints.h"
#include "task_queue.h"

NKM_BEGIN

// Cells go to the threads in runs of about this many.
constexpr int CELLS_PER_TASK = 64;

// Where a run of cells lies: in a view, which is a member of a pass, and from `first` up to `end` along a line.
struct CellRun {
    int view, member, line, first, end;
};

template <class Real> NKM_CALLED ColumnRays<Simd<Real>> rays_at(const View<Real>& view, int line, int place) {
    using V = Simd<Real>;
    return view.rays_of(view.views.depth == SLICE ? load<V>(view.tangents(true) + place)
                                                  : splat<V>(view.tangents(true)[line]));
}

template <int D, class Real, class Visit> NKM_FN void each_vector(const View<Real>& view, CellRun run, Visit visit) {
    ColumnRays<Simd<Real>> rays;
    for (int place = run.first; place < run.end; place += Lanes<Simd<Real>>::count) {
        if (place == run.first || view.views.depth == SLICE) rays = rays_at(view, run.line, place);
        visit(Cells<Simd<Real>, D>(view, run.view, run.member, run.line, place, rays));
    }
}

// The cells' sums over the slabs are in `sums`, as (materials, line).
template <class Real> using VisitRun = void (*)(const void* arguments, const View<Real>&, CellRun, const Real* sums);

template <int D, template <class> class Arguments, class Real>
void visit_run(const void* arguments, const View<Real>& view, CellRun run, const Real* sums) {
    using V = Simd<Real>;
    const Arguments<Real>& a = *static_cast<const Arguments<Real>*>(arguments);
    each_vector<D>(view, run, [&](const Cells<V, D>& cells) NKM_INLINED {
        visit_cells(a, cells, scaled(cells.length, load_vector<V, D>(sums + cells.place, a.views.line_length)));
    });
}

// For the views of `all`, by threads that each make the same calls.
template <class Real, int D, class Footprints> struct ViewTraversal {
    const Views<Real>& views;
    const Tiling<Real> tiling{views};
    const int threads, widest_span, part_count;
    const int run_length = views.depth == SLICE ? CELLS_PER_TASK : greater(1, CELLS_PER_TASK / views.line_length);
    const int runs = ((views.depth == SLICE ? views.line_length : views.lines) + run_length - 1) / run_length;
    const Scratch<Real> parts{part_count * tiling.count,
                              (long long)widest_span * D * (views.depth == SLICE ? 1 : views.line_length)};
    const Scratch<Real> memory{threads, Footprints::room(views, widest_span)};
    const Scratch<Real> sums{threads, (long long)D * views.line_length};
    const Scratch<Span> spans{part_count, tiling.count};
    TaskQueue queue;

    // A pass has up to `most_views`, or 0 if nothing is projected.
    ViewTraversal(const Views<Real>& of, Pass all, int most_views, int most_threads)
        : views(of),
          threads(clamped(tiling.count, 1, most_threads)),
          widest_span(tiling.widest_span(all.first, all.first + all.count)),
          part_count(lesser(most_views, Footprints::PROJECTED_AT_ONCE)),
          queue(threads, greater(greater(part_count * runs, tiling.count), most_views * views.line_length)) {}

    template <class Work> void on_all(Work work) {
        on_threads(threads, [&](int thread) {
            TaskQueue::Worker worker = {queue, thread};
            work(worker);
        });
    }

    NKM_CALLED void project(TaskQueue::Worker& worker, Pass pass, const Real* image, const void* arguments,
                            VisitRun<Real> visit) const {
        const Footprints footprints(views, memory[worker.thread]);
        for (int begin = 0; begin < pass.count; begin += part_count) {
            const int count = lesser(pass.count - begin, part_count);
            const int* const order = views.order + pass.first + begin;
            worker.share(tiling.count, [&](int tile) {
                Sighting<Real> seen[VIEWS_AT_ONCE];
                int seeing = 0;
                for (int k = 0; k < count; ++k) {
                    const Span span = spans[k][tile] = tiling.columns_of(tiling[tile], View<Real>(views, order[k]));
                    if (span.size()) seen[seeing++] = {order[k], span, part_of(k, tile)};
                }
                if (seeing) footprints.project(seen, seeing, tiling[tile], image, widest_span);
            });
            worker.share(count * runs, [&](int task) {
                const int k = task / runs, first = task % runs * run_length;
                const View<Real> view(views, order[k]);
                Real* const summed = sums[worker.thread];
                if (views.depth == SLICE) {
                    const Span columns = {first, lesser(first + run_length, views.line_length)};
                    sum_slice_parts(k, columns, summed);
                    return visit(arguments, view, {order[k], begin + k, 0, columns.first, columns.end}, summed);
                }
                for (int line = first; line < lesser(first + run_length, views.lines); ++line) {
                    sum_column_parts(k, line, summed);
                    visit(arguments, view, {order[k], begin + k, line, 0, views.line_length}, summed);
                }
            });
        }
    }

    // `values` are those of the pass's members in turn, or else of all views.
    NKM_CALLED void backproject(TaskQueue::Worker& worker, Pass pass, const Real* values, bool by_member,
                                Real* image) const {
        const Footprints footprints(views, memory[worker.thread]);
        worker.share(tiling.count, [&](int task) {
            const Tile tile = tiling[task];
            Sighting<const Real> seen[VIEWS_AT_ONCE];
            for (int member = 0, seeing = 0; member < pass.count; ++member) {
                const int index = views.order[pass.first + member];
                const Span span = tiling.columns_of(tile, View<Real>(views, index));
                const long long start = (long long)(by_member ? member : index) * views.lines * D * views.line_length;
                if (span.size()) seen[seeing++] = {index, span, values + start};
                if (seeing == VIEWS_AT_ONCE || (seeing && member + 1 == pass.count)) {
                    footprints.backproject(seen, seeing, tile, image);
                    seeing = 0;
                }
            }
        });
    }

    Real* part_of(int k, int tile) const { return parts[k * tiling.count + tile]; }

    void sum_slice_parts(int k, Span columns, Real* summed) const {
        for (int d = 0; d < D; ++d) {
            Real* sum = summed + d * views.line_length;
            for (int column = columns.first; column < columns.end; ++column) sum[column] = 0;
            for (int tile = 0; tile < tiling.count; ++tile) {
                const Span span = spans[k][tile];
                const int begin = greater(columns.first, span.first), end = lesser(columns.end, span.end);
                add_to(sum + begin, part_of(k, tile) + d * widest_span + (begin - span.first), end - begin);
            }
        }
    }

    void sum_column_parts(int k, int column, Real* summed) const {
        const int size = D * views.line_length;
        __builtin_memset(summed, 0, size * sizeof *summed);
        for (int tile = 0; tile < tiling.count; ++tile) {
            const Span span = spans[k][tile];
            if (column < span.first || column >= span.end) continue;
            add_to(summed, part_of(k, tile) + (long long)(column - span.first) * size, size);
        }
    }

    static NKM_FN void add_to(Real* sums, const Real* values, int count) {
        using V = Simd<Real>;
        int k = 0;
        for (; k + Lanes<V>::count <= count; k += Lanes<V>::count)
            store(sums + k, load<V>(sums + k) + load<V>(values + k));
        for (; k < count; ++k) sums[k] += values[k];
    }
};

template <int D, class Real, class Work>
void traverse(const Views<Real>& views, Pass all, int most_views, int threads, Work work) {
    auto run = [&](auto&& traversal) { traversal.on_all([&](TaskQueue::Worker& worker) { work(traversal, worker); }); };
    if (all.count == 0) return;
    if (views.depth == SLICE)
        return run(ViewTraversal<Real, D, SliceFootprints<Real, D>>(views, all, most_views, threads));
    run(ViewTraversal<Real, D, ColumnFootprints<Real, D>>(views, all, most_views, threads));
}

template <int D, class Real> void over_views(const ProjectViews<Real>& a, int threads) {
    const Pass all = {a.first, int(a.last - a.first)};
    traverse<D>(a.views, all, VIEWS_AT_ONCE, threads, [&](const auto& traversal, TaskQueue::Worker& worker) {
        traversal.project(worker, all, a.image, &a, visit_run<D, ProjectViews, Real>);
    });
}

template <int D, class Real> void over_views(const ScaleByLengths<Real>& a, int threads) {
    in_parallel(threads, a.first, a.last, 1, [&](int, long long item, long long) {
        const View<Real> view(a.views, a.views.order[item]);
        for (int line = 0; line < a.views.lines; ++line) {
            each_vector<D>(view, {a.views.order[item], 0, line, 0, a.views.line_length},
                           [&](const Cells<Simd<Real>, D>& cells) NKM_INLINED { scale_cells(a, cells); });
        }
    });
}

template <int D, class Real> void over_views(const BackprojectViews<Real>& a, int threads) {
    traverse<D>(a.views, {a.first, int(a.last - a.first)}, 0, threads,
                [&](const auto& traversal, TaskQueue::Worker& worker) {
                    for (long long first = a.first; first < a.last; first += VIEWS_AT_ONCE) {
                        const Pass pass = {first, int(lesser(a.last - first, (long long)VIEWS_AT_ONCE))};
                        traversal.backproject(worker, pass, a.values, false, a.image);
                    }
                });
}

template <int D, class Step> void damp_pass(TaskQueue::Worker& worker, const Step& a, Pass pass) {
    using Real = NKM_REAL;
    constexpr int lanes = Lanes<Simd<Real>>::count;
    if (a.views.depth == SLICE)
        return worker.share(pass.count, [&](int member) { damp_row<Real, D>(a, pass, member, 0); });
    const int vectors = a.views.line_length / lanes;
    worker.share(pass.count * vectors,
                 [&](int task) { damp_row<Simd<Real>, D>(a, pass, task / vectors, task % vectors * lanes); });
}

template <int D, template <class> class Step, class Real> void step_on_views(const Step<Real>& a, int threads) {
    const Pass all = {a.pass_starts[a.first], a.pass_starts[a.last] - a.pass_starts[a.first]};
    traverse<D>(a.views, all, a.most_views, threads, [&](const auto& traversal, TaskQueue::Worker& worker) {
        for (long long item = a.first; item < a.last; ++item) {
            const Pass pass = pass_of(a, item);
            traversal.project(worker, pass, a.image, &a, visit_run<D, Step, Real>);
            if (a.couplings && pass.count > 1) damp_pass<D>(worker, a, pass);
            traversal.backproject(worker, pass, a.changes, true, a.stepped);
        }
    });
}

bool run_footprint(NKM_REAL, const Request& request) {
    NKM_KERNEL(ProjectViews, over_views);
    NKM_KERNEL(ScaleByLengths, over_views);
    NKM_KERNEL(BackprojectViews, over_views);
    NKM_KERNEL(SpectralViewStep, step_on_views);
    NKM_KERNEL(JointViewStep, step_on_views);
    NKM_KERNEL(LinearViewStep, step_on_views);
    return false;
}

NKM_END
