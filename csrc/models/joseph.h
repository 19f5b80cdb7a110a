// Joseph's projector: bilinear interpolation where the ray meets each plane.
#pragma once

#include "bilinear.h"
#include "ray.h"

namespace tomo {

struct Joseph {
  static constexpr bool differentiable = true;
  static constexpr double lead = 0;

  template <class T, class V>
  static TM_FN Cell<V> cell(const Ray<V>& ray, T k) {
    const V a = ray.a + k * ray.slope_a, b = ray.b + k * ray.slope_b;
    const V fa = fraction(a), fb = fraction(b), both = fa * fb;
    Cell<V> cell{a, b, {(T(1) - fa) - (fb - both), fb - both}, {fa - both, both}};
    return ray.clipped ? cell.scaled(span(ray, k).length) : cell;
  }

  // The cell's weights and their derivatives in a and b applied to a plane, whatever the clipping.
  template <class T, class V, class Plane>
  static TM_FN Pixel<V> interpolate(const Ray<V>& ray, T k, const Plane& plane) {
    return bilinear(plane, ray.a + k * ray.slope_a, ray.b + k * ray.slope_b);
  }
};

// The line integral with its exact derivative. See ray_sums.h for the interface.
template <class V>
struct JosephExact {
  using Model = Joseph;
  static constexpr int volume_halo = 0, detector_halo = 0;
  enum { kValue, kDa, kDb, kDaK, kDbK, kAtSource, size };
  V terms[size];

  template <class T, class Plane>
  TM_FN void add(const View<T>&, const Ray<V>& ray, V k, const Plane& plane) {
    auto [value, da, db] = Joseph::interpolate(ray, k, plane);
    if (ray.clipped) {
      const V part = span(ray, k).length;
      const V source = select(ray.first < T(-1e29), ray.last, ray.first) - k;
      terms[kAtSource] += select(source >= T(-0.5) && source < T(0.5), value, V(0));
      value = part * value, da = part * da, db = part * db;
    }
    terms[kValue] += value;
    terms[kDa] += da;
    terms[kDb] += db;
    terms[kDaK] += k * da;
    terms[kDbK] += k * db;
  }

  TM_FN V value(const Ray<V>& ray) const { return ray.step * terms[kValue]; }

  // The planes stay put, so a shift of the ray along the major axis slides its samples sideways.
  template <class T>
  TM_FN Change<V> moments(const View<T>& view, const Ray<V>& ray, const Pixel<V>& pixel) const {
    const V scale = pixel.value * ray.step;
    const V shift_m = -(ray.slope_a * terms[kDa] + ray.slope_b * terms[kDb]);
    const V turn_m = -(ray.slope_a * terms[kDaK] + ray.slope_b * terms[kDbK] + terms[kValue]);
    const Vec3<V> shift = from_march(ray.major, shift_m, terms[kDa], terms[kDb]);
    const Vec3<V> turn = from_march(ray.major, turn_m, terms[kDaK], terms[kDbK]);
    Affine<V> m{};
    m.add_moment(scale * shift, ray.point);
    m.add_outer(scale * (turn + terms[kValue] * stretch(view, ray.slope)), ray.slope);
    if (ray.clipped) {
      const V gain = select(ray.first < T(-1e29), scale, -scale) * terms[kAtSource];
      m.add_moment(from_march(ray.major, gain, V(0), V(0)), view.source);
    }
    return with_bend(view, ray.row, ray.col, m);
  }
};

}  // namespace tomo
