// The distance-driven projector (De Man and Basu, 2004): the volume is cut into the slabs that face
// the source, the boundaries of a voxel in its slab are mapped onto the detector, and its weight is
// shared by their overlap with the pixels' boundaries.
#pragma once

#include "separable.h"

namespace tomo {

struct Distance : Separable {
  template <class T, class V, class Visit>
  static TM_FN void taps(const View<T>& view, const Shadow<V>& shadow, Visit&& visit) {
    const Edges<V> e = edge_shadows(view, shadow);
    // These are boxes, unless the slab is tilted against the detector's rows.
    const Trapezoid<T, V> down(e.tall_rows, e.wide_rows), across(e.wide_cols, abs(e.shear));
    separable_taps(view, shadow, e.shear, down, across, visit);
  }
};

}  // namespace tomo
