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
  static constexpr bool outlined = false;  // see separable.h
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
TM_FN V flat_weight(const View<T>& view, const V& row, const V& col, const V& magnification) {
  const V area = magnification * magnification;
  if constexpr (Model::astra_weight) {
    return view.astra_weight * area;
  } else {
    return view.adjoint_weight * area * view.direction_length(row, col);
  }
}

template <class Model, class T, class V>
TM_FN Shadow<V> cast_on_plane(const View<T>& view, const Vec3<V>& position,
                              const V& magnification) {
  const V row = view.row(position) * magnification, col = view.col(position) * magnification;
  return {position, row, col, magnification, flat_weight<Model>(view, row, col, magnification)};
}

// Zero behind the source, unless the point is known to lie `in_front`.
template <bool in_front = false, class T, class V>
TM_FN V magnification_at(const View<T>& view, const Vec3<V>& position) {
  const V depth = view.depth(position);
  return in_front ? T(1) / depth : select(depth > view.min_depth, T(1) / depth, V(0));
}

template <class Model, class T, class V>
TM_FN Shadow<V> cast_shadow(const View<T>& view, const Vec3<V>& position) {
  if constexpr (Model::curved) return cast_on_cylinder<Model>(view, position, aim(view, position));
  return cast_on_plane<Model>(view, position, magnification_at(view, position));
}

// The taps of a shadow on some images. A back end that worked them out ahead may overload this.
template <class Images, class Model, class T, class V, class Visit>
TM_FN void taps_on(const Images&, Model, const View<T>& view, const Shadow<V>& shadow,
                   Visit&& visit) {
  Model::taps(view, shadow, visit);
}

}  // namespace tomo
