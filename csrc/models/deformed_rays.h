// Joseph's projector for a deformed object.
//
// A ray takes its usual samples, one in each plane, from where their matter lay at rest. That is
// between the planes, so the interpolation is trilinear. The shift is looked up only in the
// lattice's planes: at rest, the ray is a polyline through those knots.
//
// A back end's `Voxels` are the planes from `first` up to `end`, with zeros around. They have
// `read(slot, position)` and `add(slot, position, cube)` for the eight voxels around a position,
// which `plan(slot, position)` has announced.
#pragma once

#include "joseph.h"
#include "lattice.h"

namespace tomo {

template <class V>
struct Cube {
  Quad<V> below, above;
};

// A value between eight voxels, and its slope.
template <class V>
struct Trilinear {
  V value;
  Vec3<V> slope;

  TM_FN Trilinear(const Cube<V>& c, const Vec3<V>& position) {
    const V fz = fraction(position.z), fy = fraction(position.y), fx = fraction(position.x);
    Pair<V> up_near = c.above.near - c.below.near, up_far = c.above.far - c.below.far;
    Pair<V> near{c.below.near.low + fz * up_near.low, c.below.near.high + fz * up_near.high};
    Pair<V> far{c.below.far.low + fz * up_far.low, c.below.far.high + fz * up_far.high};
    Pair<V> along = far - near, up_along = up_far - up_near;
    Pair<V> line{near.low + fy * along.low, near.high + fy * along.high};
    Pair<V> up{up_near.low + fy * up_along.low, up_near.high + fy * up_along.high};
    const auto mix = [&](const Pair<V>& p) TM_INLINE { return p.low + fx * (p.high - p.low); };
    value = mix(line);
    slope = {mix(up), mix(along), line.high - line.low};
  }

  // The transpose of reading the value.
  static TM_FN Cube<V> shares(const V& amount, const Vec3<V>& position) {
    const auto split = [](const V& whole, const V& fraction) TM_INLINE {
      return Pair<V>{whole - fraction * whole, fraction * whole};
    };
    const V fy = fraction(position.y), fx = fraction(position.x);
    Pair<V> planes = split(amount, fraction(position.z));
    Pair<V> below = split(planes.low, fy), above = split(planes.high, fy);
    return {{split(below.low, fx), split(below.high, fx)},
            {split(above.low, fx), split(above.high, fx)}};
  }
};

template <class T, class V, class Nodes>
class BentRay {
 public:
  // Only lanes with a `weight` count. `low` and `high` are the corner voxels of what they may meet.
  TM_FN BentRay(const Lattice& lattice, const Nodes& nodes, const View<T>& view, const Ray<V>& ray,
                const V& weight, const Vec3<T>& low, const Vec3<T>& high)
      : lattice_(lattice),
        nodes_(nodes),
        view_(view),
        ray_(ray),
        weight_(weight),
        along_a_(lattice, ray.major == 0 ? 1 : 0),
        along_b_(lattice, ray.major == 2 ? 1 : 2) {
    const Vec3<T> reach = lattice.reach.as<T>() + Vec3<T>{1, 1, 1};
    const Vec3<T> from = to_march(ray.major, low - reach), to = to_march(ray.major, high + reach);
    middle_ = view.middle[ray.major], spacing_ = lattice.spacing[ray.major];
    V enter = V(from.z - middle_), leave = V(to.z - middle_);
    const auto cut = [&](const V& start, const V& slope, T least, T most) TM_INLINE {
      const V run = T(1) / select(abs(slope) > T(1e-9), slope, V(T(1e-9)));
      const V one = (least - start) * run, other = (most - start) * run;
      enter = maximum(minimum(one, other), enter), leave = minimum(maximum(one, other), leave);
    };
    cut(ray.a, ray.slope_a, from.y, to.y), cut(ray.b, ray.slope_b, from.x, to.x);
    const auto meets = enter < leave && weight != T(0);
    const auto plane = [&](T k) TM_INLINE {
      const T at = (k + middle_) / T(spacing_) + T(lattice.margin[ray.major]);
      return int(clamp(at, T(0), T(lattice.shape[ray.major] - 1)));
    };
    first_ = plane(-largest(select(meets, -enter, V(T(-1e30)))));
    last_ = plane(largest(select(meets, leave, V(T(-1e30)))) + T(spacing_));
  }

  template <class Voxels>
  TM_FN V integral(Voxels& voxels) const {
    V total = V(0);
    const auto sample = [&](int slot, T k, T, const Vec3<V>& at) TM_INLINE {
      total += in_front(k, Trilinear<V>(voxels.read(slot, at), at).value);
    };
    march<false>(voxels, sample, [](T, const auto&) {});
    return weight_ * ray_.step * total;
  }

  template <class Voxels>
  TM_FN void spread(Voxels& voxels) const {
    const V amount = weight_ * ray_.step;
    const auto sample = [&](int slot, T k, T, const Vec3<V>& at) TM_INLINE {
      voxels.add(slot, at, Trilinear<V>::shares(in_front(k, amount), at));
    };
    march<false>(voxels, sample, [](T, const auto&) {});
  }

  // Adds the integral's gradient in the nodes to `gradient`, and returns its moments.
  template <class Voxels, class Gradient>
  TM_FN Change<V> differentiate(Voxels& voxels, Gradient& gradient) const {
    using Sum = JosephExact<V>;
    Sum sum{};
    Vec3<V> behind{}, ahead{};  // the gradients in the places of the knots around the sample
    const V source = select(ray_.first < T(-1e29), ray_.last, ray_.first);
    const auto sample = [&](int slot, T k, T along, const Vec3<V>& at) TM_INLINE {
      Trilinear<V> found(voxels.read(slot, at), at);
      if (ray_.clipped) {
        const auto is_there = source - k >= T(-0.5) && source - k < T(0.5);
        sum.terms[Sum::kAtSource] += select(is_there, found.value, V(0));
      }
      sum.terms[Sum::kValue] += in_front(k, found.value);
      behind = behind + in_front(k, V(T(1) - along)) * found.slope;
      ahead = ahead + in_front(k, V(along)) * found.slope;
    };
    march<true>(voxels, sample, [&](T k, const auto& knot) TM_INLINE {
      knot.spread(gradient, {(-weight_ * ray_.step) * behind, V(0)});
      Vec3<V> turned = to_march(ray_.major, behind);
      const V da = turned.y - along_a_.per_voxel * dot(knot.per_a, behind);
      const V db = turned.x - along_b_.per_voxel * dot(knot.per_b, behind);
      sum.terms[Sum::kDa] += da, sum.terms[Sum::kDaK] += k * da;
      sum.terms[Sum::kDb] += db, sum.terms[Sum::kDbK] += k * db;
      behind = ahead, ahead = {};
    });
    return sum.moments(view_, ray_, Pixel<V>{weight_, V(0), V(0)});
  }

 private:
  TM_FN V in_front(T k, const V& value) const {
    return ray_.clipped ? span(ray_, k).length * value : value;
  }

  // Calls sample(slot, k, the fraction of the way to the next knot, position at rest) for each
  // plane, and leave(k, knot) after the last sample that depends on a knot.
  template <bool slopes, class Voxels, class Sample, class Leave>
  TM_FN void march(Voxels& voxels, Sample&& sample, Leave&& leave) const {
    if (first_ >= last_) return;
    constexpr int kAhead = Nodes::kAhead;
    const int major = ray_.major, spacing = spacing_, stride = lattice_.strides()[major];
    const T step = T(1) / T(spacing), origin = T(lattice_.margin[major] * spacing) + middle_;
    const auto k_of = [&](int plane) TM_INLINE { return T(plane * spacing) - origin; };
    Knot<V, Nodes> knots[kAhead + 1];
    Vec3<V> places[kAhead + 1];
    // The first round only finds the first knot.
    for (int plane = first_ - 1, count = 1; plane < last_;) {
      const auto for_each_knot = [&](auto&& visit) TM_INLINE {
        for (int j = 0; j < kAhead && j < count; ++j) visit(j);
      };
      for_each_knot([&](int j) TM_INLINE {
        const T k = k_of(plane + j + 1);
        const V a = ray_.a + k * ray_.slope_a, b = ray_.b + k * ray_.slope_b;
        knots[j + 1].locate(nodes_, (plane + j + 1) * stride, along_a_, a, along_b_, b);
        places[j + 1] = from_march(major, V(k + middle_), a, b);
      });
      for_each_knot([&](int j) TM_INLINE {
        knots[j + 1].template read<slopes>();
        places[j + 1] = places[j + 1] - knots[j + 1].value.shift;
      });
      if (plane >= first_) {
        for_each_knot([&](int j) TM_INLINE {
          Vec3<V> at = places[j], way = step * (places[j + 1] - at);
          for (int n = 0; n < spacing; ++n, at = at + way) voxels.plan(j * spacing + n, at);
        });
        for_each_knot([&](int j) TM_INLINE {
          const T k = k_of(plane + j);
          Vec3<V> at = places[j], way = step * (places[j + 1] - at);
          for (int n = 0; n < spacing; ++n, at = at + way)
            sample(j * spacing + n, k + T(n), T(n) * step, at);
          leave(k, knots[j]);
        });
      }
      const int end = kAhead == 1 ? 1 : count;
      if constexpr (slopes) knots[0] = knots[end];
      places[0] = places[end];
      plane += count, count = minimum(kAhead, last_ - plane);
    }
    leave(k_of(last_), knots[0]);
  }

  const Lattice& lattice_;
  const Nodes& nodes_;
  const View<T>& view_;
  const Ray<V>& ray_;
  V weight_;
  Ruler<T> along_a_, along_b_;
  T middle_;
  int spacing_, first_, last_;
};

}  // namespace tomo
