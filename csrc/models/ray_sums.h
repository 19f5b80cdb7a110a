// What a ray gathers on its way, for any ray-driven model.
//
// A sum starts zeroed, and is linear in the volume. It has:
//   add(view, ray, k, plane)   takes in plane k; `plane.at(a, b)` gives the voxels around the cell
//                              of that position, which read as zero outside the volume
//   value(ray)                 the line integral, if the sum serves ray_images
//   moments(view, ray, pixel)  the moments (see frame.h) of pixel.value times the line integral
//   terms[size]                all that it holds, if DerivativeSpread is to transpose it
//   volume_halo                by how many voxels it reaches beyond the volume
//   detector_halo              by how many pixels its rays must reach beyond the detector
#pragma once

#include "pixel.h"
#include "ray.h"

namespace tomo {

// What a ray gathers in plane k, in units of its step.
template <class Model, class T, class V, class Plane>
TM_FN V gather(const Ray<V>& ray, T k, const Plane& plane) {
  if constexpr (Model::differentiable) {
    const V value = Model::interpolate(ray, k, plane).value;
    return ray.clipped ? span(ray, k).length * value : value;
  } else {
    Cell<V> cell = Model::cell(ray, k);
    return weigh(cell, voxel_quad(plane.at(cell.a, cell.b)));
  }
}

template <class RayModel, class V>
struct LineIntegral {
  using Model = RayModel;
  static constexpr int volume_halo = 0, detector_halo = 0;
  V total;

  template <class T, class Plane>
  TM_FN void add(const View<T>&, const Ray<V>& ray, V k, const Plane& plane) {
    total += gather<Model>(ray, k, plane);
  }

  TM_FN V value(const Ray<V>& ray) const { return ray.step * total; }
};

// G_f: the projections of the twelve volumes grad(mu) (r, 1)^T, from central differences.
template <class RayModel, class V>
struct RayVolumeDifferences {
  using Model = RayModel;
  static constexpr int volume_halo = 1, detector_halo = 0;
  V total;
  // In (major, a, b) order, of twice the gradient, with a and b measured from the ray's own.
  Affine<V> sums;

  template <class T, class Plane>
  TM_FN void add(const View<T>&, const Ray<V>& ray, V k, const Plane& plane) {
    Cell<V> cell = Model::cell(ray, k);
    const auto voxels = plane.at(cell.a, cell.b);
    auto [values, along_b] = values_and_row_differences(voxels);
    const Vec3<V> at{k, floor(cell.a) - ray.a, floor(cell.b) - ray.b};
    total += weigh(cell, values);
    take<&Vec3<V>::x>(cell, at, along_b);
    auto [along_major, along_a] = outer_differences(voxels);
    take<&Vec3<V>::z>(cell, at, along_major);
    take<&Vec3<V>::y>(cell, at, along_a);
  }

  TM_FN V value(const Ray<V>& ray) const { return ray.step * total; }

  template <class T>
  TM_FN Change<V> moments(const View<T>& view, const Ray<V>& ray, const Pixel<V>& pixel) const {
    const V scale = pixel.value * ray.step, half = T(0.5) * scale;
    const Vec3<V> point = to_march(ray.major, ray.point);
    const Vec3<V> offset = column(ray, half, sums.offset);
    const Vec3<Vec3<V>> columns = from_march(ray.major, column(ray, half, sums.z),
                                             column(ray, half, sums.y) + point.y * offset,
                                             column(ray, half, sums.x) + point.x * offset);
    Affine<V> m{columns.z, columns.y, columns.x, offset};
    m.add_outer((scale * total) * stretch(view, ray.slope), ray.slope);
    return with_bend(view, ray.row, ray.col, m);
  }

 private:
  static TM_FN Vec3<V> column(const Ray<V>& ray, const V& scale, const Vec3<V>& v) {
    return scale * from_march(ray.major, v.z, v.y, v.x);
  }

  // Takes in one component of the gradient, given at the cell's four voxels.
  template <V Vec3<V>::* component>
  TM_FN void take(const Cell<V>& cell, const Vec3<V>& at, const Quad<V>& q) {
    const V corner = cell.far.high * q.far.high;
    const V next_a = corner + cell.far.low * q.far.low;
    const V next_b = corner + cell.near.high * q.near.high;
    const V all = next_a + cell.near.low * q.near.low + cell.near.high * q.near.high;
    sums.z.*component += at.z * all;
    sums.y.*component += at.y * all + next_a;
    sums.x.*component += at.x * all + next_b;
    sums.offset.*component += all;
  }
};

// G_b: the pixel's central differences, pulled back along the ray.
template <class RayModel, class V>
struct RayDetectorDifferences {
  using Model = RayModel;
  static constexpr int volume_halo = 0, detector_halo = 1;
  enum { kValue, kOverDepth, kOverDepthK, size };
  V terms[size];

  template <class T, class Plane>
  TM_FN void add(const View<T>& view, const Ray<V>& ray, V k, const Plane& plane) {
    const V value = gather<Model>(ray, k, plane);
    const V depth = view.depth(ray.point) + k * dot(view.depth.slope, ray.slope);
    const V over_depth = value / maximum(depth, V(view.min_depth));
    terms[kValue] += value;
    terms[kOverDepth] += over_depth;
    terms[kOverDepthK] += k * over_depth;
  }

  template <class T>
  TM_FN Change<V> moments(const View<T>& view, const Ray<V>& ray, Pixel<V> pixel) const {
    Change<V> m{};
    V row = ray.row, col = ray.col;
    if (view.curved) {
      Arc<V> arc = arc_at(view, row, col);
      Painted<V> painted = paint<false>(view, arc, pixel);
      m.bend.add(ray.step * terms[kValue], painted.bend);
      row = arc.row, col = arc.col, pixel = painted.pixel;
    }
    const Vec3<V> direction = view.direction(row, col), s = stretch(view, direction);
    const Vec3<V> f = ray.step * force(view, pull(row, col, with_obliquity(view, s, pixel)));
    const V product = ray.step * pixel.value * terms[kValue];
    m.add_moment(terms[kOverDepth] * f, ray.point);
    m.add_outer(terms[kOverDepthK] * f, ray.slope);
    m.add_outer(product * s, direction);
    m.add_diagonal(-product);
    return m;
  }
};

}  // namespace tomo
