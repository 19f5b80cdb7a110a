// How a backprojected value changes as the scanner moves: the paper's G_b, with the derivative of
// the distance weight.
#pragma once

#include "view.h"

namespace tomo {

// A projection's value at some point of the detector, and its derivatives there.
template <class V>
struct Pixel {
  V value, d_row, d_col;
};

// A point r on the ray of (row, col) receives pixel.value / depth^2. When the scanner moves by m at
// r, that changes by dot(force(view, pull(row, col, pixel)), m) / depth^3.
template <class V>
TM_FN Vec3<V> pull(const V& row, const V& col, const Pixel<V>& pixel) {
  return {(row * pixel.d_row + col * pixel.d_col) + V(2) * pixel.value, pixel.d_row, pixel.d_col};
}

// Linear, and the same for all points, so pulls can be summed first.
template <class T, class V>
TM_FN Vec3<V> force(const View<T>& view, const Vec3<V>& pull) {
  return pull.z * view.depth.slope - pull.y * view.row.slope - pull.x * view.col.slope;
}

// Adds the slope of length(direction) across the detector, which is a factor of the true adjoint.
template <class T, class V>
TM_FN Pixel<V> with_obliquity(const View<T>& view, const Vec3<V>& stretch, const Pixel<V>& pixel) {
  return {pixel.value, pixel.d_row + pixel.value * dot(stretch, view.direction.per_row),
          pixel.d_col + pixel.value * dot(stretch, view.direction.per_col)};
}

}  // namespace tomo
