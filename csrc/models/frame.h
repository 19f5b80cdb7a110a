// The twelve numbers of a view, and the link between their changes and motions of space.
//
// Source (or ray direction), detector centre, row step and column step span an affine frame, so any
// small change of them is a small affine motion of the scanner, r -> r + E (r, 1). The kernels work
// with that 3x4 `motion` E, and with the 3x4 `moments` M for which a result changes by dot(M, E).
#pragma once

#include "algebra.h"

namespace tomo {

struct Frame {
  bool cone;
  Vec3<double> apex;                          // the source, or a parallel beam's detector centre
  Vec3<double> ray, row, col;                 // the central ray and the pixel steps
  Vec3<double> dual_ray, dual_row, dual_col;  // dot(dual_row, row) = 1, dot(dual_row, col) = 0, ...
  double determinant;

  TM_FN Frame(const double* vectors, bool cone) : cone(cone) {
    read(vectors, apex, ray, row, col);
    determinant = dot(ray, cross(row, col));
    dual_ray = (1 / determinant) * cross(row, col);
    dual_row = (1 / determinant) * cross(col, ray);
    dual_col = (1 / determinant) * cross(ray, row);
  }

  // False if a number is not finite, a pixel has no area or the rays run along the detector.
  TM_FN bool valid() const {
    const double span = norm(ray) * norm(row) * norm(col);
    return abs(determinant) > 1e-14 * span && norm(apex) + norm(row) + norm(col) < 1e18;
  }

  // The motion that changes the twelve numbers by `tangent`.
  TM_FN Affine<double> motion(const double* tangent) const {
    Vec3<double> d_apex, d_ray, d_row, d_col;
    read(tangent, d_apex, d_ray, d_row, d_col);
    Affine<double> e{};
    e.add_outer(d_ray, dual_ray);
    e.add_outer(d_row, dual_row);
    e.add_outer(d_col, dual_col);
    e.offset = d_apex - e.linear(apex);
    return e;
  }

  // The transpose of motion(): writes the gradient in the twelve numbers.
  TM_FN void gradient(Affine<double> moments, double* result) const {
    moments.add_outer(moments.offset, -1.0 * apex);
    const Vec3<double> g_ray = moments.linear(dual_ray);
    store(cone ? moments.offset - g_ray : g_ray, result);
    store(cone ? g_ray : moments.offset, result + 3);
    store(moments.linear(dual_row), result + 6);
    store(moments.linear(dual_col), result + 9);
  }

  static TM_FN Vec3<double> load(const double* p) { return {p[0], p[1], p[2]}; }

 private:
  static TM_FN void store(const Vec3<double>& v, double* p) { p[0] = v.z, p[1] = v.y, p[2] = v.x; }

  TM_FN void read(const double* p, Vec3<double>& at, Vec3<double>& along, Vec3<double>& down,
                  Vec3<double>& across) const {
    at = cone ? load(p) : load(p + 3);
    along = cone ? load(p + 3) - load(p) : load(p);
    down = load(p + 6);
    across = load(p + 9);
  }
};

}  // namespace tomo
