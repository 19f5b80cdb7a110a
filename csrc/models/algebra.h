// Three-vectors and 3x4 matrices, in (z, y, x) order, of scalars or lanes.
#pragma once

#include "number.h"

namespace tomo {

template <class V>
struct Vec3 {
  V z, y, x;

  // A chain of selects: indexing would push the vector out of a GPU's registers.
  TM_FN V operator[](int axis) const { return axis == 0 ? z : axis == 1 ? y : x; }

  template <class U>
  TM_FN Vec3<U> as() const {
    return {U(z), U(y), U(x)};
  }
};

template <class A, class B>
TM_FN auto operator+(const Vec3<A>& a, const Vec3<B>& b) -> Vec3<decltype(a.z + b.z)> {
  return {a.z + b.z, a.y + b.y, a.x + b.x};
}

template <class A, class B>
TM_FN auto operator-(const Vec3<A>& a, const Vec3<B>& b) -> Vec3<decltype(a.z - b.z)> {
  return {a.z - b.z, a.y - b.y, a.x - b.x};
}

template <class S, class A>
TM_FN auto operator*(const S& s, const Vec3<A>& a) -> Vec3<decltype(s * a.z)> {
  return {s * a.z, s * a.y, s * a.x};
}

template <class A, class B>
TM_FN auto dot(const Vec3<A>& a, const Vec3<B>& b) {
  return a.z * b.z + a.y * b.y + a.x * b.x;
}

template <class V>
TM_FN Vec3<V> cross(const Vec3<V>& a, const Vec3<V>& b) {
  return {a.y * b.x - a.x * b.y, a.x * b.z - a.z * b.x, a.z * b.y - a.y * b.z};
}

template <class V>
TM_FN V norm(const Vec3<V>& a) {
  return sqrt(dot(a, a));
}

// The function r -> dot(slope, r) + offset.
template <class V>
struct Linear {
  Vec3<V> slope;
  V offset;

  template <class U>
  TM_FN auto operator()(const Vec3<U>& r) const {
    return offset + slope.z * r.z + slope.y * r.y + slope.x * r.x;
  }

  template <class U>
  TM_FN Linear<U> as() const {
    return {slope.template as<U>(), U(offset)};
  }
};

// A 3x4 matrix, by columns: the map r -> r.z z + r.y y + r.x x + offset.
template <class V>
struct Affine {
  Vec3<V> z, y, x, offset;

  template <class U>
  TM_FN auto linear(const Vec3<U>& r) const {
    return r.z * z + r.y * y + r.x * x;
  }

  // Adds a (b, 0)^T.
  template <class A, class B>
  TM_FN void add_outer(const Vec3<A>& a, const Vec3<B>& b) {
    z = z + b.z * a;
    y = y + b.y * a;
    x = x + b.x * a;
  }

  // Adds a (point, 1)^T.
  template <class B>
  TM_FN void add_moment(const Vec3<V>& a, const Vec3<B>& point) {
    add_outer(a, point);
    offset = offset + a;
  }

  TM_FN void add_diagonal(const V& s) {
    z.z = z.z + s;
    y.y = y.y + s;
    x.x = x.x + s;
  }

  // The matrix of f(entry).
  template <class F>
  TM_FN auto map(F f) const -> Affine<decltype(f(z.z))> {
    return {{f(z.z), f(z.y), f(z.x)},
            {f(y.z), f(y.y), f(y.x)},
            {f(x.z), f(x.y), f(x.x)},
            {f(offset.z), f(offset.y), f(offset.x)}};
  }

  template <class U>
  TM_FN Affine<U> as() const {
    return {z.template as<U>(), y.template as<U>(), x.template as<U>(), offset.template as<U>()};
  }
};

template <class V>
TM_FN Affine<V> operator+(const Affine<V>& a, const Affine<V>& b) {
  return {a.z + b.z, a.y + b.y, a.x + b.x, a.offset + b.offset};
}

template <class A, class B>
TM_FN auto dot(const Affine<A>& a, const Affine<B>& b) {
  return dot(a.z, b.z) + dot(a.y, b.y) + dot(a.x, b.x) + dot(a.offset, b.offset);
}

}  // namespace tomo
