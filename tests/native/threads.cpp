// Teams on threads of their own, and then on the pool of each OpenMP library that is named.
#include <algorithm>
#include <atomic>
#include <chrono>
#include <stdexcept>
#include <thread>
#include <vector>

#ifndef _WIN32
#include <dlfcn.h>
#endif

#include "cpu/pool.h"
#include "cpu/team.h"
#include "expect.h"

using namespace tomo;

namespace {

template <class Function>
bool throws(Function&& function) {
  try {
    function();
  } catch (const std::range_error&) {
    return true;
  }
  return false;
}

// Returns the most forks that any thread but the caller has now been part of.
int test_fork(const std::string& name) {
  std::vector<std::thread::id> ids(4);
  std::vector<int> forks(4);
  cpu::fork_and_join(4, [&](int thread) {
    static thread_local int count = 0;
    ids.at(thread) = std::this_thread::get_id(), forks.at(thread) = ++count;
  });
  expect(ids[0] == std::this_thread::get_id(), name + ": thread 0 is the caller");
  expect(std::count(forks.begin(), forks.end(), 0) == 0, name + ": each number is given once");
  return *std::max_element(forks.begin() + 1, forks.end());
}

void test_team(const std::string& name) {
  cpu::Team team(3, [] {});
  std::vector<std::atomic<int>> runs(1000);
  team.run(runs.size(), [&](Index task, int) { ++runs[task]; });
  expect(std::count(runs.begin(), runs.end(), 1) == 1000, name + ": each task runs once");

  const auto fail = [](Index, int) { throw std::range_error("task"); };
  expect(throws([&] { team.run(100, fail); }), name + ": a task's exception reaches the caller");

  cpu::Team cancelled(3, [] { throw std::range_error("check"); });
  const auto idle = [](Index, int) { std::this_thread::sleep_for(std::chrono::milliseconds(10)); };
  expect(throws([&] { cancelled.run(10000, idle); }), name + ": the check cancels a call");
}

#ifndef _WIN32
// `hidden` is a function that the library is to lack, as those for Windows lack GNU's.
void test_runtime(const std::string& path, const std::string& hidden) {
  void* const library = dlopen(path.c_str(), RTLD_NOW);
  expect(library, path + " loads");
  const auto find = [&](const char* name) {
    return name == hidden ? nullptr : dlsym(library, name);
  };
  if (!library || (!hidden.empty() && !find("__kmpc_fork_call"))) return;
  const std::string name = path + (hidden.empty() ? "" : " without " + hidden);
  std::printf("%s\n", name.c_str());
  expect(cpu::share_pool(find), name + " is recognised");
  test_fork(name);
  expect(test_fork(name) > 1, name + ": threads outlive a fork");
  test_team(name);
}
#endif

}  // namespace

int main([[maybe_unused]] int count, [[maybe_unused]] char** arguments) {
  expect(!cpu::share_pool([](const char*) { return nullptr; }), "no runtime is found in nothing");
  test_fork("own threads");
  expect(test_fork("own threads") == 1, "own threads end with their fork");
  test_team("own threads");
#ifndef _WIN32
  for (int i = 1; i < count; ++i)
    for (const char* hidden : {"", "GOMP_parallel"}) test_runtime(arguments[i], hidden);
#endif
  return report();
}
