// The threads of one call.
#pragma once

#include <functional>

#include "models/number.h"

namespace tomo::cpu {

// Below a third of a millisecond of work, more threads gain little, and on a busy machine waiting
// for one costs many times as much.
inline int threads_for(double samples, int threads) { return samples < 1e5 ? 1 : threads; }

class Team {
 public:
  // `check` runs on the calling thread ten times a second, and throws to cancel the call.
  Team(int threads, std::function<void()> check);

  int size() const { return threads_; }

  // Runs task(index, thread) for each index below `count`, and rethrows the first exception.
  template <class Task>
  void run(Index count, const Task& task) {
    run(count, &task, [](const void* erased, Index index, int thread) {
      (*static_cast<const Task*>(erased))(index, thread);
    });
  }

 private:
  // A std::function would bring inline functions that all instruction sets share: see buffer.h.
  void run(Index count, const void* task, void (*call)(const void*, Index, int));
  void check_now_and_then();

  int threads_;
  std::function<void()> check_;
  double last_check_;
};

}  // namespace tomo::cpu
