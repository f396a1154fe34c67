// Phases of tasks, each of which begins when all tasks before it are done.
//
// A thread gets the same run of tasks in every phase, so their data stay in its cache. One that has waited for a while
// takes over the others' tasks, from the far end; so a thread that is held up delays the rest by only its present task.
#pragma once
#include "threads.h"

NKM_BEGIN

struct TaskQueue {
    static constexpr int PATIENT_SPINS = 30000;
    const int threads;
    // For each task, the last phase in which it was taken.
    const Scratch<long long> taken;
    alignas(64) long long done = 0;

    TaskQueue(int thread_count, int most_tasks) : threads(thread_count), taken(most_tasks, 1) {}

    struct Worker {
        TaskQueue& queue;
        int thread;
        long long phase = 0, finished = 0;

        bool take(int task) const {
            long long last = __atomic_load_n(queue.taken[task], __ATOMIC_RELAXED);
            return last < phase
                   && __atomic_compare_exchange_n(queue.taken[task], &last, phase, false, __ATOMIC_RELAXED,
                                                  __ATOMIC_RELAXED);
        }

        template <class Work> void share(int tasks, Work work) {
            ++phase;
            finished += tasks;
            for (int turn = 0; turn < queue.threads; ++turn) {
                const int owner = (thread + turn) % queue.threads;
                const int first = tasks * owner / queue.threads, count = tasks * (owner + 1) / queue.threads - first;
                int worked = 0;
                for (; worked < count; ++worked) {
                    const int task = first + (turn ? count - 1 - worked : worked);
                    if (!take(task)) break;
                    work(task);
                }
                if (worked) __atomic_add_fetch(&queue.done, worked, __ATOMIC_RELEASE);
                for (int spins = 0; turn == 0 && spins < PATIENT_SPINS; ++spins) {
                    if (is_over()) return;
                }
            }
            while (!is_over()) sched_yield();
        }

        bool is_over() const { return __atomic_load_n(&queue.done, __ATOMIC_ACQUIRE) >= finished; }
    };
};

NKM_END
