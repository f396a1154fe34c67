// Helper threads that stay between kernel calls, since a new thread can take longer to reach a core than a short kernel
// takes to run. Only module.cpp includes this.
#pragma once
#include <unistd.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

namespace nkm {

class Helper {
    // The gap between two of a solver's calls is shorter than this, so it does not sleep through them.
    static constexpr std::chrono::microseconds PATIENCE{300};
    std::mutex mutex;
    std::condition_variable wake;
    std::function<void()> job;
    std::atomic<bool> is_busy{false};
    std::thread thread{[this] { serve(); }};

    void serve() {
        while (true) {
            const auto deadline = std::chrono::steady_clock::now() + PATIENCE;
            while (!is_busy && std::chrono::steady_clock::now() < deadline) std::this_thread::yield();
            if (!is_busy) {
                std::unique_lock lock(mutex);
                wake.wait(lock, [this] { return is_busy.load(); });
            }
            if (!job) return;
            job();
            is_busy = false;
        }
    }

   public:
    void start(std::function<void()> work) {
        job = std::move(work);
        const std::lock_guard lock(mutex);
        is_busy = true;
        wake.notify_one();
    }

    void finish() const {
        while (is_busy) std::this_thread::yield();
    }

    ~Helper() {
        start(nullptr);
        thread.join();
    }
};

// Each calling thread has its own, so calls from many Python threads do not meet.
class Helpers {
    pid_t process = getpid();
    std::vector<std::unique_ptr<Helper>> members;

    // A forked child has the objects but not their threads, and can only let go of them.
    void forget_if_forked() {
        if (process == getpid()) return;
        for (auto& member : members) static_cast<void>(member.release());
        members.clear();
        process = getpid();
    }

   public:
    void ensure(size_t count) {
        forget_if_forked();
        while (members.size() < count) members.push_back(std::make_unique<Helper>());
    }

    Helper& operator[](size_t index) { return *members[index]; }
    ~Helpers() { forget_if_forked(); }
};

}  // namespace nkm
