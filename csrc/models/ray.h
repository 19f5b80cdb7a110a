// What the ray-driven models share. A ray marches through the planes of voxels across its `major`
// axis, so it drifts by at most one voxel a plane along the other two axes, `a` and `b`, and
// touches one 2x2 cell of each plane. A model says which cell, and with what weights. The position
// that names the cell lies up to the model's `lead` beyond the ray's, and never before it.
#pragma once

#include <utility>

#include "cylinder.h"

namespace tomo {

// (z, y, x) to (major, a, b), and back. The minor axes keep their order.
template <class V>
TM_FN Vec3<V> to_march(int major, const Vec3<V>& v) {
  return {v[major], major == 0 ? v.y : v.z, major == 2 ? v.y : v.x};
}

template <class V>
TM_FN Vec3<V> from_march(int major, const V& m, const V& a, const V& b) {
  return {major == 0 ? m : a, major == 0 ? a : major == 1 ? m : b, major == 2 ? m : b};
}

// 0, 1 or 2, as a number. The slack keeps rays at exactly 45 degrees away from the switch, where
// rounding could send a projection and its transpose different ways.
template <class T, class V>
TM_FN V major_axis(const View<T>& view, const V& row, const V& col) {
  const T slack = sizeof(T) == 4 ? T(1 + 1e-5) : T(1 + 1e-13);
  Pair<V> flat = on_plane(view, row, col);
  const Vec3<V> d = view.direction(flat.low, flat.high);
  const V z = abs(d.z), y = abs(d.y), x = abs(d.x);
  const auto along_z = z > slack * maximum(y, x);
  return select(along_z, V(0), select(x > slack * y, V(2), V(1)));
}

// Planes are counted by k, their position from the volume's centre along the major axis.
template <class V>
struct Course {
  V a, b;              // the voxel index at k = 0
  V slope_a, slope_b;  // its change per plane
};

template <class V>
struct Ray : Course<V> {
  V first, last;  // the range of k in front of the source
  V step;         // the physical length from plane to plane
  V row, col;
  Vec3<V> point, slope;  // the position is point + k slope
  int major;
  bool clipped;
};

template <class T, class V>
TM_FN Ray<V> make_ray(const View<T>& view, int major, const V& row, const V& col) {
  Pair<V> flat = on_plane(view, row, col);
  const Vec3<V> origin = view.origin(flat.low, flat.high), d = view.direction(flat.low, flat.high);
  // Lanes that belong to another major axis are discarded later, but must stay finite.
  const V along = select(abs(d[major]) > T(1e-9), d[major], V(1));
  Ray<V> ray;
  ray.slope = (T(1) / along) * d;
  ray.point = origin - origin[major] * ray.slope;
  const Vec3<V> at = to_march(major, ray.point + view.middle), slope = to_march(major, ray.slope);
  ray.a = at.y, ray.b = at.x;
  ray.slope_a = slope.y, ray.slope_b = slope.x;
  const V source = V(view.source[major]), far = V(T(1e30));
  ray.first = select(along > T(0), source, -far);
  ray.last = select(along > T(0), far, source);
  ray.step = length(view, ray.slope);
  ray.row = row, ray.col = col;
  ray.major = major;
  ray.clipped = view.clipped;
  return ray;
}

// The part of the slab around plane k that lies in front of the source.
template <class V>
struct Span {
  V middle, length;
};

template <class T, class V>
TM_FN Span<V> span(const Ray<V>& ray, T k) {
  const V half = V(T(0.5));
  const V from = clamp(ray.first - k, -half, half), to = clamp(ray.last - k, -half, half);
  return {k + half * (from + to), to - from};
}

// The 2x2 voxels of a plane from (floor(a), floor(b)) on, and their weights in units of the ray's
// step.
template <class V>
struct Cell {
  V a, b;
  Pair<V> near, far;  // the first row, and the second

  TM_FN Cell scaled(const V& s) const {
    return {a, b, {s * near.low, s * near.high}, {s * far.low, s * far.high}};
  }
};

// A back end may overload the next three with something faster. `voxels.pair(dk, da, db)` reads two
// neighbours along b, at an offset from the corner of a cell.

template <class Voxels>
using QuadOf = Quad<decltype(std::declval<Voxels>().pair(0, 0, 0).low)>;

// The voxels of a cell.
template <class Voxels>
TM_FN QuadOf<Voxels> voxel_quad(const Voxels& voxels) {
  return {voxels.pair(0, 0, 0), voxels.pair(0, 1, 0)};
}

// The voxels of a cell, and the difference between each one's two neighbours along b.
template <class Voxels>
TM_FN Pair<QuadOf<Voxels>> values_and_row_differences(const Voxels& voxels) {
  const auto near_left = voxels.pair(0, 0, -1), near_right = voxels.pair(0, 0, 1);
  const auto far_left = voxels.pair(0, 1, -1), far_right = voxels.pair(0, 1, 1);
  return {{{near_left.high, near_right.low}, {far_left.high, far_right.low}},
          {near_right - near_left, far_right - far_left}};
}

// The same differences along the major axis, and along a.
template <class Voxels>
TM_FN Pair<QuadOf<Voxels>> outer_differences(const Voxels& voxels) {
  const auto at = [&](int dk, int da) TM_INLINE { return voxels.pair(dk, da, 0); };
  return {{at(1, 0) - at(-1, 0), at(1, 1) - at(-1, 1)},
          {at(0, 1) - at(0, -1), at(0, 2) - at(0, 0)}};
}

// The weighted sum over a cell.
template <class V>
TM_FN V weigh(const Cell<V>& cell, const Quad<V>& q) {
  return cell.near.low * q.near.low + cell.near.high * q.near.high + cell.far.low * q.far.low +
         cell.far.high * q.far.high;
}

}  // namespace tomo
