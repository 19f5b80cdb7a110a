// A view's deformation: displacements at the nodes of a coarse lattice, and linear between them.
//
// Positions and displacements are in voxels. What lies at p has come from p - shift(p), which is
// what a ray needs to know. A voxel needs the inverse, which inverse_lattice.h makes.
//
// A back end's `Nodes` has `at(index)`, for a flat index that is held in a V. That gives a
// `Corner`, as `locate(corner, index)` does in place. Its `read(offset)` is the node so many places
// further on, and `advance(offset)` moves it there. For a formula that treats a node's four numbers
// alike, its `mix(formula, weights...)` is the node `formula(read, weights...)`, and its
// `share(formula, node, weights...)` does `formula(add, node, weights...)`, where `add(offset,
// part)` adds to a node. `Nodes::kAhead` knots are located before the first is read.
#pragma once

#include "algebra.h"

namespace tomo {

template <class V>
struct Node {
  Vec3<V> shift;
  V growth;  // of a voxel's volume, less one; only the inverse has it
};

template <class V>
TM_FN Node<V> operator+(const Node<V>& a, const Node<V>& b) {
  return {a.shift + b.shift, a.growth + b.growth};
}

template <class V>
TM_FN Node<V> operator-(const Node<V>& a, const Node<V>& b) {
  return {a.shift - b.shift, a.growth - b.growth};
}

template <class S, class V>
TM_FN Node<V> operator*(const S& s, const Node<V>& a) {
  return {s * a.shift, s * a.growth};
}

template <class Value, class V>
TM_FN Value between(const Value& low, const Value& high, const V& fraction) {
  return low + fraction * (high - low);
}

// Node i of an axis lies at voxel (i - margin) * spacing. backend.py keeps their number below 2^22,
// so that a float can count them, and gives them a margin of one at least on each side.
struct Lattice {
  static constexpr int kMostSpacing = 16;
  Vec3<int> shape, spacing, margin;
  Vec3<float> reach;  // no shift is longer

  TM_FN int count() const { return shape.z * shape.y * shape.x; }
  TM_FN Vec3<int> strides() const { return {shape.y * shape.x, shape.x, 1}; }
};

// Between two nodes of an axis.
template <class V>
struct Between {
  V node, fraction;
};

// One axis of a lattice.
template <class T>
struct Ruler {
  T per_voxel, margin, last_cell;
  int stride;

  TM_FN Ruler(const Lattice& lattice, int axis)
      : per_voxel(T(1) / T(lattice.spacing[axis])),
        margin(T(lattice.margin[axis])),
        last_cell(T(lattice.shape[axis] - 2)),
        stride(lattice.strides()[axis]) {}

  // Just beyond the lattice, the outermost cell is continued.
  template <class V>
  TM_FN Between<V> operator()(const V& voxel) const {
    const V at = voxel * per_voxel + margin, node = clamp(floor(at), V(0), V(last_cell));
    return {node, clamp(at - node, V(-1), V(2))};
  }
};

// A point in one of the lattice's planes, along whose axes a and b it has the given places.
template <class V, class Nodes>
struct Knot {
  V index, fraction_a, fraction_b;
  int stride_a, stride_b;
  typename Nodes::Corner corner;

  // `plane` is the index of the plane's first node.
  template <class T>
  TM_FN void locate(const Nodes& nodes, const V& plane, const Ruler<T>& along_a, const V& a,
                    const Ruler<T>& along_b, const V& b) {
    Between<V> in_a = along_a(a), in_b = along_b(b);
    stride_a = along_a.stride, stride_b = along_b.stride;
    fraction_a = in_a.fraction, fraction_b = in_b.fraction;
    index = plane + in_a.node * T(stride_a) + in_b.node * T(stride_b);
    nodes.locate(corner, index);
  }

  TM_FN Node<V> value() const {
    const auto bilinear = [&](const auto& read, const V& a, const V& b) TM_INLINE {
      return between(between(read(0), read(stride_b), b),
                     between(read(stride_a), read(stride_a + stride_b), b), a);
    };
    return corner.mix(bilinear, fraction_a, fraction_b);
  }

  // Of the shift from node to node, along a and along b.
  TM_FN Pair<Vec3<V>> slopes() const {
    const auto slope = [&](int along, int across, const V& fraction) TM_INLINE {
      const auto rise = [&](const auto& read, const V& f) TM_INLINE {
        return between(read(along) - read(0), read(across + along) - read(across), f);
      };
      return corner.mix(rise, fraction).shift;
    };
    return {slope(stride_a, stride_b, fraction_b), slope(stride_b, stride_a, fraction_a)};
  }

  // The transpose of value().
  template <class Gradient>
  TM_FN void spread(Gradient& gradient, const Node<V>& amount) const {
    const auto bilinear = [&](const auto& add, const auto& whole, const V& a, const V& b)
                              TM_INLINE {
                                auto far = a * whole, near = whole - far;
                                add(0, near - b * near), add(stride_b, b * near);
                                add(stride_a, far - b * far), add(stride_a + stride_b, b * far);
                              };
    gradient.at(index).share(bilinear, amount, fraction_a, fraction_b);
  }
};

}  // namespace tomo
