// The voxel-driven projector: bilinear interpolation where the voxel's centre lands.
#pragma once

#include "pixel.h"
#include "shadow.h"

namespace tomo {

// The four pixels around a position. A back end may overload this with something faster.
template <class Image, class V>
TM_FN Quad<V> pixel_quad(const Image& image, const V& row, const V& col) {
  const auto pixels = image.at(row, col);
  return {pixels.pair(0, 0), pixels.pair(1, 0)};
}

struct Voxel : VoxelDriven {
  static constexpr bool differentiable = true;
  static constexpr int stroke = 2;

  template <class T, class V, class Visit>
  static TM_FN void taps(const View<T>&, const Shadow<V>& shadow, Visit&& visit) {
    const V row = floor(shadow.row), col = floor(shadow.col);
    const V fr = shadow.row - row, fc = shadow.col - col, both = fr * fc;
    visit(row, col, Stroke<V, stroke>{{(T(1) - fr) - (fc - both), fc - both}});
    visit(row + T(1), col, Stroke<V, stroke>{{fr - both, both}});
  }

  // The derivatives of the taps' fractions in the shadow's row and column.
  template <class T, class V, class Visit>
  static TM_FN void row_slopes(const View<T>&, const Shadow<V>& shadow, Visit&& visit) {
    const V row = floor(shadow.row), col = floor(shadow.col), fc = shadow.col - col;
    visit(row, col, Stroke<V, stroke>{{fc - T(1), -fc}});
    visit(row + T(1), col, Stroke<V, stroke>{{T(1) - fc, fc}});
  }

  template <class T, class V, class Visit>
  static TM_FN void col_slopes(const View<T>&, const Shadow<V>& shadow, Visit&& visit) {
    const V row = floor(shadow.row), col = floor(shadow.col), fr = shadow.row - row;
    visit(row, col, Stroke<V, stroke>{{fr - T(1), T(1) - fr}});
    visit(row + T(1), col, Stroke<V, stroke>{{-fr, fr}});
  }

  // The taps and both slopes applied to an image, from one read of its four pixels.
  template <class V, class Image>
  static TM_FN Pixel<V> interpolate(const Shadow<V>& shadow, const Image& image) {
    const V fr = fraction(shadow.row), fc = fraction(shadow.col);
    auto [top, bottom] = pixel_quad(image, shadow.row, shadow.col);
    const V d_top = top.high - top.low, d_bottom = bottom.high - bottom.low;
    const V at_top = top.low + fc * d_top, d_row = bottom.low + fc * d_bottom - at_top;
    return {at_top + fr * d_row, d_row, d_top + fr * (d_bottom - d_top)};
  }
};

// The same with ASTRA's weight: the adjoint's, times the cosine between ray and detector normal.
struct AstraVoxel : Voxel {
  static constexpr bool astra_weight = true;
};

}  // namespace tomo
