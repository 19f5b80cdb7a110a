// A cylindrical detector, as a warp of the plane that touches it at its centre.
//
// The pixel r rows and c columns from the centre lies at
//   centre + r row + S col + C sag,   S = sin(angle c) / angle,   C = (1 - cos(angle c)) / angle,
// where `sag` is as long as `col` and points at the cylinder's axis. In the frame (ray, row, col),
// its ray is (depth, Y, X) = (1, r, S) + C sag, which meets the plane at (y, x) = (Y, X) / depth.
// No affine motion of the scanner changes that warp, so the models' moments hold as they are, for
// the image that the cylinder's pixels paint on the plane. This file adds the moments of the warp.
#pragma once

#include "pixel.h"
#include "series.h"

namespace tomo {

// A point of the cylinder.
template <class V>
struct Arc {
  V c, S, C, sin, cos;
  V depth, y, x;
  V row, col;  // y and x as indices of the plane's pixels
  V over_depth;
  V over_facing;  // facing is depth dx/dc, which vanishes where a ray grazes the cylinder
  V turning;      // the derivative of log(facing) in c, at a fixed x
};

// Points far off the detector count for nothing, but are kept finite.
template <class T, class V>
TM_FN Arc<V> arc_at(const View<T>& view, const V& row, const V& col) {
  const Cylinder<T>& k = view.cylinder;
  const V least = V(T(1e-3));
  Arc<V> a;
  a.c = clamp(col - k.centre_col, V(-k.reach), V(k.reach));
  const V angle = k.angle * a.c;
  const Pair<V> ratios = sine_and_versine_ratios<T>(angle * angle);
  a.S = a.c * ratios.low, a.C = a.c * angle * ratios.high;
  a.sin = k.angle * a.S, a.cos = T(1) - k.angle * a.C;
  a.depth = maximum(T(1) + k.sag.z * a.C, least);
  a.over_depth = T(1) / a.depth;
  a.y = (row - k.middle_row + k.sag.y * a.C) * a.over_depth,
  a.x = (a.S + k.sag.x * a.C) * a.over_depth;
  a.row = a.y + k.middle_row, a.col = a.x + k.middle_col;
  const V lean = k.sag.x - k.sag.z * a.x;
  a.over_facing = T(1) / maximum(a.cos + lean * a.sin, least);
  a.turning = k.angle * (lean * a.cos - a.sin) * a.over_facing;
  return a;
}

// The row and column at which a pixel's ray meets the plane, for any detector.
template <class T, class V>
TM_FN Pair<V> on_plane(const View<T>& view, const V& row, const V& col) {
  if (!view.curved) return {row, col};
  Arc<V> a = arc_at(view, row, col);
  return {a.row, a.col};
}

// The reverse: where the ray through a point meets the cylinder.
template <class V>
struct Landing {
  V row, col;
  V magnification;   // of the point on the plane
  V enlargement;     // and on the cylinder
  V foreshortening;  // 1 / facing
};

// With s = 2 tan(angle c / 2) / angle, both S and C are rational in s, and s solves a quadratic.
// That is a step of its own, so that a CPU can take it for many points before it needs the first.
template <class V>
struct Aim {
  V s, root;
};

template <class T, class V>
TM_FN Aim<V> aim(const View<T>& view, const Vec3<V>& position) {
  const Cylinder<T>& k = view.cylinder;
  const V depth = maximum(view.depth(position), V(view.min_depth)), across = k.across(position);
  const V root = sqrt(maximum(depth * depth - across * k.quadratic(position), V(T(1e-30))));
  return {across / (depth + root), root};
}

template <class T, class V>
TM_FN Landing<V> land(const View<T>& view, const Vec3<V>& position, const Aim<V>& aimed) {
  const Cylinder<T>& k = view.cylinder;
  const V depth = view.depth(position), s = aimed.s, half = (T(0.5) * k.angle) * s;
  const V square = half * half, secant = T(1) + square;
  const V inverse = select(depth > view.min_depth, T(1) / (depth * secant), V(0));
  const V C_over_depth = s * half * inverse;
  Landing<V> at;
  at.magnification = secant * inverse;
  at.enlargement = at.magnification + k.sag.z * C_over_depth;
  at.row = k.middle_row + k.down(position) * at.enlargement - (k.sag.y * depth) * C_over_depth;
  at.col = k.centre_col + s * arctangent_ratio<T>(minimum(square, V(T(1))));
  at.foreshortening = minimum(depth / aimed.root, V(T(1e3)));
  return at;
}

// The warp's moments of a result that has the gradient `ray` in (depth, Y, X).
template <class T, class V>
TM_FN Bend<V> bend_moments(const View<T>& view, const Arc<V>& a, const Vec3<V>& ray) {
  return {a.C * ray,
          (a.c * a.sin - a.C) * dot(view.cylinder.sag, ray) + (a.c * a.cos - a.S) * ray.x};
}

// The same from the gradient in (y, x).
template <class T, class V>
TM_FN Bend<V> slide_moments(const View<T>& view, const Arc<V>& a, const V& of_y, const V& of_x) {
  return bend_moments(view, a, a.over_depth * Vec3<V>{-(a.y * of_y + a.x * of_x), of_y, of_x});
}

// Those of log(facing), at a fixed x.
template <class V>
TM_FN Bend<V> facing_moments(const Arc<V>& a) {
  const V lean = a.sin * a.over_facing;
  return {{-a.x * lean, V(0), lean}, a.c * a.turning};
}

// Completes the moments of one ray's result. To the ray, a change of the warp is the motion that
// slides the plane along itself and leaves the source in place.
template <class T, class V>
TM_FN Change<V> with_bend(const View<T>& view, const V& row, const V& col, const Affine<V>& m) {
  if (!view.curved) return whole(m);
  const Vec3<V> force =
      view.cylinder.distance * (m.linear(view.depth.slope) + view.depth.offset * m.offset);
  return {m, slide_moments(view, arc_at(view, row, col), dot(force, view.direction.per_row),
                           dot(force, view.direction.per_col))};
}

// The image on the plane is the cylinder's times a density: depth^2 for ASTRA's weight, and
// depth^2 / facing for the adjoint's. This is that image and its moments, over the density.
template <class V>
struct Painted {
  Pixel<V> pixel;
  Bend<V> bend;
};

template <bool astra_weight, class T, class V>
TM_FN Painted<V> paint(const View<T>& view, const Arc<V>& a, const Pixel<V>& pixel) {
  const Vec3<T> sag = view.cylinder.sag;
  const V of_depth = T(2) * pixel.value * a.over_depth;
  V of_c = pixel.d_col + (pixel.d_row * (sag.z * a.y - sag.y) + sag.z * of_depth) * a.sin;
  if constexpr (!astra_weight) of_c = of_c - pixel.value * a.turning;
  const V of_X = of_c * a.over_facing;
  const Vec3<V> ray{a.x * of_X + a.y * pixel.d_row + of_depth, -pixel.d_row, -of_X};
  Painted<V> p{{pixel.value, a.depth * pixel.d_row, a.depth * of_X}, bend_moments(view, a, ray)};
  if constexpr (!astra_weight) {
    p.pixel.d_col += pixel.value * sag.z * a.sin * a.over_facing;
    p.bend.add(-pixel.value, facing_moments(a));
  }
  return p;
}

}  // namespace tomo
