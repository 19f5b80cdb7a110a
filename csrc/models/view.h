// One view, prepared in double precision for the kernels. Cone and parallel beams differ only in
// these numbers, so no kernel is written twice.
#pragma once

#include "frame.h"

namespace tomo {

// The sizes of a call, and its views. Positions are in voxels from the volume's centre.
struct Scan {
  Vec3<Index> shape;
  Index rows, views, cols;
  bool cone;
  const double* vectors;  // (views, 4, 3): source or ray, detector centre, row step, column step
  const double* metrics;  // (views, 3, 3): G, such that a vector d has the length sqrt(d^T G d)
  bool curved;            // whether each view has the two more vectors of a cylinder

  TM_FN int numbers() const { return curved ? 18 : 12; }
  TM_FN Frame frame(Index view) const { return Frame(vectors + numbers() * view, cone, curved); }
  TM_FN Index pixel(Index row, Index view, Index col) const {
    return (row * views + view) * cols + col;
  }
  TM_FN Index pixels() const { return rows * views * cols; }
};

// A vector that is affine in the pixel's row and column.
template <class T>
struct PixelField {
  Vec3<T> first, per_row, per_col;

  template <class V>
  TM_FN Vec3<V> operator()(const V& row, const V& col) const {
    return first + row * per_row + col * per_col;
  }
};

// The physical length of such a vector, as a sum of three squares.
template <class T>
struct FieldLength {
  T across, across_per_row, across_per_col, down, down_per_row, rest_squared;

  template <class V>
  TM_FN V operator()(const V& row, const V& col) const {
    const V a = across + across_per_row * row + across_per_col * col, d = down + down_per_row * row;
    return sqrt(a * a + (d * d + rest_squared));
  }
};

// See cylinder.h.
template <class T>
struct Cylinder {
  Vec3<T> sag;  // in the frame (ray, row, col)
  T angle;
  T middle_row, middle_col;  // the indices of the plane's centre
  T centre_col;              // the column of the cylinder that lies there
  T reach;                   // the columns in a little over a quarter turn
  T distance;                // the length of the central ray, in voxels
  // For a point: Y, 2 X and the coefficient of s^2, each times its depth. See land().
  Linear<T> down, across, quadratic;
};

template <class T>
struct View {
  Vec3<T> middle;  // the index of the volume's centre
  T rows, cols;
  Affine<T> metric;

  // From pixels to rays. Origins lie near the volume, so a far source costs no precision.
  PixelField<T> origin, direction;
  FieldLength<T> direction_length;
  Vec3<T> source;
  bool clipped;  // whether part of the volume may lie behind the source

  // From points to pixels: (row(r), col(r)) / depth(r). Depth is 0 at the source, 1 on the
  // detector.
  Linear<T> row, col, depth;
  T min_depth;  // half a voxel from the source

  T adjoint_weight;      // the adjoint's weight is this * length(direction) / depth^2
  T astra_weight;        // ASTRA's weight is this / depth^2
  Affine<T> astra_rate;  // the moments of log(astra_weight)

  // The voxel edges whose shadows span the most rows, then the most columns, then the third.
  int tall_axis, wide_axis, deep_axis;
  T max_shear;

  // On a cylinder, all of the above describes the plane that touches it.
  bool curved;
  Cylinder<T> cylinder;
};

namespace detail {

// Removes the rounding of cos(pi / 2) and its like, so that a ray that is meant to run in a face
// between voxels does not wander from side to side.
TM_FN double snap(double x) {
  const double nearest = floor(16 * x + 0.5) / 16;
  return abs(x - nearest) < 1e-12 ? nearest : x;
}

template <class T>
TM_FN Vec3<T> snap(const Vec3<double>& v) {
  return {T(snap(v.z)), T(snap(v.y)), T(snap(v.x))};
}

template <class T>
TM_FN PixelField<T> pixel_field(const Vec3<double>& centre, double spread, const Frame& frame,
                                const Scan& scan) {
  const Vec3<double> row = spread * frame.row, col = spread * frame.col;
  const Vec3<double> first = centre - (0.5 * (scan.rows - 1)) * row - (0.5 * (scan.cols - 1)) * col;
  return {snap<T>(first), snap<T>(row), snap<T>(col)};
}

// By Gram-Schmidt. A parallel beam's directions have no steps, and only the rest remains.
template <class T>
TM_FN FieldLength<T> field_length(const PixelField<T>& field, const Affine<double>& metric) {
  Vec3<double> first = field.first.template as<double>(), row = field.per_row.template as<double>();
  const Vec3<double> col = field.per_col.template as<double>();
  const auto size = [&](const Vec3<double>& v) TM_INLINE { return sqrt(dot(metric.linear(v), v)); };
  // Removes the part of v along an axis, and returns its length.
  const auto remove = [&](Vec3<double>& v, const Vec3<double>& axis) TM_INLINE {
    if (!(size(axis) > 0)) return 0.0;
    const double part = dot(metric.linear(axis), v) / size(axis);
    v = v - (part / size(axis)) * axis;
    return part;
  };
  const double across = remove(first, col), skew = remove(row, col), down = remove(first, row);
  return {T(across), T(skew), T(size(col)), T(down), T(size(row)), T(size(first) * size(first))};
}

template <class T>
TM_FN void prepare_rays(View<T>& view, const Frame& frame, const Scan& scan) {
  const double reach = -dot(frame.dual_ray, frame.apex), unit = 1 / norm(frame.ray);
  view.origin = pixel_field<T>(frame.apex + reach * frame.ray, scan.cone ? reach : 1, frame, scan);
  view.direction = pixel_field<T>(unit * frame.ray, scan.cone ? unit : 0, frame, scan);
  view.source = frame.apex.as<T>();
  const Vec3<double> tilt{abs(frame.dual_ray.z), abs(frame.dual_ray.y), abs(frame.dual_ray.x)};
  const Vec3<double> half_box = 0.5 * scan.shape.as<double>() + Vec3<double>{3, 3, 3};
  view.clipped = scan.cone && reach < dot(tilt, half_box);
}

template <class T>
TM_FN void prepare_projection(View<T>& view, const Frame& frame, const Scan& scan) {
  const Vec3<double> slope = (scan.cone ? 1.0 : 0.0) * frame.dual_ray;
  const Vec3<double> row = frame.dual_row + (0.5 * (scan.rows - 1)) * slope;
  const Vec3<double> col = frame.dual_col + (0.5 * (scan.cols - 1)) * slope;
  const double flat = scan.cone ? 0 : 1;
  view.depth = {slope.as<T>(), T(flat - dot(slope, frame.apex))};
  view.row = {row.as<T>(), T(flat * 0.5 * (scan.rows - 1) - dot(row, frame.apex))};
  view.col = {col.as<T>(), T(flat * 0.5 * (scan.cols - 1) - dot(col, frame.apex))};
  view.min_depth = T(0.5 * norm(slope));
}

template <class T>
TM_FN void prepare_weights(View<T>& view, const Frame& frame, const Affine<double>& metric) {
  view.adjoint_weight = T(norm(frame.ray) / abs(frame.determinant));
  const Vec3<double> g_row = metric.linear(frame.row), g_col = metric.linear(frame.col);
  const double rr = dot(g_row, frame.row), rc = dot(g_row, frame.col), cc = dot(g_col, frame.col);
  const double area2 = rr * cc - rc * rc;
  view.astra_weight = T(sqrt(dot(metric.z, cross(metric.y, metric.x)) / area2));
  Affine<double> rate{};
  rate.add_outer(g_row, (rc / area2) * frame.col - (cc / area2) * frame.row);
  rate.add_outer(g_col, (rc / area2) * frame.row - (rr / area2) * frame.col);
  view.astra_rate = rate.as<T>();
}

// Pivoted elimination on the shadows of the voxel's edges at the detector's centre.
template <class T>
TM_FN void prepare_pivots(View<T>& view, const Frame& frame) {
  const Vec3<double> r = frame.dual_row;
  const int tall = abs(r.z) >= maximum(abs(r.y), abs(r.x)) ? 0 : abs(r.y) >= abs(r.x) ? 1 : 2;
  const Vec3<double> c = frame.dual_col - (frame.dual_col[tall] / r[tall]) * r;
  const int a = (tall + 1) % 3, b = (tall + 2) % 3;
  view.tall_axis = tall;
  view.wide_axis = abs(c[a]) >= abs(c[b]) ? a : b;
  view.deep_axis = 3 - tall - view.wide_axis;
  view.max_shear = T(3 * norm(frame.dual_col) / norm(r));
}

template <class T>
TM_FN Cylinder<T> prepare_cylinder(const Frame& frame, const Scan& scan) {
  const auto from_source = [&](const Vec3<double>& slope) TM_INLINE -> Linear<T> {
    return {slope.as<T>(), T(-dot(slope, frame.apex))};
  };
  const Vec3<double> sag = frame.coordinates(frame.sag);
  const double angle = frame.angle, middle = 0.5 * (scan.cols - 1);
  return {sag.as<T>(),
          T(angle),
          T(0.5 * (scan.rows - 1)),
          T(middle),
          T(middle - frame.shift),
          T(minimum(1.6 / angle, 1e9)),
          T(norm(frame.ray)),
          from_source(frame.dual_row),
          from_source(2.0 * frame.dual_col),
          from_source(angle * ((0.5 * angle + sag.z) * frame.dual_col - sag.x * frame.dual_ray))};
}

}  // namespace detail

template <class T>
TM_FN View<T> prepare_view(const Scan& scan, Index index) {
  const Frame frame = scan.frame(index);
  const double* g = scan.metrics + 9 * index;
  const Affine<double> metric{Frame::load(g), Frame::load(g + 3), Frame::load(g + 6), {}};
  View<T> view;
  view.middle = (0.5 * (scan.shape.as<double>() - Vec3<double>{1, 1, 1})).as<T>();
  view.rows = T(scan.rows);
  view.cols = T(scan.cols);
  view.metric = metric.as<T>();
  detail::prepare_rays(view, frame, scan);
  view.direction_length = detail::field_length(view.direction, metric);
  detail::prepare_projection(view, frame, scan);
  detail::prepare_weights(view, frame, metric);
  detail::prepare_pivots(view, frame);
  view.curved = scan.curved;
  view.cylinder = scan.curved ? detail::prepare_cylinder<T>(frame, scan) : Cylinder<T>{};
  return view;
}

// The physical length of d.
template <class T, class V>
TM_FN V length(const View<T>& view, const Vec3<V>& d) {
  return sqrt(dot(view.metric.linear(d), d));
}

// The gradient of log(length(d)).
template <class T, class V>
TM_FN Vec3<V> stretch(const View<T>& view, const Vec3<V>& d) {
  const Vec3<V> g = view.metric.linear(d);
  return (T(1) / dot(g, d)) * g;
}

}  // namespace tomo
