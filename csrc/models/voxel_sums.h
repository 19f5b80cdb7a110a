// What a voxel gathers from one view, for any voxel-driven model.
//
// `image.at(row, col).pair(dr, dc)` reads two pixels of a row at an offset of up to one row and
// column, and `voxels.at(dz, dy, dx)` a neighbour of the voxel. Both give zero outside their array.
// A scheme adds the voxel's part of the moments (see frame.h) of <image, A volume>.
#pragma once

#include "shadow.h"

namespace tomo {

// The pixels (row, col) and (row, col + 1). A back end may overload this with something faster.
template <class Image, class V>
TM_FN Pair<V> pixel_pair(const Image& image, const V& row, const V& col) {
  return image.at(row, col).pair(0, 0);
}

template <class Model, class T, class V, class Image>
TM_FN V gather(const View<T>& view, const Shadow<V>& shadow, const Image& image) {
  if constexpr (Model::differentiable) {
    return shadow.weight * Model::interpolate(shadow, image).value;
  } else {
    V total = V(0);
    Model::taps(view, shadow, [&](const V& row, const V& col, const Pair<V>& fraction) TM_INLINE {
      const Pair<V> p = pixel_pair(image, row, col);
      total += fraction.low * p.low + fraction.high * p.high;
    });
    return shadow.weight * total;
  }
}

template <class VoxelModel>
struct VoxelExact {
  using Model = VoxelModel;
  static constexpr int volume_halo = 0, detector_halo = 0;

  template <class T, class V, class Voxels, class Image>
  static TM_FN void add(Affine<V>& m, const View<T>& view, const Shadow<V>& shadow,
                        const Voxels& voxels, const Image& image) {
    const Pixel<V> pixel = Model::interpolate(shadow, image);
    add_detector_moments<Model>(m, view, shadow, pixel.scaled(voxels.at(0, 0, 0)));
  }
};

// G_f.
template <class VoxelModel>
struct VoxelVolumeDifferences {
  using Model = VoxelModel;
  static constexpr int volume_halo = 1, detector_halo = 0;

  template <class T, class V, class Voxels, class Image>
  static TM_FN void add(Affine<V>& m, const View<T>& view, const Shadow<V>& shadow,
                        const Voxels& voxels, const Image& image) {
    add_volume_moments<Model>(m, view, shadow, voxels, gather<Model>(view, shadow, image));
  }
};

// The pixels (row, col) and (row, col + 1), each with the differences between its neighbours. A
// back end may overload this with something faster.
template <class Image, class V>
TM_FN Pair<Pixel<V>> pixel_differences(const Image& image, const V& row, const V& col) {
  const auto pixels = image.at(row, col);
  const Pair<V> left = pixels.pair(0, -1), right = pixels.pair(0, 1);
  const Pair<V> up = pixels.pair(-1, 0), down = pixels.pair(1, 0);
  return {{left.high, down.low - up.low, right.low - left.low},
          {right.low, down.high - up.high, right.high - left.high}};
}

// G_b.
template <class VoxelModel>
struct VoxelDetectorDifferences {
  using Model = VoxelModel;
  static constexpr int volume_halo = 0, detector_halo = 1;

  template <class T, class V, class Voxels, class Image>
  static TM_FN void add(Affine<V>& m, const View<T>& view, const Shadow<V>& shadow,
                        const Voxels& voxels, const Image& image) {
    Pixel<V> sum{};
    Model::taps(view, shadow, [&](const V& row, const V& col, const Pair<V>& fraction) TM_INLINE {
      const Pair<Pixel<V>> p = pixel_differences(image, row, col);
      sum.value += fraction.low * p.low.value + fraction.high * p.high.value;
      sum.d_row += fraction.low * p.low.d_row + fraction.high * p.high.d_row;
      sum.d_col += fraction.low * p.low.d_col + fraction.high * p.high.d_col;
    });
    const Pixel<V> pixel{sum.value, T(0.5) * sum.d_row, T(0.5) * sum.d_col};
    add_detector_moments<Model>(m, view, shadow, pixel.scaled(voxels.at(0, 0, 0)));
  }
};

// The backprojection of one view.
template <class VoxelModel>
struct ValueGather {
  using Model = VoxelModel;
  static constexpr int detector_halo = 0;

  template <class T, class V, class Image>
  static TM_FN V get(const View<T>& view, const Shadow<V>& shadow, const Image& image,
                     const Affine<T>&) {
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
                     const Affine<T>& motion) {
    Affine<V> m{};
    Scheme::add(m, view, shadow, One<V>{}, image);
    return dot(m, motion);
  }

 private:
  template <class V>
  struct One {
    TM_FN V at(int, int, int) const { return V(1); }
  };
};

}  // namespace tomo
