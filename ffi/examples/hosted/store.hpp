// A host for an index's data: a multi-version map, behind a device that is slow and unreliable.
#pragma once

#include <chainleaf.h>

#include <atomic>
#include <condition_variable>
#include <functional>
#include <latch>
#include <map>
#include <mutex>
#include <optional>
#include <random>
#include <shared_mutex>
#include <string>
#include <thread>
#include <vector>

// Runs some jobs at once, and the others later on its own threads, in any order.
class Device {
 public:
  using Job = std::function<void(bool fails)>;

  std::atomic<unsigned> delay_one_in = 16, fail_one_in = 0, delayed = 0, failed = 0;

  void submit(Job job) {
    if (!one_in(delay_one_in)) return run(job);
    delayed++;
    std::lock_guard lock(mutex_);
    queue_.push_back(std::move(job));
    queued_.notify_one();
  }

  static bool one_in(unsigned count) { return count > 0 && random()() % count == 0; }

 private:
  static std::minstd_rand &random() {
    static std::atomic<unsigned> seeds = 1;
    thread_local std::minstd_rand random(seeds++ * 7919);
    return random;
  }

  void run(const Job &job) {
    bool fails = one_in(fail_one_in);
    failed += fails;
    job(fails);
  }

  void serve(std::stop_token stop) {
    std::unique_lock lock(mutex_);
    while (queued_.wait(lock, stop, [&] { return !queue_.empty(); })) {
      std::swap(queue_[random()() % queue_.size()], queue_.back());
      Job job = std::move(queue_.back());
      queue_.pop_back();
      lock.unlock();
      if (one_in(64)) std::this_thread::sleep_for(std::chrono::microseconds(200));
      run(job);
      lock.lock();
    }
  }

  std::mutex mutex_;
  std::condition_variable_any queued_;
  std::vector<Job> queue_;
  std::jthread threads_[2] = {std::jthread(std::bind_front(&Device::serve, this)),
                              std::jthread(std::bind_front(&Device::serve, this))};
};

// A snapshot is the number of the last write. A real store would drop the versions that no snapshot
// can see.
class Store {
 public:
  // Waits until the library has called `release`.
  ~Store() { released_.wait(); }

  // Call it once.
  chainleaf_host host() {
    return {
        .struct_size = sizeof(chainleaf_host),
        .context = this,
        .snapshot = [](void *store) { return reinterpret_cast<void *>(of(store).last_.load()); },
        .release_snapshot = [](void *, void *) {},
        .read = [](void *store, void *snapshot, const chainleaf_slice *keys, size_t count,
                   chainleaf_reply *reply) {
          of(store).answer(reply, [=] { of(store).read(version(snapshot), keys, count, reply); });
        },
        .scan = [](void *store, void *snapshot, chainleaf_slice start, chainleaf_slice end, size_t limit,
                   chainleaf_reply *reply) {
          of(store).answer(reply, [=] { of(store).scan(version(snapshot), start, end, limit, reply); });
        },
        .write = [](void *store, const chainleaf_slice *keys, const chainleaf_slice *values, size_t count,
                    uint64_t, chainleaf_reply *reply) {
          of(store).answer(reply, [=] { of(store).write(keys, values, count); });
        },
        .release = [](void *store) { of(store).released_.count_down(); },
    };
  }

  Device &device() { return device_; }

 private:
  using History = std::vector<std::pair<uintptr_t, std::optional<std::string>>>;

  static Store &of(void *context) { return *static_cast<Store *>(context); }
  static uintptr_t version(void *snapshot) { return reinterpret_cast<uintptr_t>(snapshot); }
  static std::string_view view(chainleaf_slice bytes) {
    return {static_cast<const char *>(bytes.data), bytes.length};
  }

  static chainleaf_slice value_at(const History &history, uintptr_t version) {
    auto entry = history.rbegin();
    while (entry != history.rend() && entry->first > version) entry++;
    if (entry == history.rend() || !entry->second) return {};
    return {entry->second->data(), entry->second->size()};
  }

  // Half of the failed requests still take effect, as when only the response is lost.
  void answer(chainleaf_reply *reply, auto work) {
    device_.submit([=](bool fails) {
      if (!fails || Device::one_in(2)) work();
      chainleaf_reply_finish(reply, fails ? "the device timed out" : nullptr);
    });
  }

  void read(uintptr_t version, const chainleaf_slice *keys, size_t count, chainleaf_reply *reply) {
    std::shared_lock lock(mutex_);
    std::vector<chainleaf_slice> values(count);
    for (size_t at = 0; at < count; at++) {
      if (auto found = map_.find(view(keys[at])); found != map_.end()) values[at] = value_at(found->second, version);
    }
    // Values can be supplied in any number of calls, in any order.
    chainleaf_reply_values(reply, 1, values.data() + 1, count - 1);
    chainleaf_reply_values(reply, 0, values.data(), 1);
  }

  void scan(uintptr_t version, chainleaf_slice start, chainleaf_slice end, size_t limit, chainleaf_reply *reply) {
    std::shared_lock lock(mutex_);
    for (auto at = map_.lower_bound(view(start)); limit > 0 && at != map_.end() && at->first < view(end); at++) {
      chainleaf_entry entry = {{at->first.data(), at->first.size()}, value_at(at->second, version)};
      if (!entry.value.data) continue;
      chainleaf_reply_entries(reply, &entry, 1);
      limit--;
    }
  }

  void write(const chainleaf_slice *keys, const chainleaf_slice *values, size_t count) {
    std::lock_guard lock(mutex_);
    for (size_t at = 0; at < count; at++) {
      auto &entry = map_[std::string(view(keys[at]))].emplace_back(last_ + 1, std::nullopt);
      if (values[at].data) entry.second = view(values[at]);
    }
    last_++;
  }

  std::shared_mutex mutex_;
  std::map<std::string, History, std::less<>> map_;
  std::atomic<uintptr_t> last_ = 0;
  std::latch released_{1};
  Device device_;
};
