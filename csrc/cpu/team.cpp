#include "cpu/team.h"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <thread>
#include <vector>

#ifdef _OPENMP
#include <omp.h>
#endif

namespace tomo::cpu {
namespace {

double seconds() {
  return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

// Calls work(thread) on that many threads, with 0 on the calling one.
void fork_and_join(int threads, const std::function<void(int)>& work) {
  if (threads <= 1) return work(0);
#ifdef _OPENMP
#pragma omp parallel num_threads(threads)
  work(omp_get_thread_num());
#else
  std::vector<std::thread> others;
  for (int thread = 1; thread < threads; ++thread) others.emplace_back(work, thread);
  work(0);
  for (std::thread& other : others) other.join();
#endif
}

}  // namespace

Team::Team(int threads, std::function<void()> check)
    : threads_(std::max(threads, 1)), check_(std::move(check)), last_check_(seconds()) {}

void Team::check_now_and_then() {
  if (seconds() - last_check_ < 0.1) return;
  check_();
  last_check_ = seconds();
}

void Team::run(Index count, const std::function<void(Index, int)>& task) {
  std::atomic<Index> next{0};
  std::atomic<bool> failed{false};
  std::exception_ptr error;
  fork_and_join(static_cast<int>(std::min<Index>(threads_, count)), [&](int thread) {
    try {
      for (Index index; !failed && (index = next++) < count;) {
        task(index, thread);
        if (thread == 0) check_now_and_then();
      }
    } catch (...) {
      if (!failed.exchange(true)) error = std::current_exception();
    }
  });
  if (error) std::rethrow_exception(error);
}

}  // namespace tomo::cpu
