// Where threads come from.
//
// An OpenMP runtime's threads spin for a while after their work, so two runtimes would fight over
// the cores. The kernels therefore link none. They call the one that torch has loaded, whichever
// compilers built the two.
#pragma once

#include <functional>

namespace tomo::cpu {

// `find` gives the address of a function of an OpenMP runtime, or null. Returns whether that is
// GNU's, LLVM's or Intel's. Without one, threads are started for each task and end with it.
bool share_pool(const std::function<void*(const char* name)>& find);

// Calls work(thread) on at most that many threads, with 0 on the calling one. It must not throw.
void fork_and_join(int threads, const std::function<void(int)>& work);

}  // namespace tomo::cpu
