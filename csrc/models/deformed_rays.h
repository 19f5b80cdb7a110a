// Joseph's projector for a deformed object.
//
// A ray takes its usual samples, one in each plane, from where their matter lay at rest. That is
// between the planes, so the interpolation is trilinear. The shift is looked up only in the
// lattice's planes: at rest, the ray is a polyline through those knots.
//
// A back end's `Voxels` are some planes of the volume, with zeros around. `locate(place, position)`
// fills a `Voxels::Place`, which has the position's `fractions`. `read(place)` and `add(place,
// cube)` then reach the eight voxels around it. There are `Voxels::kSlots` places: see stages.h.
#pragma once

#include "joseph.h"
#include "lattice.h"
#include "stages.h"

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

  TM_FN Trilinear(const Cube<V>& c, const Vec3<V>& fractions) {
    const V fz = fractions.z, fy = fractions.y, fx = fractions.x;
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
  static TM_FN Cube<V> shares(const V& amount, const Vec3<V>& fractions) {
    const auto split = [](const V& whole, const V& fraction) TM_INLINE {
      return Pair<V>{whole - fraction * whole, fraction * whole};
    };
    const V fy = fractions.y, fx = fractions.x;
    Pair<V> planes = split(amount, fractions.z);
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
  TM_FN V integral(const Voxels& voxels) const {
    V total = V(0);
    const auto sample = [&](T k, T, const auto& place) TM_INLINE {
      total += in_front(k, Trilinear<V>(voxels.read(place), place.fractions).value);
    };
    march(voxels, sample, [](T, const auto&) {});
    return weight_ * ray_.step * total;
  }

  template <class Voxels>
  TM_FN void spread(const Voxels& voxels) const {
    const V amount = weight_ * ray_.step;
    const auto sample = [&](T k, T, const auto& place) TM_INLINE {
      voxels.add(place, Trilinear<V>::shares(in_front(k, amount), place.fractions));
    };
    march(voxels, sample, [](T, const auto&) {});
  }

  // Adds the integral's gradient in the nodes to `gradient`, and returns its moments.
  template <class Voxels, class Gradient>
  TM_FN Change<V> differentiate(const Voxels& voxels, Gradient& gradient) const {
    using Sum = JosephExact<V>;
    Sum sum{};
    Vec3<V> behind{}, ahead{};  // the gradients in the places of the knots around the sample
    const V source = select(ray_.first < T(-1e29), ray_.last, ray_.first);
    const auto sample = [&](T k, T along, const auto& place) TM_INLINE {
      Trilinear<V> found(voxels.read(place), place.fractions);
      if (ray_.clipped) {
        const auto is_there = source - k >= T(-0.5) && source - k < T(0.5);
        sum.terms[Sum::kAtSource] += select(is_there, found.value, V(0));
      }
      sum.terms[Sum::kValue] += in_front(k, found.value);
      behind = behind + in_front(k, V(T(1) - along)) * found.slope;
      ahead = ahead + in_front(k, V(along)) * found.slope;
    };
    march(voxels, sample, [&](T k, const auto& knot) TM_INLINE {
      knot.spread(gradient, {(-weight_ * ray_.step) * behind, V(0)});
      Vec3<V> turned = to_march(ray_.major, behind);
      Pair<Vec3<V>> slopes = knot.slopes();
      const V da = turned.y - along_a_.per_voxel * dot(slopes.low, behind);
      const V db = turned.x - along_b_.per_voxel * dot(slopes.high, behind);
      sum.terms[Sum::kDa] += da, sum.terms[Sum::kDaK] += k * da;
      sum.terms[Sum::kDb] += db, sum.terms[Sum::kDbK] += k * db;
      behind = ahead, ahead = {};
    });
    return sum.moments(view_, ray_, Pixel<V>{weight_, V(0), V(0)});
  }

 private:
  struct Sample {
    T k, along;  // the plane, and the fraction of the way to the next knot
    Vec3<V> at_rest;
  };

  TM_FN V in_front(T k, const V& value) const {
    return ray_.clipped ? span(ray_, k).length * value : value;
  }

  // Calls take(k, along, place) for each sample, and
  // leave(k, knot) after the last sample that depends on a knot.
  template <class Voxels, class Take, class Leave>
  TM_FN void march(const Voxels voxels, Take&& take, Leave&& leave) const {
    if (first_ >= last_) return;
    constexpr int kAhead = Nodes::kAhead, kSlots = Voxels::kSlots;
    const int major = ray_.major, spacing = spacing_, stride = lattice_.strides()[major];
    const T step = T(1) / T(spacing), origin = T(lattice_.margin[major] * spacing) + middle_;
    const auto k_of = [&](int plane) TM_INLINE { return T(plane * spacing) - origin; };
    const Vec3<V> point = from_march(major, V(middle_), ray_.a, ray_.b);
    const Vec3<V> slope = from_march(major, V(1), ray_.slope_a, ray_.slope_b);
    // Knot 0 is the last one of the run before, so the first run has no first gap.
    Knot<V, Nodes> knots[kAhead + 1];
    Vec3<V> at_rest[kAhead + 1];
    typename Voxels::Place places[kSlots];
    for (int plane = first_ - 1; plane < last_;) {
      const int count = gaps_in_run<kSlots, kAhead>(spacing, last_ - plane);
      V k = V(k_of(plane + 1));
      for (int j = 0; j < count; ++j, k += V(T(spacing))) {
        knots[j + 1].locate(nodes_, V(T((plane + j + 1) * stride)), along_a_,
                            ray_.a + k * ray_.slope_a, along_b_, ray_.b + k * ray_.slope_b);
        at_rest[j + 1] = point + k * slope;
      }
      for (int j = 1; j <= count; ++j) at_rest[j] = at_rest[j] - knots[j].value().shift;
      const auto walk = [&](auto&& visit, auto&& done) TM_INLINE {
        for (int j = 0, slot = 0; j < count; ++j) {
          if (plane + j < first_) continue;
          Vec3<V> at = at_rest[j], way = step * (at_rest[j + 1] - at);
          for (int n = 0; n < spacing; ++n, at = at + way)
            visit(slot++, Sample{k_of(plane + j) + T(n), T(n) * step, at});
          done(j);
        }
      };
      in_stages<kSlots>(
          walk, [&](int j) TM_INLINE { leave(k_of(plane + j), knots[j]); },
          [&](int slot, const Sample& s) TM_INLINE { voxels.locate(places[slot], s.at_rest); },
          [&](int slot, const Sample& s) TM_INLINE { take(s.k, s.along, places[slot]); });
      knots[0] = knots[count], at_rest[0] = at_rest[count];
      plane += count;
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
