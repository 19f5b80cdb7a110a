// How a backprojected value changes as the scanner moves: the paper's G_b, with the derivative of
// the distance weight.
#pragma once

#include "view.h"

namespace tomo {

// A projection's value at some point of the detector, and its derivatives there.
template <class V>
struct Pixel {
  V value, d_row, d_col;

  TM_FN Pixel scaled(const V& s) const { return {s * value, s * d_row, s * d_col}; }
};

// A point r on the ray of (row, col) receives pixel.value / depth^2. When the scanner moves by m at
// r, that changes by dot(pull, m) / depth^3.
template <class T, class V>
TM_FN Vec3<V> pull(const View<T>& view, const V& row, const V& col, const Pixel<V>& pixel) {
  const V outward = T(2) * pixel.value + row * pixel.d_row + col * pixel.d_col;
  return outward * view.depth.slope - pixel.d_row * view.row.slope - pixel.d_col * view.col.slope;
}

// Adds the slope of length(direction) across the detector, which is a factor of the true adjoint.
template <class T, class V>
TM_FN Pixel<V> with_obliquity(const View<T>& view, const Vec3<V>& stretch, const Pixel<V>& pixel) {
  return {pixel.value, pixel.d_row + pixel.value * dot(stretch, view.direction.per_row),
          pixel.d_col + pixel.value * dot(stretch, view.direction.per_col)};
}

}  // namespace tomo
