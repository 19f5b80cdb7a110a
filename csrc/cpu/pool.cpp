#include "cpu/pool.h"

#include <atomic>
#include <cstdint>
#include <system_error>
#include <thread>
#include <vector>

namespace tomo::cpu {
namespace {

// Numbers the threads as they arrive.
struct Fork {
  const std::function<void(int)>& work;
  std::thread::id caller = std::this_thread::get_id();
  std::atomic<int> others{0};

  static void enter(void* address) {
    Fork& fork = *static_cast<Fork*>(address);
    fork.work(std::this_thread::get_id() == fork.caller ? 0 : ++fork.others);
  }
};

// Where a parallel region stands in the source: the `ident_t` of LLVM and Intel.
struct Place {
  std::int32_t reserved, flags, unused[2];
  const char* source;
};

// The functions that compilers call for `#pragma omp parallel`, which makes them a stable ABI.
struct Runtime {
  // GNU's.
  void (*parallel)(void (*)(void*), void*, unsigned threads, unsigned flags);
  // LLVM's and Intel's.
  std::int32_t (*global_number)(Place*);
  void (*push_threads)(Place*, std::int32_t global_number, std::int32_t threads);
  void (*fork)(Place*, std::int32_t arguments, void (*)(std::int32_t*, std::int32_t*, void*), ...);

  bool is_llvm() const { return global_number && push_threads && fork; }
};

Runtime runtime{};

void run_on_llvm(int threads, Fork& fork) {
  static Place place{0, 2, {}, ";unknown;unknown;0;0;;"};
  const auto enter = [](std::int32_t*, std::int32_t*, void* address) { Fork::enter(address); };
  runtime.push_threads(&place, runtime.global_number(&place), threads);
  runtime.fork(&place, 1, enter, static_cast<void*>(&fork));
}

void run_on_new_threads(int threads, Fork& fork) {
  std::vector<std::thread> others;
  others.reserve(threads);
  try {
    for (int thread = 1; thread < threads; ++thread) others.emplace_back(Fork::enter, &fork);
  } catch (const std::system_error&) {  // those that did start share the work
  }
  Fork::enter(&fork);
  for (std::thread& other : others) other.join();
}

}  // namespace

bool share_pool(const std::function<void*(const char*)>& find) {
  const auto load = [&](auto*& function, const char* name) {
    function = reinterpret_cast<decltype(+function)>(find(name));
  };
  load(runtime.parallel, "GOMP_parallel");
  load(runtime.global_number, "__kmpc_global_thread_num");
  load(runtime.push_threads, "__kmpc_push_num_threads");
  load(runtime.fork, "__kmpc_fork_call");
  return runtime.parallel || runtime.is_llvm();
}

void fork_and_join(int threads, const std::function<void(int)>& work) {
  if (threads <= 1) return work(0);
  Fork fork{work};
  // On Linux all runtimes have GNU's function, so the first that was found is the one in use.
  if (runtime.parallel) return runtime.parallel(Fork::enter, &fork, threads, 0);
  if (runtime.is_llvm()) return run_on_llvm(threads, fork);
  run_on_new_threads(threads, fork);
}

}  // namespace tomo::cpu
