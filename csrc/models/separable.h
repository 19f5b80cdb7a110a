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
#include "trapezoid.h"

namespace tomo {

// The extents of the shadows of a voxel's edges, in pixels. The tall edge has no sheared width.
template <class V>
struct Edges {
  V shear;
  V tall_rows, wide_rows, deep_rows;
  V wide_cols, deep_cols;
};

// Casts the shadows of a voxel's edges.
template <class T>
class EdgeCaster {
 public:
  TM_FN explicit EdgeCaster(const View<T>& view)
      : tall_(along(view, view.tall_axis)),
        wide_(along(view, view.wide_axis)),
        deep_(along(view, view.deep_axis)),
        rows_(view.rows),
        cols_(view.cols),
        max_shear_(view.max_shear) {}

  template <class V>
  TM_FN Edges<V> operator()(V row, V col, const V& magnification) const {
    // Far off the detector shadows would grow without limit. reach() relies on this bound.
    row = clamp(row, V(-1), V(rows_)), col = clamp(col, V(-1), V(cols_));
    const auto r = [&](const Slopes& edge) TM_INLINE { return edge.row - row * edge.depth; };
    const auto c = [&](const Slopes& edge) TM_INLINE { return edge.col - col * edge.depth; };
    const auto extent = [&](const V& change) TM_INLINE { return abs(magnification * change); };
    const V shear = clamp(c(tall_) / r(tall_), V(-max_shear_), V(max_shear_));
    return {shear,
            extent(r(tall_)),
            extent(r(wide_)),
            extent(r(deep_)),
            extent(c(wide_) - shear * r(wide_)),
            extent(c(deep_) - shear * r(deep_))};
  }

 private:
  struct Slopes {
    T row, col, depth;
  };

  static TM_FN Slopes along(const View<T>& view, int axis) {
    return {view.row.slope[axis], view.col.slope[axis], view.depth.slope[axis]};
  }

  Slopes tall_, wide_, deep_;
  T rows_, cols_, max_shear_;
};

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

// The shape of a footprint.
template <class V>
struct Outline {
  Trapezoid<V> down, across;
  V shear;
  V density;  // one over the product of the two areas
};

template <class V>
TM_FN Outline<V> outline_of(const V& shear, Trapezoid<V> down, Trapezoid<V> across) {
  return {down, across, shear, V(1) / (down.longer * across.longer)};
}

constexpr int kStroke = 4;

// Whether a row of the footprint may need more than one stroke.
template <class T, class V>
TM_FN bool is_wide(const Outline<V>& outline) {
  return any(outline.across.width > T(kStroke - 1));
}

// One row of a footprint, from the pixel (row, col) on.
template <class V>
struct ShadowRow {
  V row, col;
  V start;   // how far that pixel's edge lies into the profile across
  V height;  // the fraction for a pixel under the plateau of that profile
};

// Goes down the rows of a footprint. In its coordinates pixel i covers [i, i + 1). Taps matter only
// up to a pixel beyond the detector, so a first row or stroke that lies further out is moved in.
template <class T, class V>
class ShadowRows {
 public:
  TM_FN ShadowRows(T rows, const V& row, const V& col, const Outline<V>& outline)
      : middle_(row),
        top_(row + T(0.5) - T(0.5) * outline.down.width),
        bottom_(minimum(top_ + outline.down.width, V(rows + 1))),
        left_(col + T(0.5) - T(0.5) * outline.across.width),
        row_(maximum(floor(top_), V(-2))),
        above_(outline.down.integral_at_start()) {}

  TM_FN bool has_next() const { return any(row_ < bottom_); }

  TM_FN ShadowRow<V> next(const Outline<V>& outline) {
    const V row = row_, above = above_, left = left_ + outline.shear * (row - middle_);
    const V col = maximum(floor(left), V(-1 - kStroke));
    row_ += T(1);
    above_ = outline.down.integral(row_ - top_);
    return {row, col, col - left, outline.density * (above_ - above)};
  }

 private:
  V middle_, top_, bottom_, left_, row_, above_;
};

// The fractions of a stroke, given the integrals of the profile up to its two `ends`.
template <class V>
TM_FN Stroke<V, kStroke> stroke_under(const Trapezoid<V>& across, const V& start, const V& height,
                                      const Pair<V>& ends) {
  Stroke<V, kStroke> fractions;
  V before = ends.low;
  TM_UNROLL
  for (int n = 1; n <= kStroke; ++n) {
    const V after = n < kStroke ? across.integral(start + V(n)) : ends.high;
    fractions.at[n - 1] = height * (after - before);
    before = after;
  }
  return fractions;
}

// Visits the pixels under the product of the two profiles.
template <class T, class V, class Visit>
TM_FN void taps_under(const View<T>& view, const Shadow<V>& shadow, const Outline<V>& outline,
                      Visit&& visit) {
  const Trapezoid<V>& across = outline.across;
  const bool wide = is_wide<T>(outline);
  const T cols = wide ? minimum(largest(across.width), view.cols + T(kStroke + 1)) + 1 : 1;
  const Pair<V> whole = across.integrals_at_ends();
  for (ShadowRows<T, V> rows(view.rows, shadow.row, shadow.col, outline); rows.has_next();) {
    ShadowRow<V> row = rows.next(outline);
    Pair<V> ends = whole;
    for (T done = 0; done < cols; done += kStroke, ends.low = ends.high) {
      const V start = row.start + done;
      if (wide) ends.high = across.integral(start + T(kStroke));
      visit(row.row, row.col + done, stroke_under(across, start, row.height, ends));
    }
  }
}

// A model of this kind has `outline(edges)`.
template <class Model>
struct Separable : VoxelDriven {
  static constexpr bool differentiable = false, outlined = true;
  static constexpr int stroke = kStroke;

  template <class T, class V, class Visit>
  static TM_FN void taps(const View<T>& view, const Shadow<V>& shadow, Visit&& visit) {
    const Edges<V> edges = EdgeCaster<T>(view)(shadow.row, shadow.col, shadow.magnification);
    taps_under(view, shadow, Model::outline(edges), visit);
  }
};

}  // namespace tomo
