// The voxel-driven projector for a deformed object.
//
// A voxel casts its shadow from where it has gone, with a weight that grows as its volume does.
// Voxels are taken in columns along y, where the inverse lattice is linear from knot to knot.
//
// A back end's `Image` has zeros around it. `locate(spot, row, col)` fills an `Image::Spot`, which
// has the fractions `down` and `across`. `read(spot)` and `add(spot, quad)` then reach the four
// pixels around it. There are `Image::kSlots` spots: see stages.h.
#pragma once

#include "lattice.h"
#include "stages.h"
#include "voxel.h"
#include "voxel_moments.h"

namespace tomo {

// The voxels (z, y, x) for each y from `first`, which is a multiple of the spacing, up to `end`.
template <class Model, class T, class V, class Nodes>
struct BentColumn {
  const Lattice& lattice;
  const Nodes& inverse;
  const View<T>& view;
  T z;
  V x;
  int first, end;

  // Calls add(y, value).
  template <class Image, class Add>
  TM_FN void gather(const Image& image, Add&& add) const {
    const auto sample = [&](int y, T, const auto& spot, const Weight& weight)
                            TM_INLINE { add(y, weight.value * bilinear(image.read(spot)).value); };
    march<Weight>(image, sample, [](const auto&, const auto&) {});
  }

  // `voxel(y)` reads the volume.
  template <class Read, class Image>
  TM_FN void splat(Read&& voxel, const Image& image) const {
    const auto sample = [&](int y, T, const auto& spot, const Weight& weight) TM_INLINE {
      const V amount = weight.value * voxel(y), right = spot.across;
      const V far = amount * spot.down, near = amount - far;
      image.add(spot,
                Quad<V>{{near - right * near, right * near}, {far - right * far, right * far}});
    };
    march<Weight>(image, sample, [](const auto&, const auto&) {});
  }

  // Adds the gradient in the inverse's nodes to `gradient`, and the moments to `sum`.
  template <class Read, class Image, class Gradient>
  TM_FN void differentiate(Read&& voxel, const Image& image, Gradient& gradient,
                           DetectorMoments<Model, V>& sum) const {
    // The pulls and the gradients in the growth, shared out to the knots around the sample.
    // Positions are linear between knots, so the pulls have the same moments there.
    Node<V> behind{}, ahead{};
    const auto sample = [&](int y, T along, const auto& spot, const Cast& cast) TM_INLINE {
      Shadow<V> shadow{{}, cast.row, cast.col, cast.magnification, cast.weight};
      const V mu = voxel(y);
      Pixel<V> pixel = bilinear(image.read(spot));
      Node<V> own{sum.add_all_but_pull(view, shadow, cast.size * mu, pixel),
                  mu * shadow.weight * pixel.value};
      behind = behind + (T(1) - along) * own, ahead = ahead + along * own;
    };
    march<Cast>(image, sample, [&](const auto& knot, const Vec3<V>& position) TM_INLINE {
      sum.pulls.add_moment(behind.shift, position);
      // To move the voxel is to move the scanner the other way.
      knot.spread(gradient, {T(-1) * force(view, behind.shift), behind.growth});
      behind = ahead, ahead = {};
    });
  }

  // What a sample needs of its shadow and of its voxel's relative size: the weight, or all.
  struct Weight {
    V value;

    TM_FN void keep(const Shadow<V>& shadow, const V& size) { value = size * shadow.weight; }
  };

  struct Cast {
    V row, col, magnification, weight, size;

    TM_FN void keep(const Shadow<V>& s, const V& relative_size) {
      row = s.row, col = s.col, magnification = s.magnification, weight = s.weight;
      size = relative_size;
    }
  };

  struct Sample {
    int y;
    T along;        // the fraction of the way to the next knot
    Node<V> moved;  // the voxel's position, and its relative size
  };

  // Calls take(y, along, spot, kept) for each voxel, and leave(knot, its moved position) after the
  // last one that depends on a knot.
  template <class Kept, class Image, class Take, class Leave>
  TM_FN void march(const Image image, Take&& take, Leave&& leave) const {
    constexpr int kAhead = Nodes::kAhead, kSlots = Image::kSlots;
    const Ruler<T> along_z(lattice, 0), along_y(lattice, 1), along_x(lattice, 2);
    const int spacing = lattice.spacing.y;
    // The knots of a column differ only in their plane.
    Knot<V, Nodes> knot;
    knot.locate(inverse, V(T((first / spacing + lattice.margin.y) * along_y.stride)), along_z, V(z),
                along_x, x);
    const Node<V> column{Vec3<V>{V(z), V(0), x} - view.middle, V(1)};
    Node<V> moved[kAhead + 1];
    Kept kept[kSlots];
    Pair<V> landings[kSlots];
    typename Image::Spot spots[kSlots];
    for (int start = first; start < end;) {
      const int count = gaps_in_run<kSlots, kAhead>(spacing, (end - start - 1) / spacing + 1);
      for (int j = 0; j <= count; ++j) {
        if (j > 0) knot.corner.advance(along_y.stride);
        Node<V> node = column + knot.value();
        node.shift.y += V(T(start + j * spacing));
        moved[j] = node;
      }
      const auto walk = [&](auto&& visit, auto&& done) TM_INLINE {
        for (int j = 0, slot = 0; j < count; ++j) {
          Node<V> at = moved[j], way = along_y.per_voxel * (moved[j + 1] - at);
          for (int n = 0, left = minimum(spacing, end - start - slot); n < left;
               ++n, ++slot, at = at + way)
            visit(slot, Sample{start + slot, T(n) * along_y.per_voxel, at});
          done(j);
        }
      };
      in_stages<kSlots>(
          walk,
          [&](int j) TM_INLINE { leave(knot, moved[j].shift), knot.index += V(T(along_y.stride)); },
          [&](int slot, const Sample& s) TM_INLINE {
            Shadow<V> shadow = cast_shadow<Model>(view, s.moved.shift);
            kept[slot].keep(shadow, s.moved.growth);
            landings[slot] = {shadow.row, shadow.col};
          },
          [&](int slot, const Sample&)
              TM_INLINE { image.locate(spots[slot], landings[slot].low, landings[slot].high); },
          [&](int slot, const Sample& s)
              TM_INLINE { take(s.y, s.along, spots[slot], kept[slot]); });
      start += count * spacing;
      if (start >= end) leave(knot, moved[count].shift);
    }
  }
};

}  // namespace tomo
