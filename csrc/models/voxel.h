// The voxel-driven projector: bilinear interpolation where the voxel's centre lands.
#pragma once

#include "bilinear.h"
#include "shadow.h"

namespace tomo {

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
    return bilinear(image, shadow.row, shadow.col);
  }
};

// The same with ASTRA's weight: the adjoint's, times the cosine between ray and detector normal.
struct AstraVoxel : Voxel {
  static constexpr bool astra_weight = true;
};

}  // namespace tomo
