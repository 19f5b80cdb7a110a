// A view's deformation: displacements at the nodes of a coarse lattice, and linear between them.
//
// Positions and displacements are in voxels. What lies at p has come from p - shift(p), which is
// what a ray needs to know. A voxel needs the inverse, which is made here on the same nodes.
//
// A back end's `Nodes` has `at(index)`, for a flat index that is held in a V. That gives a
// `Corner`, as `locate(corner, index)` does in place, whose `read(offset)` and `add(offset, node)`
// reach the node so many places further on. `Nodes::kAhead` knots are worked on at once.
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
  Node<V> value;
  Vec3<V> per_a, per_b;  // the slopes of the shift, from node to node

  // `plane` is the index of the plane's first node. This is apart from read(), so that a CPU can
  // work out several addresses before it waits for any.
  template <class T>
  TM_FN void locate(const Nodes& nodes, int plane, const Ruler<T>& along_a, const V& a,
                    const Ruler<T>& along_b, const V& b) {
    Between<V> in_a = along_a(a), in_b = along_b(b);
    stride_a = along_a.stride, stride_b = along_b.stride;
    fraction_a = in_a.fraction, fraction_b = in_b.fraction;
    index = T(plane) + in_a.node * T(stride_a) + in_b.node * T(stride_b);
    nodes.locate(corner, index);
  }

  // Reads the point so many nodes further on.
  template <bool slopes>
  TM_FN void read(int on = 0) {
    Node<V> near = corner.read(on), d_near = corner.read(on + stride_b) - near;
    near = near + fraction_b * d_near;
    Node<V> far = corner.read(on + stride_a), d_far = corner.read(on + stride_a + stride_b) - far;
    far = far + fraction_b * d_far;
    value = near + fraction_a * (far - near);
    if constexpr (slopes)
      per_a = (far - near).shift, per_b = (d_near + fraction_a * (d_far - d_near)).shift;
  }

  // The transpose of reading `value`.
  template <class Gradient>
  TM_FN void spread(Gradient& gradient, const Node<V>& amount) const {
    auto to = gradient.at(index);
    Node<V> far = fraction_a * amount, near = amount - far;
    to.add(0, near - fraction_b * near), to.add(stride_b, fraction_b * near);
    to.add(stride_a, far - fraction_b * far), to.add(stride_a + stride_b, fraction_b * far);
  }
};

// Where the matter of some nodes goes: the v for which v = shift(node + v). The iteration converges
// unless matter is squeezed to half its length, or torn apart.
template <class T, class V, class Nodes>
TM_FN Vec3<V> inverse_shift(const Lattice& lattice, const Nodes& nodes, const V& index) {
  constexpr int kMostSteps = 100;
  const T tolerance = sizeof(T) == 4 ? T(1e-2) : T(1e-12);
  const Vec3<T> stride = lattice.strides().as<T>(), spacing = lattice.spacing.as<T>();
  const V z = floor((index + T(0.5)) / stride.z), rest = index - z * stride.z;
  const V y = floor((rest + T(0.5)) / stride.y), x = rest - y * stride.y;
  const Vec3<V> from{(z - T(lattice.margin.z)) * spacing.z, (y - T(lattice.margin.y)) * spacing.y,
                     (x - T(lattice.margin.x)) * spacing.x};
  const Ruler<T> along_z(lattice, 0), along_y(lattice, 1), along_x(lattice, 2);
  Vec3<V> shift = nodes.at(index).read(0).shift;
  for (int step = 0; step < kMostSteps; ++step) {
    Vec3<V> to = from + shift;
    Between<V> in_z = along_z(to.z), in_y = along_y(to.y), in_x = along_x(to.x);
    auto corner = nodes.at(in_z.node * stride.z + in_y.node * stride.y + in_x.node);
    const auto line = [&](int offset) TM_INLINE {
      Vec3<V> low = corner.read(offset).shift;
      return low + in_x.fraction * (corner.read(offset + 1).shift - low);
    };
    const auto plane = [&](int offset) TM_INLINE {
      Vec3<V> low = line(offset);
      return low + in_y.fraction * (line(offset + lattice.strides().y) - low);
    };
    Vec3<V> low = plane(0);
    Vec3<V> change = low + in_z.fraction * (plane(lattice.strides().z) - low) - shift;
    shift = shift + change;
    if (!(largest(dot(change, change)) > tolerance * tolerance)) break;
  }
  return shift;
}

// The growth at some nodes of the inverse, by central differences. On the rim it means nothing.
template <class T, class V, class Nodes>
TM_FN V growth(const Lattice& lattice, const Nodes& inverse, const V& index) {
  const auto slope = [&](int axis) TM_INLINE {
    const T stride = T(lattice.strides()[axis]);
    Vec3<V> before = inverse.at(maximum(index - stride, V(0))).read(0).shift;
    Vec3<V> after = inverse.at(minimum(index + stride, V(T(lattice.count() - 1)))).read(0).shift;
    const Vec3<T> unit{T(axis == 0), T(axis == 1), T(axis == 2)};
    return (T(0.5) / T(lattice.spacing[axis])) * (after - before) + unit;
  };
  return dot(slope(0), cross(slope(1), slope(2))) - T(1);
}

}  // namespace tomo
