// Footprints that are a product of two profiles, at any orientation.
//
// Textbook distance-driven and separable-footprint projectors need a voxel edge whose shadow runs
// straight down the detector's columns. A pose tilts that shadow, so the detector is sheared until
// it is upright again: column' = column - shear * row. In those coordinates the footprints of a
// slab of voxels tile the detector, and so do the pixels, which is why neither a projection nor a
// backprojection ripples. A sheared pixel is `shear` columns wider than it looks, which the models
// add to the profile across. With columns along a volume axis the shear is zero.
#pragma once

#include "shadow.h"

namespace tomo {

struct Separable : VoxelDriven {
  static constexpr bool differentiable = false;
  static constexpr int stroke = 4;
};

// The extents of the shadows of a voxel's edges, in pixels. The tall edge has no sheared width.
template <class V>
struct Edges {
  V shear;
  V tall_rows, wide_rows, deep_rows;
  V wide_cols, deep_cols;
};

template <class T, class V>
TM_FN Edges<V> edge_shadows(const View<T>& view, const Shadow<V>& shadow) {
  // Far off the detector shadows would grow without limit. reach() relies on this bound.
  const V row = clamp(shadow.row, V(-1), V(view.rows)),
          col = clamp(shadow.col, V(-1), V(view.cols));
  const Vec3<V> r = shadow.magnification * (view.row.slope - row * view.depth.slope);
  const Vec3<V> c = shadow.magnification * (view.col.slope - col * view.depth.slope);
  const int tall = view.tall_axis, wide = view.wide_axis, deep = view.deep_axis;
  const V shear = clamp(c[tall] / r[tall], V(-view.max_shear), V(view.max_shear));
  return {shear,
          abs(r[tall]),
          abs(r[wide]),
          abs(r[deep]),
          abs(c[wide] - shear * r[wide]),
          abs(c[deep] - shear * r[deep])};
}

// No model's tap with a non-zero fraction lies more than `fixed + scaled / depth` pixels from the
// centre of the shadow.
struct Reach {
  double fixed, scaled;
};

template <class T>
TM_FN Pair<Reach> reach(const View<T>& view) {
  double rows = 0, cols = 0;
  for (int axis = 0; axis < 3; ++axis) {
    const double r = view.row.slope[axis], c = view.col.slope[axis], d = view.depth.slope[axis];
    rows += maximum(abs(r + d), abs(r - view.rows * d));
    cols += maximum(abs(c + d), abs(c - view.cols * d));
  }
  return {{1, rows / 2}, {1.0 + view.max_shear, cols / 2 + view.max_shear * rows}};
}

// The convolution of two boxes, with unit area.
template <class T, class V>
struct Trapezoid {
  V longer, shorter, width, height, bend;

  TM_FN Trapezoid(const V& a, const V& b)
      : longer(maximum(maximum(a, b), V(T(1e-6)))),
        shorter(maximum(minimum(a, b), V(T(1e-15)))),
        width(longer + shorter),
        height(T(1) / longer),
        bend(T(0.5) / shorter) {}

  // The area within t of the start.
  TM_FN V share(const V& t) const {
    const V rise = clamp(t, V(0), shorter), fall = clamp(t - longer, V(0), shorter);
    return height * (clamp(t - shorter, V(0), longer) + bend * (rise - fall) * (rise + fall));
  }
};

// Visits the pixels under the product of two profiles.
template <class T, class V, class Visit>
TM_FN void separable_taps(const View<T>& view, const Shadow<V>& shadow, const V& shear,
                          const Trapezoid<T, V>& down, const Trapezoid<T, V>& across,
                          Visit&& visit) {
  // In these coordinates pixel i covers [i, i + 1). Taps stop one pixel beyond the detector.
  const V top = shadow.row + T(0.5) - T(0.5) * down.width;
  const V centred_left = shadow.col + T(0.5) - T(0.5) * across.width;
  V row = clamp(floor(top), V(-1), V(view.rows + 1));
  const T rows = largest(minimum(top + down.width, V(view.rows + 1)) - row);
  const T cols = minimum(largest(across.width) + 1, view.cols + 2);
  V above = down.share(row - top);
  for (T i = 0; i < rows; ++i) {
    const V next_row = row + T(1), below = down.share(next_row - top), height = below - above;
    const V left = centred_left + shear * (row - shadow.row);
    V col = clamp(floor(left), V(-1), V(view.cols + 1));
    V before = across.share(col - left);
    for (T j = 0; j < cols; j += Separable::stroke, col += T(Separable::stroke)) {
      Stroke<V, Separable::stroke> fractions;
      TM_UNROLL
      for (int n = 0; n < Separable::stroke; ++n) {
        const V after = across.share((col - left) + T(n + 1));
        fractions.at[n] = height * (after - before);
        before = after;
      }
      visit(row, col, fractions);
    }
    above = below, row = next_row;
  }
}

}  // namespace tomo
