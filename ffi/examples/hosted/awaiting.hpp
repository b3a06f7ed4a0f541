// Lets a coroutine await a chainleaf_call.
#pragma once

#include <chainleaf.h>

#include <coroutine>
#include <future>
#include <memory>
#include <stdexcept>
#include <string>

inline void check(chainleaf_status status) {
  if (status != CHAINLEAF_STATUS_OK) throw std::runtime_error(chainleaf_last_error());
}

template <auto release>
struct Release {
  void operator()(auto *handle) const { release(handle); }
};
using Hits = std::unique_ptr<chainleaf_hits, Release<chainleaf_hits_free>>;
using Call = std::unique_ptr<chainleaf_call, Release<chainleaf_call_free>>;

struct Outcome {
  chainleaf_status status;
  std::string message;
  Hits hits;
};

// `co_await Start(call)` resumes on a thread of the library's.
class Start {
 public:
  explicit Start(const chainleaf_call *call) : call_(call) {}
  bool await_ready() const { return false; }
  // The coroutine may be running again, or have ended, before this returns.
  void await_suspend(std::coroutine_handle<> waiter) {
    waiter_ = waiter;
    check(chainleaf_call_start(call_, resume, this));
  }
  Outcome await_resume() { return std::move(outcome_); }

 private:
  static void resume(void *context, const chainleaf_outcome *outcome) {
    auto &self = *static_cast<Start *>(context);
    chainleaf_buffer_free(outcome->buffer);
    self.outcome_ = {outcome->status, outcome->message, Hits(outcome->hits)};
    self.waiter_.resume();
  }

  const chainleaf_call *call_;
  std::coroutine_handle<> waiter_;
  Outcome outcome_;
};

// A coroutine that starts at once. get() waits for its result.
template <class T>
struct Task : std::future<T> {
  struct promise_type : std::promise<T> {
    Task get_return_object() { return {this->get_future()}; }
    std::suspend_never initial_suspend() { return {}; }
    std::suspend_never final_suspend() noexcept { return {}; }
    void return_value(T value) { this->set_value(std::move(value)); }
    void unhandled_exception() { this->set_exception(std::current_exception()); }
  };
};
