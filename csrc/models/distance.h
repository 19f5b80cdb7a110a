// The distance-driven projector (De Man and Basu, 2004): the volume is cut into the slabs that face
// the source, the boundaries of a voxel in its slab are mapped onto the detector, and its weight is
// shared by their overlap with the pixels' boundaries.
#pragma once

#include "separable.h"

namespace tomo {

template <class T, class V>
struct Box {
  V width, height;

  TM_FN explicit Box(const V& extent) : width(maximum(extent, V(T(1e-6)))), height(T(1) / width) {}

  TM_FN V share(const V& t) const { return clamp(t * height, V(0), V(1)); }
};

struct Distance : VoxelDriven {
  static constexpr bool differentiable = false;

  template <class T, class V, class Visit>
  static TM_FN void taps(const View<T>& view, const Shadow<V>& shadow, Visit&& visit) {
    const Edges<V> e = edge_shadows(view, shadow);
    separable_taps(view, shadow, e.shear, Box<T, V>(e.tall_rows), Box<T, V>(e.wide_cols), visit);
  }
};

}  // namespace tomo
