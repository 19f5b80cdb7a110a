// Bilinear interpolation, in a plane of voxels or in an image.
#pragma once

#include "pixel.h"

namespace tomo {

// The 2x2 samples around a position, and how far `down` and `across` them it lies.
template <class V>
struct Patch {
  Pair<V> near, rise;  // the first row, and the second less the first
  V down, across;
};

// A back end may overload this, to store the rises or to work out the fractions ahead.
template <class Grid, class V>
TM_FN Patch<V> patch_at(const Grid& grid, const V& row, const V& col) {
  const auto corner = grid.at(row, col);
  Pair<V> near = corner.pair(0, 0);
  return {near, corner.pair(1, 0) - near, fraction(row), fraction(col)};
}

template <class V>
TM_FN Pixel<V> bilinear(const Patch<V>& p) {
  const V left = p.near.low + p.down * p.rise.low;
  const V d_col = p.near.high + p.down * p.rise.high - left;
  return {left + p.across * d_col, p.rise.low + p.across * (p.rise.high - p.rise.low), d_col};
}

template <class Grid, class V>
TM_FN Pixel<V> bilinear(const Grid& grid, const V& row, const V& col) {
  return bilinear(patch_at(grid, row, col));
}

}  // namespace tomo
