// The threads of one call. OpenMP is torch's own pool, so the two never fight over the cores.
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
  void run(Index count, const std::function<void(Index, int)>& task);

 private:
  void check_now_and_then();

  int threads_;
  std::function<void()> check_;
  double last_check_;
};

}  // namespace tomo::cpu
