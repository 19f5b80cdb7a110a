// The voxel-driven projector for a deformed object.
//
// A voxel casts its shadow from where it has gone, with a weight that grows as its volume does.
// Voxels are taken in columns along y, where the inverse lattice is linear from knot to knot.
//
// A back end's `Image` is told of `Image::kAhead` shadows by `plan(slot, row, col)`, and then by
// `select(slot)` which of them is about to be read or written.
#pragma once

#include "lattice.h"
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
  TM_FN void gather(Image& image, Add&& add) const {
    const auto sample = [&](int y, T, const Shadow<V>& shadow, const V& size) TM_INLINE {
      add(y, size * shadow.weight * Model::interpolate(shadow, image).value);
    };
    march(image, sample, [](const auto&) {});
  }

  // `voxel(y)` reads the volume, and `image.add(row, col, quad)` adds to four pixels.
  template <class Read, class Image>
  TM_FN void splat(Read&& voxel, Image& image) const {
    const auto sample = [&](int y, T, const Shadow<V>& shadow, const V& size) TM_INLINE {
      const V amount = size * shadow.weight * voxel(y), right = fraction(shadow.col);
      const V far = amount * fraction(shadow.row), near = amount - far;
      image.add(shadow.row, shadow.col,
                Quad<V>{{near - right * near, right * near}, {far - right * far, right * far}});
    };
    march(image, sample, [](const auto&) {});
  }

  // Adds the gradient in the inverse's nodes to `gradient`, and the moments to `sum`.
  template <class Read, class Image, class Gradient>
  TM_FN void differentiate(Read&& voxel, Image& image, Gradient& gradient,
                           DetectorMoments<Model, V>& sum) const {
    Node<V> behind{}, ahead{};
    const auto sample = [&](int y, T along, const Shadow<V>& shadow, const V& size) TM_INLINE {
      const V mu = voxel(y);
      Pixel<V> pixel = Model::interpolate(shadow, image);
      DetectorMoments<Model, V> own{};
      own.add(view, shadow, size * mu, pixel), sum.add(view, shadow, size * mu, pixel);
      // To move the voxel is to move the scanner the other way.
      Node<V> slope{T(-1) * own.moments(view).offset, mu * shadow.weight * pixel.value};
      behind = behind + (T(1) - along) * slope, ahead = ahead + along * slope;
    };
    march(image, sample, [&](const auto& knot) TM_INLINE {
      knot.spread(gradient, behind);
      behind = ahead, ahead = {};
    });
  }

  // Calls sample(y, the fraction of the way to the next knot, shadow, relative size) for each
  // voxel, and leave(knot) after the last one that depends on a knot.
  template <class Image, class Sample, class Leave>
  TM_FN void march(Image& image, Sample&& sample, Leave&& leave) const {
    constexpr int kAhead = Image::kAhead;
    const Ruler<T> along_z(lattice, 0), along_y(lattice, 1), along_x(lattice, 2);
    const int spacing = lattice.spacing.y;
    // The knots of a column differ only in their plane.
    Knot<V, Nodes> knot;
    knot.locate(inverse, (first / spacing + lattice.margin.y) * along_y.stride, along_z, V(z),
                along_x, x);
    knot.template read<false>();
    for (int start = first, offset = along_y.stride; start < end;
         start += spacing, offset += along_y.stride) {
      Node<V> from = knot.value;
      knot.template read<false>(offset);
      Node<V> way = along_y.per_voxel * (knot.value - from);
      Node<V> at = from + Node<V>{Vec3<V>{V(z), V(T(start)), x} - view.middle, V(1)};
      way.shift.y += V(1);
      for (int done = 0, count = minimum(spacing, end - start); done < count; done += kAhead) {
        Shadow<V> shadows[kAhead];
        V sizes[kAhead];
        for (int n = 0; n < kAhead && done + n < count; ++n, at = at + way) {
          Shadow<V> s = cast_shadow<Model>(view, at.shift);
          shadows[n].position = s.position, shadows[n].magnification = s.magnification;
          shadows[n].row = s.row, shadows[n].col = s.col, shadows[n].weight = s.weight;
          sizes[n] = at.growth;
        }
        for (int n = 0; n < kAhead && done + n < count; ++n)
          image.plan(n, shadows[n].row, shadows[n].col);
        for (int n = 0; n < kAhead && done + n < count; ++n) {
          image.select(n);
          sample(start + done + n, T(done + n) * along_y.per_voxel, shadows[n], sizes[n]);
        }
      }
      leave(knot);
      knot.index += V(T(along_y.stride));
    }
    leave(knot);
  }
};

}  // namespace tomo
