// What the voxel-driven models share: where a voxel's centre lands, and with what weight.
//
// A model spreads that weight over pixels. Its `taps(view, shadow, visit)` calls
// `visit(row, col, fractions)` for `stroke` pixels from (row, col) on. The fractions of a
// shadow add up to one, and pixels off the detector may be among them.
#pragma once

#include "pixel.h"

namespace tomo {

struct VoxelDriven {
  static constexpr bool astra_weight = false;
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
TM_FN Shadow<V> cast_shadow(const View<T>& view, const Vec3<V>& position) {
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

// Adds `amount` times the moments of the logarithm of the weight, at a fixed pixel and depth.
template <class Model, class T, class V>
TM_FN void add_weight_moments(Affine<V>& m, const View<T>& view, const Shadow<V>& shadow,
                              const V& amount) {
  if constexpr (Model::astra_weight) {
    m.z = m.z + amount * view.astra_rate.z;
    m.y = m.y + amount * view.astra_rate.y;
    m.x = m.x + amount * view.astra_rate.x;
  } else {
    const Vec3<V> direction = view.direction(shadow.row, shadow.col);
    m.add_outer(amount * stretch(view, direction), direction);
    m.add_diagonal(-amount);
  }
}

// Adds the moments of weight * pixel.value, where the pixel is sampled at the shadow.
template <class Model, class T, class V>
TM_FN void add_detector_moments(Affine<V>& m, const View<T>& view, const Shadow<V>& shadow,
                                Pixel<V> pixel) {
  pixel = pixel.scaled(shadow.weight);
  add_weight_moments<Model>(m, view, shadow, pixel.value);
  if constexpr (!Model::astra_weight) {
    pixel = with_obliquity(view, stretch(view, view.direction(shadow.row, shadow.col)), pixel);
  }
  const Vec3<V> force = pull(view, shadow.row, shadow.col, pixel.scaled(shadow.magnification));
  m.add_moment(force, shadow.position);
}

// Adds the moments of amount * mu, where mu is sampled at a point that moves with the scanner: G_f.
// `voxels.at(dz, dy, dx)` reads at an offset from the voxel, and gives zero outside the volume.
template <class Model, class T, class V, class Voxels>
TM_FN void add_volume_moments(Affine<V>& m, const View<T>& view, const Shadow<V>& shadow,
                              const Voxels& voxels, const V& amount) {
  const Vec3<V> difference{voxels.at(1, 0, 0) - voxels.at(-1, 0, 0),
                           voxels.at(0, 1, 0) - voxels.at(0, -1, 0),
                           voxels.at(0, 0, 1) - voxels.at(0, 0, -1)};
  m.add_moment((T(0.5) * amount) * difference, shadow.position);
  const V product = amount * voxels.at(0, 0, 0);
  m.add_diagonal(product);
  add_weight_moments<Model>(m, view, shadow, product);
}

}  // namespace tomo
