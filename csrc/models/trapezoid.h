// The convolution of two boxes: the profile of a separable footprint along one axis.
#pragma once

#include "number.h"

namespace tomo {

// Its plateau has the height one, so its area is `longer`.
template <class V>
struct Trapezoid {
  V longer, shorter, width, bend;

  static TM_FN Trapezoid of(const V& a, const V& b) {
    const V longer = maximum(maximum(a, b), V(1e-6)), shorter = maximum(minimum(a, b), V(1e-15));
    return {longer, shorter, longer + shorter, V(0.5) / shorter};
  }

  // An integral of the profile, up to t >= 0 from its start. It is constant beyond the end.
  TM_FN V integral(const V& t) const {
    const V within = minimum(t, width), on_ramp = within - clamp(within, shorter, longer);
    return within - (bend * on_ramp) * abs(on_ramp);
  }

  TM_FN V integral_at_start() const { return V(0.5) * shorter; }
  TM_FN Pair<V> integrals_at_ends() const { return {integral_at_start(), integral(width)}; }
};

}  // namespace tomo
