#include "cpu/team.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>

#include "cpu/pool.h"

namespace tomo::cpu {
namespace {

double seconds() {
  return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

}  // namespace

Team::Team(int threads, std::function<void()> check)
    : threads_(std::max(threads, 1)), check_(std::move(check)), last_check_(seconds()) {}

void Team::check_now_and_then() {
  if (seconds() - last_check_ < 0.1) return;
  check_();
  last_check_ = seconds();
}

void Team::run(Index count, const void* task, void (*call)(const void*, Index, int)) {
  std::atomic<Index> next{0};
  std::atomic<bool> failed{false};
  std::exception_ptr error;
  fork_and_join(static_cast<int>(std::min<Index>(threads_, count)), [&](int thread) {
    try {
      for (Index index; !failed && (index = next++) < count;) {
        call(task, index, thread);
        if (thread == 0) check_now_and_then();
      }
    } catch (...) {
      if (!failed.exchange(true)) error = std::current_exception();
    }
  });
  if (error) std::rethrow_exception(error);
}

}  // namespace tomo::cpu
