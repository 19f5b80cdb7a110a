// Work on a run of samples, in stages.
//
// A CPU is quickest if it finishes one stage for all samples before it begins the next, since no
// load then waits for its address. It keeps what the stages hand on in a slot for each sample. A
// GPU hides such waits behind other warps. It has one slot, and takes each sample through all
// stages.
#pragma once

#include "number.h"

namespace tomo {

// How many gaps of `spacing` samples a run may hold, if it has room for `knots` of them.
template <int slots, int knots>
TM_FN int gaps_in_run(int spacing, int wanted) {
  return slots == 1 ? 1 : minimum(minimum(knots, slots / spacing), wanted);
}

// `walk(visit, done)` calls visit(slot, sample) for each sample, and done(gap) after the last one
// of each gap. Each stage serves as `visit`; only the last goes with `done`.
template <int slots, class Walk, class Done, class Stage, class... Later>
TM_FN void in_stages(Walk&& walk, Done&& done, Stage&& stage, Later&&... later) {
  if constexpr (sizeof...(later) == 0) {
    walk(stage, done);
  } else if constexpr (slots == 1) {
    walk([&](int, const auto& sample) TM_INLINE { stage(0, sample), (later(0, sample), ...); },
         done);
  } else {
    walk(stage, [](int) TM_INLINE {});
    in_stages<slots>(walk, done, later...);
  }
}

}  // namespace tomo
