// What a voxel gathers from one view, for any voxel-driven model.
//
// `image.at(row, col).pair(dr, dc)` reads two pixels of a row at an offset of up to one row and
// column, and `voxels.at(dz, dy, dx)` a neighbour of the voxel. Both give zero outside their array.
// A scheme adds the voxel's part of the moments of <image, A volume> to its `Sum`.
#pragma once

#include "voxel_moments.h"

namespace tomo {

// The pixels under a stroke, weighted and summed. A back end may overload this and the next.
template <class Image, class V, int count>
TM_FN V weigh_pixels(const Image& image, const V& row, const V& col, const Stroke<V, count>& f) {
  V total = V(0);
  TM_UNROLL
  for (int n = 0; n < count; n += 2) {
    const Pair<V> p = image.at(row, col + V(n)).pair(0, 0);
    total += f.at[n] * p.low + f.at[n + 1] * p.high;
  }
  return total;
}

// Adds the same to `sum`, and likewise the differences between each pixel's neighbours.
template <class Image, class V, int count>
TM_FN void weigh_differences(const Image& image, const V& row, const V& col,
                             const Stroke<V, count>& f, Pixel<V>& sum) {
  TM_UNROLL
  for (int n = 0; n < count; n += 2) {
    const auto pixels = image.at(row, col + V(n));
    const Pair<V> left = pixels.pair(0, -1), right = pixels.pair(0, 1);
    const Pair<V> up = pixels.pair(-1, 0), down = pixels.pair(1, 0);
    sum.value += f.at[n] * left.high + f.at[n + 1] * right.low;
    sum.d_row += f.at[n] * (down.low - up.low) + f.at[n + 1] * (down.high - up.high);
    sum.d_col += f.at[n] * (right.low - left.low) + f.at[n + 1] * (right.high - left.high);
  }
}

template <class Model, class T, class V, class Image>
TM_FN V gather(const View<T>& view, const Shadow<V>& shadow, const Image& image) {
  if constexpr (Model::differentiable) {
    return shadow.weight * Model::interpolate(shadow, image).value;
  } else {
    V total = V(0);
    taps_on(image, Model{}, view, shadow,
            [&](const V& row, const V& col, const auto& fractions)
                TM_INLINE { total += weigh_pixels(image, row, col, fractions); });
    return shadow.weight * total;
  }
}

template <class VoxelModel>
struct VoxelExact {
  using Model = VoxelModel;
  static constexpr int volume_halo = 0, detector_halo = 0;
  template <class V>
  using Sum = DetectorMoments<Model, V>;

  template <class T, class V, class Voxels, class Image>
  static TM_FN void add(Sum<V>& sum, const View<T>& view, const Shadow<V>& shadow,
                        const Voxels& voxels, const Image& image) {
    sum.add(view, shadow, voxels.at(0, 0, 0), Model::interpolate(shadow, image));
  }
};

// G_f.
template <class VoxelModel>
struct VoxelVolumeDifferences {
  using Model = VoxelModel;
  static constexpr int volume_halo = 1, detector_halo = 0;
  template <class V>
  using Sum = VolumeMoments<Model, V>;

  template <class T, class V, class Voxels, class Image>
  static TM_FN void add(Sum<V>& sum, const View<T>& view, const Shadow<V>& shadow,
                        const Voxels& voxels, const Image& image) {
    sum.add(view, shadow, voxels, gather<Model>(view, shadow, image));
  }
};

// G_b.
template <class VoxelModel>
struct VoxelDetectorDifferences {
  using Model = VoxelModel;
  static constexpr int volume_halo = 0, detector_halo = 1;
  template <class V>
  using Sum = DetectorMoments<Model, V>;

  template <class T, class V, class Voxels, class Image>
  static TM_FN void add(Sum<V>& sum, const View<T>& view, const Shadow<V>& shadow,
                        const Voxels& voxels, const Image& image) {
    Pixel<V> p{};
    taps_on(image, Model{}, view, shadow,
            [&](const V& row, const V& col, const auto& fractions)
                TM_INLINE { weigh_differences(image, row, col, fractions, p); });
    sum.add(view, shadow, voxels.at(0, 0, 0), {p.value, T(0.5) * p.d_row, T(0.5) * p.d_col});
  }
};

// The backprojection of one view.
template <class VoxelModel>
struct ValueGather {
  using Model = VoxelModel;
  static constexpr int detector_halo = 0;

  template <class T, class V, class Image>
  static TM_FN V get(const View<T>& view, const Shadow<V>& shadow, const Image& image,
                     const Change<T>&) {
    return gather<Model>(view, shadow, image);
  }
};

// Its derivative along one motion, by a scheme without a volume halo.
template <class Scheme>
struct DerivativeGather {
  using Model = typename Scheme::Model;
  static constexpr int detector_halo = Scheme::detector_halo;

  template <class T, class V, class Image>
  static TM_FN V get(const View<T>& view, const Shadow<V>& shadow, const Image& image,
                     const Change<T>& motion) {
    typename Scheme::template Sum<V> sum{};
    Scheme::add(sum, view, shadow, One<V>{}, image);
    return dot(sum.moments(view), motion);
  }

 private:
  template <class V>
  struct One {
    TM_FN V at(int, int, int) const { return V(1); }
  };
};

}  // namespace tomo
