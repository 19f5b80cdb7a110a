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

// Only a cylinder pays for the moments of a warp.
template <class Model, class V>
TM_FN auto moments_of(const Affine<V>& motion, const Bend<V>& bend) {
  if constexpr (Model::curved) {
    return Change<V>{motion, bend};
  } else {
    return motion;
  }
}

// Of mu * weight * pixel.value, where the pixel is sampled at the shadow.
template <class Model, class V>
struct DetectorMoments {
  Affine<V> pulls;
  WeightMoments<V, Model::astra_weight> weights;
  Bend<V> bend;

  template <class T>
  TM_FN void add(const View<T>& view, const Shadow<V>& shadow, const V& mu, const Pixel<V>& pixel) {
    pulls.add_moment(add_all_but_pull(view, shadow, mu, pixel), shadow.position);
  }

  // Returns the pull, which alone depends on the voxel's position, for the caller to add.
  template <class T>
  TM_FN Vec3<V> add_all_but_pull(const View<T>& view, Shadow<V> shadow, const V& mu,
                                 Pixel<V> pixel) {
    const V amount = mu * shadow.weight;
    if constexpr (Model::curved) {
      Arc<V> arc = arc_at(view, shadow.row, shadow.col);
      Painted<V> painted = paint<Model::astra_weight>(view, arc, pixel);
      bend.add(amount, painted.bend);
      shadow.row = arc.row, shadow.col = arc.col, pixel = painted.pixel;
    }
    weights.add(view, shadow, amount * pixel.value);
    if constexpr (!Model::astra_weight) {
      pixel = with_obliquity(view, stretch(view, view.direction(shadow.row, shadow.col)), pixel);
    }
    return (amount * shadow.magnification) * pull(shadow.row, shadow.col, pixel);
  }

  template <class T>
  TM_FN auto moments(const View<T>& view) const {
    const Affine<V> forces{force(view, pulls.z), force(view, pulls.y), force(view, pulls.x),
                           force(view, pulls.offset)};
    return moments_of<Model>(weights.moments(view) + forces, bend);
  }
};

// Of amount * mu, where mu is sampled at a point that moves with the scanner: G_f.
template <class Model, class V>
struct VolumeMoments {
  Affine<V> sum;
  WeightMoments<V, Model::astra_weight> weights;
  Bend<V> bend;

  // `voxels.at(dz, dy, dx)` reads at an offset from the voxel, and gives zero outside the volume.
  template <class T, class Voxels>
  TM_FN void add(const View<T>& view, Shadow<V> shadow, const Voxels& voxels, const V& amount) {
    const Vec3<V> difference{voxels.at(1, 0, 0) - voxels.at(-1, 0, 0),
                             voxels.at(0, 1, 0) - voxels.at(0, -1, 0),
                             voxels.at(0, 0, 1) - voxels.at(0, 0, -1)};
    sum.add_moment((T(0.5) * amount) * difference, shadow.position);
    const V product = amount * voxels.at(0, 0, 0);
    sum.add_diagonal(product);
    if constexpr (Model::curved) {
      Arc<V> arc = arc_at(view, shadow.row, shadow.col);
      shadow.row = arc.row, shadow.col = arc.col;
      add_bend(view, arc, shadow.position, (T(0.5) * amount) * difference, product);
    }
    weights.add(view, shadow, product);
  }

  template <class T>
  TM_FN auto moments(const View<T>& view) const {
    return moments_of<Model>(sum + weights.moments(view), bend);
  }

 private:
  // A warp slides the point parallel to the detector's plane. The adjoint's weight makes up for
  // the crowding of such points, but grows with the ray. ASTRA's does neither.
  template <class T>
  TM_FN void add_bend(const View<T>& view, const Arc<V>& arc, const Vec3<V>& position,
                      const Vec3<V>& slope, const V& product) {
    Vec3<V> force = (view.cylinder.distance * view.depth(position)) * slope;
    V of_x = V(0);
    if constexpr (Model::astra_weight) {
      bend.add(product, facing_moments(arc));
      of_x = -product * view.cylinder.sag.z * arc.sin * arc.over_facing;
    } else {
      force = force + product * stretch(view, view.direction(arc.row, arc.col));
    }
    bend.add(V(1), slide_moments(view, arc, dot(force, view.direction.per_row),
                                 dot(force, view.direction.per_col) + of_x));
  }
};

}  // namespace tomo
