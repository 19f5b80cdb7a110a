// What a voxel leaves on the detector, for any voxel-driven model.
//
// A splat fills up to `channels` images at once: the projection, then its derivatives along
// `motions`, of which there are `channels - 1`. `images.brush(amounts)` takes one amount an image
// and returns a visitor for the model's taps, which drops those that miss the detector.
#pragma once

#include "voxel_moments.h"

namespace tomo {

template <class VoxelModel>
struct ValueSplat {
  using Model = VoxelModel;
  static constexpr int volume_halo = 0, channels = 1;

  template <class T, class V, class Voxels, class Images>
  static TM_FN void add(const View<T>& view, const Shadow<V>& shadow, const Voxels& voxels,
                        const Change<T>*, Images& images) {
    const V amounts[channels] = {shadow.weight * voxels.at(0, 0, 0)};
    taps_on(images, Model{}, view, shadow, images.brush(amounts));
  }
};

namespace detail {

template <int channels, class T, class V, class Images, class Moments>
TM_FN auto derivative_brush(Images& images, const V& value, const Moments& moments,
                            const Change<T>* motions) {
  V amounts[channels];
  amounts[0] = value;
  TM_UNROLL
  for (int n = 1; n < channels; ++n) amounts[n] = dot(moments, motions[n - 1]);
  return images.brush(amounts);
}

}  // namespace detail

// G_f.
template <class VoxelModel>
struct VolumeDifferencesSplat {
  using Model = VoxelModel;
  static constexpr int volume_halo = 1, channels = 8;

  template <class T, class V, class Voxels, class Images>
  static TM_FN void add(const View<T>& view, const Shadow<V>& shadow, const Voxels& voxels,
                        const Change<T>* motions, Images& images) {
    VolumeMoments<Model, V> sum{};
    sum.add(view, shadow, voxels, shadow.weight);
    auto m = sum.moments(view);
    const V value = shadow.weight * voxels.at(0, 0, 0);
    taps_on(images, Model{}, view, shadow,
            detail::derivative_brush<channels>(images, value, m, motions));
  }
};

// The weight changes, and the shadow slides along the rows and the columns: three strokes.
template <class VoxelModel>
struct ExactSplat {
  using Model = VoxelModel;
  static constexpr int volume_halo = 0, channels = 8;

  template <class T, class V, class Voxels, class Images>
  static TM_FN void add(const View<T>& view, const Shadow<V>& shadow, const Voxels& voxels,
                        const Change<T>* motions, Images& images) {
    const V mu = voxels.at(0, 0, 0), zero = V(0);
    const auto brush = [&](const Pixel<V>& pixel) TM_INLINE {
      DetectorMoments<Model, V> sum{};
      sum.add(view, shadow, V(1), pixel);
      auto m = sum.moments(view);
      return detail::derivative_brush<channels>(images, shadow.weight * pixel.value, m, motions);
    };
    Model::taps(view, shadow, brush({mu, zero, zero}));
    Model::row_slopes(view, shadow, brush({zero, mu, zero}));
    Model::col_slopes(view, shadow, brush({zero, zero, mu}));
  }
};

}  // namespace tomo
