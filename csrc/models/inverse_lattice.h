// The inverse of a lattice, on the same nodes, and the way of a gradient back through it.
#pragma once

#include "lattice.h"

namespace tomo {

template <class T, class V>
TM_FN Vec3<V> node_position(const Lattice& lattice, const V& index) {
  const Vec3<T> stride = lattice.strides().as<T>(), spacing = lattice.spacing.as<T>();
  const V z = floor((index + T(0.5)) / stride.z), rest = index - z * stride.z;
  const V y = floor((rest + T(0.5)) / stride.y), x = rest - y * stride.y;
  const Vec3<V> steps = Vec3<V>{z, y, x} - lattice.margin.as<T>();
  return {steps.z * spacing.z, steps.y * spacing.y, steps.x * spacing.x};
}

// Where the matter of some nodes goes: the v for which v = shift(node + v). Where matter is
// squeezed, whole steps towards it would overshoot, so a secant shortens them (Aitken's
// relaxation).
template <class T, class V, class Nodes, int count>
TM_FN void invert_shifts(const Lattice& lattice, const Nodes& nodes, const V (&indices)[count],
                         Vec3<V> (&shifts)[count]) {
  constexpr int kMostSteps = 100;
  constexpr T kShortest = T(0.1);
  const T tolerance = sizeof(T) == 4 ? T(1e-2) : T(1e-12);
  const Vec3<T> stride = lattice.strides().as<T>();
  const Ruler<T> along_z(lattice, 0), along_y(lattice, 1), along_x(lattice, 2);
  const auto trilinear = [&](const auto& read, const V& z, const V& y, const V& x) TM_INLINE {
    const auto line = [&](int n) TM_INLINE { return between(read(n), read(n + 1), x); };
    const auto plane = [&](int n)
                           TM_INLINE { return between(line(n), line(n + along_y.stride), y); };
    return between(plane(0), plane(along_z.stride), z);
  };
  Vec3<V> from[count], fractions[count], last[count];
  V lengths[count];
  typename Nodes::Corner corners[count];
  for (int n = 0; n < count; ++n) {
    from[n] = node_position<T>(lattice, indices[n]);
    shifts[n] = last[n] = nodes.at(indices[n]).read(0).shift, lengths[n] = V(1);
  }
  for (int step = 0; step < kMostSteps; ++step) {
    for (int n = 0; n < count; ++n) {
      Vec3<V> to = from[n] + shifts[n];
      Between<V> z = along_z(to.z), y = along_y(to.y), x = along_x(to.x);
      nodes.locate(corners[n], z.node * stride.z + y.node * stride.y + x.node);
      fractions[n] = {z.fraction, y.fraction, x.fraction};
    }
    V most = V(0);
    for (int n = 0; n < count; ++n) {
      const Vec3<V>& f = fractions[n];
      Vec3<V> change = corners[n].mix(trilinear, f.z, f.y, f.x).shift - shifts[n];
      const Vec3<V> fall = last[n] - change;
      const V secant = dot(last[n], fall) / (dot(fall, fall) + tolerance * tolerance * T(1e-6));
      lengths[n] = clamp(lengths[n] * secant, V(kShortest), V(1));
      shifts[n] = shifts[n] + lengths[n] * change, last[n] = change;
      most = maximum(dot(change, change), most);
    }
    if (!any(most > tolerance * tolerance)) break;
  }
}

// What becomes of a voxel at some nodes of the inverse, by central differences. On the rim of the
// lattice it means nothing, and no voxel asks.
template <class T, class V, class Nodes>
struct MovedVoxel {
  const Lattice& lattice;
  typename Nodes::Corner node;

  TM_FN MovedVoxel(const Lattice& lattice, const Nodes& inverse, const V& index)
      : lattice(lattice), node(inverse.at(off_the_ends(lattice, index))) {}

  // The nearest index whose neighbours all lie in the array.
  static TM_FN V off_the_ends(const Lattice& lattice, const V& index) {
    const int plane = lattice.strides().z;
    return clamp(index, V(T(plane)), V(T(lattice.count() - 1 - plane)));
  }

  TM_FN Vec3<V> edge(int axis) const {
    const int stride = lattice.strides()[axis];
    const auto rise = [&](const auto& read) TM_INLINE { return read(stride) - read(-stride); };
    const Vec3<T> unit{T(axis == 0), T(axis == 1), T(axis == 2)};
    return (T(0.5) / T(lattice.spacing[axis])) * node.mix(rise).shift + unit;
  }

  // The derivative of the growth in that edge.
  TM_FN Vec3<V> face(int axis) const { return cross(edge((axis + 1) % 3), edge((axis + 2) % 3)); }
  TM_FN V growth() const { return dot(edge(0), face(0)) - T(1); }
};

// The gradient in the shifts of some nodes of the inverse that is due to their neighbours' growth.
template <class T, class V, class Nodes>
TM_FN Vec3<V> through_growth(const Lattice& lattice, const Nodes& inverse, const Nodes& d_inverse,
                             const V& index) {
  using Moved = MovedVoxel<T, V, Nodes>;
  Vec3<V> total{};
  for (int turn = 0; turn < 6; ++turn) {
    const int axis = turn / 2;
    const T side = turn % 2 ? T(1) : T(-1);
    const V wanted = index - side * T(lattice.strides()[axis]);
    const V neighbour = Moved::off_the_ends(lattice, wanted);
    const V amount = select(neighbour == wanted, d_inverse.at(neighbour).read(0).growth, V(0));
    const V scale = (side * T(0.5) / T(lattice.spacing[axis])) * amount;
    total = total + scale * Moved(lattice, inverse, neighbour).face(axis);
  }
  return total;
}

// The transposed derivative of invert_shifts(): adds to `gradient` what follows for the nodes from
// the gradient `d_shift` in some `shift`. Since v = u(node + v), dv = (I - grad u)^-1 du there.
template <class T, class V, class Nodes, class Gradient>
TM_FN void through_inverse(const Lattice& lattice, const Nodes& nodes, const V& index,
                           const Vec3<V>& shift, const Vec3<V>& d_shift, Gradient& gradient) {
  const Ruler<T> along_z(lattice, 0), along_y(lattice, 1), along_x(lattice, 2);
  const Vec3<V> to = node_position<T>(lattice, index) + shift;
  const Between<V> in_z = along_z(to.z);
  const auto weight = [&](int side)
                          TM_INLINE { return side ? in_z.fraction : T(1) - in_z.fraction; };
  Knot<V, Nodes> knot;
  knot.locate(nodes, in_z.node * T(along_z.stride), along_y, to.y, along_x, to.x);
  Vec3<V> z{V(1), V(0), V(0)}, y{V(0), V(1), V(0)}, x{V(0), V(0), V(1)};  // the matrix's columns
  for (int side = 0; side < 2; ++side) {
    if (side) knot.corner.advance(along_z.stride);
    Pair<Vec3<V>> slopes = knot.slopes();
    z = z - (side ? along_z.per_voxel : -along_z.per_voxel) * knot.value().shift;
    y = y - (weight(side) * along_y.per_voxel) * slopes.low;
    x = x - (weight(side) * along_x.per_voxel) * slopes.high;
  }
  const V determinant = dot(z, cross(y, x));
  const Vec3<V> solved =
      select(abs(determinant) > T(1e-12), T(1) / determinant, V(0)) *
      (d_shift.z * cross(y, x) + d_shift.y * cross(x, z) + d_shift.x * cross(z, y));
  for (int side = 0; side < 2; ++side, knot.index += V(T(along_z.stride)))
    knot.spread(gradient, {weight(side) * solved, V(0)});
}

}  // namespace tomo
