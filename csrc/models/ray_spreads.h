// What a ray leaves in the volume: the transposes of the sums in ray_sums.h.
// `cell(view, ray, k)` gives the amounts to add to plane k.
#pragma once

#include "pixel.h"
#include "ray.h"

namespace tomo {

template <class RayModel, class V>
struct ValueSpread {
  using Model = RayModel;
  static constexpr int detector_halo = 0;
  V amount;

  template <class T>
  TM_FN ValueSpread(const View<T>&, const Ray<V>& ray, const Pixel<V>& pixel, const Change<T>*)
      : amount(pixel.value * ray.step) {}

  template <class T>
  TM_FN Cell<V> cell(const View<T>&, const Ray<V>& ray, T k) const {
    return Model::cell(ray, k).scaled(amount);
  }
};

// The derivative of the backprojection along one motion. A Sum is linear in its terms, and they in
// the voxels, so feeding it unit terms and unit voxels transposes it without any new mathematics.
template <class Sum, class V>
struct DerivativeSpread {
  using Model = typename Sum::Model;
  static constexpr int detector_halo = Sum::detector_halo;
  V rates[Sum::size];

  template <class T>
  TM_FN DerivativeSpread(const View<T>& view, const Ray<V>& ray, const Pixel<V>& pixel,
                         const Change<T>* motion) {
    TM_UNROLL
    for (int n = 0; n < Sum::size; ++n) {
      Sum unit{};
      unit.terms[n] = V(1);
      rates[n] = dot(unit.moments(view, ray, pixel), *motion);
    }
  }

  template <class T>
  TM_FN Cell<V> cell(const View<T>& view, const Ray<V>& ray, T k) const {
    Cell<V> at = Model::cell(ray, k);
    return {at.a,
            at.b,
            {share(view, ray, k, {0, 0}), share(view, ray, k, {0, 1})},
            {share(view, ray, k, {1, 0}), share(view, ray, k, {1, 1})}};
  }

 private:
  struct UnitVoxel {
    int a, b;

    TM_FN UnitVoxel at(const V&, const V&) const { return *this; }
    TM_FN Pair<V> pair(int, int da, int) const {
      return {V(da == a && b == 0 ? 1 : 0), V(da == a && b == 1 ? 1 : 0)};
    }
    TM_FN Pair<V> pair(int da, int db) const { return pair(0, da, db); }
  };

  template <class T>
  TM_FN V share(const View<T>& view, const Ray<V>& ray, T k, UnitVoxel voxel) const {
    Sum sum{};
    sum.add(view, ray, k, voxel);
    V total = V(0);
    TM_UNROLL
    for (int n = 0; n < Sum::size; ++n) total += rates[n] * sum.terms[n];
    return total;
  }
};

}  // namespace tomo
