// The separable-footprint projector with a trapezoid in both directions (SF-TT of Long, Fessler and
// Balter, 2010), integrated over each pixel.
#pragma once

#include "separable.h"

namespace tomo {

struct Footprint : Separable {
  template <class T, class V, class Visit>
  static TM_FN void taps(const View<T>& view, const Shadow<V>& shadow, Visit&& visit) {
    const Edges<V> e = edge_shadows(view, shadow);
    // Each profile is three boxes convolved. One box of equal variance stands for the last two.
    const Trapezoid<T, V> down(e.tall_rows,
                               sqrt(e.wide_rows * e.wide_rows + e.deep_rows * e.deep_rows));
    const Trapezoid<T, V> across(e.wide_cols, sqrt(e.shear * e.shear + e.deep_cols * e.deep_cols));
    separable_taps(view, shadow, e.shear, down, across, visit);
  }
};

}  // namespace tomo
