// Sums of the voxels' parts of the moments (see frame.h), for any voxel-driven model.
//
// A sum starts zeroed. What is the same for every voxel of a view waits until `moments(view)`.
#pragma once

#include "pixel.h"
#include "shadow.h"

namespace tomo {

// Of `amount` times the logarithm of the weight, at a fixed pixel and depth.
template <class V, bool astra_weight>
struct WeightMoments {
  Affine<V> sum;

  template <class T>
  TM_FN void add(const View<T>& view, const Shadow<V>& shadow, const V& amount) {
    const Vec3<V> direction = view.direction(shadow.row, shadow.col);
    sum.add_outer(amount * stretch(view, direction), direction);
    sum.add_diagonal(-amount);
  }

  template <class T>
  TM_FN Affine<V> moments(const View<T>&) const {
    return sum;
  }
};

template <class V>
struct WeightMoments<V, true> {
  V total;

  template <class T>
  TM_FN void add(const View<T>&, const Shadow<V>&, const V& amount) {
    total += amount;
  }

  template <class T>
  TM_FN Affine<V> moments(const View<T>& view) const {
    return view.astra_rate.map([&](T rate) TM_INLINE { return rate * total; });
  }
};

// Of mu * weight * pixel.value, where the pixel is sampled at the shadow.
template <class Model, class V>
struct DetectorMoments {
  Affine<V> pulls;
  WeightMoments<V, Model::astra_weight> weights;

  template <class T>
  TM_FN void add(const View<T>& view, const Shadow<V>& shadow, const V& mu, Pixel<V> pixel) {
    const V amount = mu * shadow.weight;
    weights.add(view, shadow, amount * pixel.value);
    if constexpr (!Model::astra_weight) {
      pixel = with_obliquity(view, stretch(view, view.direction(shadow.row, shadow.col)), pixel);
    }
    pulls.add_moment((amount * shadow.magnification) * pull(shadow.row, shadow.col, pixel),
                     shadow.position);
  }

  template <class T>
  TM_FN Affine<V> moments(const View<T>& view) const {
    return weights.moments(view) + Affine<V>{force(view, pulls.z), force(view, pulls.y),
                                             force(view, pulls.x), force(view, pulls.offset)};
  }
};

// Of amount * mu, where mu is sampled at a point that moves with the scanner: G_f.
template <class Model, class V>
struct VolumeMoments {
  Affine<V> sum;
  WeightMoments<V, Model::astra_weight> weights;

  // `voxels.at(dz, dy, dx)` reads at an offset from the voxel, and gives zero outside the volume.
  template <class T, class Voxels>
  TM_FN void add(const View<T>& view, const Shadow<V>& shadow, const Voxels& voxels,
                 const V& amount) {
    const Vec3<V> difference{voxels.at(1, 0, 0) - voxels.at(-1, 0, 0),
                             voxels.at(0, 1, 0) - voxels.at(0, -1, 0),
                             voxels.at(0, 0, 1) - voxels.at(0, 0, -1)};
    sum.add_moment((T(0.5) * amount) * difference, shadow.position);
    const V product = amount * voxels.at(0, 0, 0);
    sum.add_diagonal(product);
    weights.add(view, shadow, product);
  }

  template <class T>
  TM_FN Affine<V> moments(const View<T>& view) const {
    return sum + weights.moments(view);
  }
};

}  // namespace tomo
