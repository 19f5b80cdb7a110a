// The separable-footprint projector with a trapezoid in both directions (SF-TT of Long, Fessler and
// Balter, 2010), integrated over each pixel.
#pragma once

#include "separable.h"

namespace tomo {

struct Footprint : Separable<Footprint> {
  template <class V>
  static TM_FN Outline<V> outline(const Edges<V>& e) {
    // Each profile is three boxes convolved. One box of equal variance stands for the last two.
    const V rows = sqrt(e.wide_rows * e.wide_rows + e.deep_rows * e.deep_rows);
    const V cols = sqrt(e.shear * e.shear + e.deep_cols * e.deep_cols);
    return outline_of(e.shear, Trapezoid<V>::of(e.tall_rows, rows),
                      Trapezoid<V>::of(e.wide_cols, cols));
  }
};

}  // namespace tomo
