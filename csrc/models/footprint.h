// The separable-footprint projector with a trapezoid in both directions (SF-TT of Long, Fessler and
// Balter, 2010), integrated over each pixel.
#pragma once

#include "separable.h"

namespace tomo {

// The convolution of two boxes, with unit area.
template <class T, class V>
struct Trapezoid {
  V longer, shorter, width, height, bend;

  TM_FN Trapezoid(const V& a, const V& b)
      : longer(maximum(maximum(a, b), V(T(1e-6)))),
        shorter(maximum(minimum(a, b), V(T(1e-15)))),
        width(longer + shorter),
        height(T(1) / longer),
        bend(T(0.5) / shorter) {}

  TM_FN V share(const V& t) const {
    const V rise = clamp(t, V(0), shorter), fall = clamp(t - longer, V(0), shorter);
    return height * (clamp(t - shorter, V(0), longer) + bend * (rise - fall) * (rise + fall));
  }
};

struct Footprint : VoxelDriven {
  static constexpr bool differentiable = false;

  template <class T, class V, class Visit>
  static TM_FN void taps(const View<T>& view, const Shadow<V>& shadow, Visit&& visit) {
    const Edges<V> e = edge_shadows(view, shadow);
    // Down the rows all three edges cast a shadow. One box of equal variance stands for two.
    const V slant = sqrt(e.wide_rows * e.wide_rows + e.deep_rows * e.deep_rows);
    separable_taps(view, shadow, e.shear, Trapezoid<T, V>(e.tall_rows, slant),
                   Trapezoid<T, V>(e.wide_cols, e.deep_cols), visit);
  }
};

}  // namespace tomo
