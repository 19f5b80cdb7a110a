// The ray-driven projector with exact path lengths (Siddon's weights), without branches.
#pragma once

#include "ray.h"

namespace tomo {

struct Siddon {
  static constexpr bool differentiable = false;
  static constexpr double lead = 1;

  // Within a slab the ray crosses at most one voxel face along a, and one along b. A ray that runs
  // in a face counts towards the voxel with the higher index.
  template <class T, class V>
  static TM_FN Cell<V> cell(const Ray<V>& ray, T k) {
    const Span<V> part = ray.clipped ? span(ray, k) : Span<V>{V(k), V(1)};
    const Crossing<V> a = crossing<T>(ray.a, ray.slope_a, part);
    const Crossing<V> b = crossing<T>(ray.b, ray.slope_b, part);
    // The stretches in the lower voxels start at the same end of the slab, or at opposite ends.
    const V both = select(ray.slope_a * ray.slope_b > T(0), minimum(a.below, b.below),
                          maximum(a.below + b.below - part.length, V(0)));
    return {a.low,
            b.low,
            {both, a.below - both},
            {b.below - both, (part.length - a.below) - (b.below - both)}};
  }

 private:
  template <class V>
  struct Crossing {
    V low;    // a position whose floor is the lower voxel
    V below;  // the part of the slab that the ray spends in it
  };

  template <class T, class V>
  static TM_FN Crossing<V> crossing(const V& at, const V& slope, const Span<V>& part) {
    const V low = (at + T(0.5) - T(0.5) * part.length * abs(slope)) + part.middle * slope;
    const V planes_per_voxel = T(1) / maximum(abs(slope), V(T(1e-20)));
    return {low, minimum((T(1) - fraction(low)) * planes_per_voxel, part.length)};
  }
};

}  // namespace tomo
