// The builds of the kernels that a call can be given to.
#pragma once

#include <vector>

#include "common/call.h"
#include "cpu/team.h"

namespace tomo::cpu {

struct InstructionSet {
  const char* name;
  void (*for_float)(Team&, const Call&);
  void (*for_double)(Team&, const Call&);

  void run(Team& team, const Call& call) const {
    (call.double_precision ? for_double : for_float)(team, call);
  }
};

// Those that were built and that this processor has, from slowest to fastest.
const std::vector<InstructionSet>& instruction_sets();

}  // namespace tomo::cpu
