// What the voxel-driven models share: where a voxel's centre lands, and with what weight.
//
// A model spreads that weight over pixels. Its `taps(view, shadow, visit)` calls
// `visit(row, col, fractions)` for `stroke` pixels from (row, col) on. The fractions of a
// shadow add up to one, and pixels off the detector may be among them.
#pragma once

#include "cylinder.h"

namespace tomo {

struct VoxelDriven {
  static constexpr bool astra_weight = false, curved = false;
};

// The same model on a cylindrical detector.
template <class Model>
struct Curved : Model {
  static constexpr bool curved = true;
};

// The fractions of some neighbouring pixels of a row.
template <class V, int count>
struct Stroke {
  V at[count];
};

template <class V>
struct Shadow {
  Vec3<V> position;
  V row, col;
  V magnification;  // 1 / depth
  V weight;
};

template <class Model, class T, class V>
TM_FN Shadow<V> cast_on_cylinder(const View<T>& view, const Vec3<V>& position,
                                 const Aim<V>& aimed) {
  Landing<V> at = land(view, position, aimed);
  V weight = at.enlargement * at.enlargement;
  if constexpr (Model::astra_weight) {
    weight = view.astra_weight * weight;
  } else {
    const V ray = at.magnification * length(view, position - view.source);
    weight = (view.adjoint_weight / view.cylinder.distance) * weight * ray * at.foreshortening;
  }
  return {position, at.row, at.col, at.magnification, weight};
}

template <class Model, class T, class V>
TM_FN Shadow<V> cast_shadow(const View<T>& view, const Vec3<V>& position) {
  if constexpr (Model::curved) return cast_on_cylinder<Model>(view, position, aim(view, position));
  const V depth = view.depth(position);
  Shadow<V> shadow;
  shadow.position = position;
  shadow.magnification = select(depth > view.min_depth, T(1) / depth, V(0));
  shadow.row = view.row(position) * shadow.magnification;
  shadow.col = view.col(position) * shadow.magnification;
  const V area = shadow.magnification * shadow.magnification;
  if constexpr (Model::astra_weight) {
    shadow.weight = view.astra_weight * area;
  } else {
    shadow.weight =
        view.adjoint_weight * area * length(view, view.direction(shadow.row, shadow.col));
  }
  return shadow;
}

}  // namespace tomo
