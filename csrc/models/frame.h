// The twelve numbers of a view, and the link between their changes and motions of space.
//
// Source (or ray direction), detector centre, row step and column step span an affine frame, so any
// small change of them is a small affine motion of the scanner, r -> r + E (r, 1). The kernels work
// with that 3x4 `motion` E, and with the 3x4 `moments` M for which a result changes by dot(M, E).
//
// A cylindrical detector (see cylinder.h) has six more numbers: its sag, the angle of a column, the
// number of columns by which its pixels are shifted along the arc (a constant), and a zero.
#pragma once

#include "algebra.h"

namespace tomo {

// A change of a cylinder's warp, or the moments for one: of its sag in the frame (ray, row, col),
// and of the logarithm of a column's angle.
template <class V>
struct Bend {
  Vec3<V> sag;
  V angle;

  TM_FN void add(const V& scale, const Bend& b) {
    sag = sag + scale * b.sag;
    angle = angle + scale * b.angle;
  }
};

// A motion or moments, with the part that only a cylinder has.
template <class V>
struct Change : Affine<V> {
  Bend<V> bend;

  template <class F>
  TM_FN auto map(F f) const -> Change<decltype(f(bend.angle))> {
    return {Affine<V>::map(f), {{f(bend.sag.z), f(bend.sag.y), f(bend.sag.x)}, f(bend.angle)}};
  }

  template <class U>
  TM_FN Change<U> as() const {
    return {Affine<V>::template as<U>(), {bend.sag.template as<U>(), U(bend.angle)}};
  }
};

template <class V>
TM_FN Change<V> whole(const Affine<V>& flat) {
  return {flat, {}};
}

template <class V>
TM_FN Change<V> whole(const Change<V>& change) {
  return change;
}

template <class V>
TM_FN Change<V> operator+(const Change<V>& a, const Change<V>& b) {
  const Affine<V>& affine = a;
  return {affine + b, {a.bend.sag + b.bend.sag, a.bend.angle + b.bend.angle}};
}

template <class A, class B>
TM_FN auto dot(const Change<A>& a, const Change<B>& b) {
  const Affine<A>& affine = a;
  return dot(affine, b) + dot(a.bend.sag, b.bend.sag) + a.bend.angle * b.bend.angle;
}

struct Frame {
  bool cone, curved;
  Vec3<double> apex;                          // the source, or a parallel beam's detector centre
  Vec3<double> ray, row, col;                 // the central ray and the pixel steps
  Vec3<double> dual_ray, dual_row, dual_col;  // dot(dual_row, row) = 1, dot(dual_row, col) = 0, ...
  double determinant;
  Vec3<double> sag{};
  double angle = 1, shift = 0;

  TM_FN Frame(const double* vectors, bool cone, bool curved) : cone(cone), curved(curved) {
    if (curved) sag = load(vectors + 12), angle = vectors[15], shift = vectors[16];
    read(vectors, apex, ray, row, col);
    determinant = dot(ray, cross(row, col));
    dual_ray = (1 / determinant) * cross(row, col);
    dual_row = (1 / determinant) * cross(col, ray);
    dual_col = (1 / determinant) * cross(ray, row);
  }

  // False if a number is not finite, a pixel has no area or the rays run along the detector.
  TM_FN bool valid() const {
    const double span = norm(ray) * norm(row) * norm(col);
    return abs(determinant) > 1e-14 * span && angle > 0 &&
           norm(apex) + norm(row) + norm(col) + norm(sag) + angle + abs(shift) < 1e18;
  }

  // The multiples of ray, row and col that add up to v.
  TM_FN Vec3<double> coordinates(const Vec3<double>& v) const {
    return {dot(dual_ray, v), dot(dual_row, v), dot(dual_col, v)};
  }

  // The motion that changes the view's numbers by `tangent`.
  TM_FN Change<double> motion(const double* tangent) const {
    Vec3<double> d_apex, d_ray, d_row, d_col;
    read(tangent, d_apex, d_ray, d_row, d_col);
    Affine<double> e{};
    e.add_outer(d_ray, dual_ray);
    e.add_outer(d_row, dual_row);
    e.add_outer(d_col, dual_col);
    e.offset = d_apex - e.linear(apex);
    if (!curved) return whole(e);
    return {e, {coordinates(load(tangent + 12) - e.linear(sag)), tangent[15] / angle}};
  }

  // The transpose of motion(): writes the gradient in the view's numbers.
  TM_FN void gradient(Change<double> moments, double* result) const {
    if (curved) {
      const Vec3<double> by = moments.bend.sag;
      const Vec3<double> g_sag = by.z * dual_ray + by.y * dual_row + by.x * dual_col;
      moments.add_outer(g_sag, -1.0 * sag);
      store(g_sag, result + 12);
      store({moments.bend.angle / angle, 0, 0}, result + 15);
    }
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
