// The distance-driven projector (De Man and Basu, 2004): the volume is cut into the slabs that face
// the source, the boundaries of a voxel in its slab are mapped onto the detector, and its weight is
// shared by their overlap with the pixels' boundaries.
#pragma once

#include "separable.h"

namespace tomo {

struct Distance : Separable<Distance> {
  template <class V>
  static TM_FN Outline<V> outline(const Edges<V>& e) {
    // These are boxes, unless the slab is tilted against the detector's rows.
    return outline_of(e.shear, Trapezoid<V>::of(e.tall_rows, e.wide_rows),
                      Trapezoid<V>::of(e.wide_cols, abs(e.shear)));
  }
};

}  // namespace tomo
