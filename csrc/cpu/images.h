// Zero-padded copies of a batch of views, laid out so that a voxel needs no bounds checks and uses
// all four values of each load.
//
// For footprints these are plain images, and with `differences` two more: of the differences along
// the rows and the columns. For a model that `interpolates` they are interleaved instead, and a
// pixel without differences is followed by its rise (see spots.h).
#pragma once

#include <memory>

#include "cpu/batch.h"
#include "cpu/casts.h"
#include "cpu/spots.h"
#include "cpu/team.h"
#include "models/pixel.h"
#include "models/shadow.h"

namespace tomo::cpu::TM_ISA {

template <class T, bool interpolates, bool differences>
class PaddedImages {
  using V = Lanes<T>;
  static constexpr bool kIsPaired = interpolates && !differences;
  static constexpr int kStride = !interpolates ? 1 : differences ? 4 : 2;
  static constexpr int kLayers = !interpolates && differences ? 3 : 1;
  static constexpr Index kBytes = 20 << 20;
  // A stroke needs five columns. Wider margins let most lines of voxels do without clamping.
  static constexpr Index kPadRows = kIsPaired ? 5 : 3, kPadCols = kIsPaired ? 2 * V::size + 4 : 5;

 public:
  struct Image {
    static constexpr bool is_paired = kIsPaired;
    const T* data;
    Index layer;
    Window<T> window;
    const Spots<T>* spots;    // of the current shadows, for a model that interpolates
    const KeptTaps<T>* taps;  // and for one that does not

    template <class Model, class Visit, class = std::enable_if_t<Model::outlined>>
    friend TM_FN void taps_on(const Image& image, Model, const View<T>& view,
                              const Shadow<V>& shadow, Visit&& visit) {
      image.taps->visit(view, shadow, visit);
    }

    friend TM_FN Patch<V> patch_at(const Image& image, const V&, const V&) {
      return image.spots->read(image.data);
    }

    friend TM_FN V weigh_pixels(const Image& image, const V& row, const V& col,
                                const Stroke<V, 4>& f) {
      return weigh(gather_fours<1>(offsets_of(f, image.window, row, col), image.data)[0], f);
    }

    friend TM_FN V weigh_pixels(const Image& image, const V&, const V&, const PlacedStroke<T>& f) {
      return weigh(gather_fours<1>(f.offsets, image.data)[0], f);
    }

    friend TM_FN void weigh_differences(const Image& image, const V& row, const V& col,
                                        const Stroke<V, 4>& f, Pixel<V>& sum) {
      weigh_layers(image, offsets_of(f, image.window, row, col), f, sum);
    }

    friend TM_FN void weigh_differences(const Image& image, const V&, const V&,
                                        const PlacedStroke<T>& f, Pixel<V>& sum) {
      weigh_layers(image, f.offsets, f, sum);
    }

    static TM_FN void weigh_layers(const Image& image, const Offsets<T>& offsets,
                                   const Stroke<V, 4>& f, Pixel<V>& sum) {
      auto [values, down, across] = gather_fours<1>(offsets, image.data, image.data + image.layer,
                                                    image.data + 2 * image.layer);
      sum.value += weigh(values, f);
      sum.d_row += weigh(down, f);
      sum.d_col += weigh(across, f);
    }

    friend TM_FN void weigh_differences(const Image& image, const V& row, const V& col,
                                        const Stroke<V, 2>& f, Pixel<V>& sum) {
      // Doubled here, since an address can scale an offset by 8 bytes at most.
      const Offsets<T> offsets(image.window.offsets(row, col) * 2);
      auto [low, high] = gather_fours<2>(offsets, image.data, image.data + kStride);
      sum.value += f.at[0] * low[0] + f.at[1] * high[0];
      sum.d_row += f.at[0] * low[1] + f.at[1] * high[1];
      sum.d_col += f.at[0] * low[2] + f.at[1] * high[2];
    }

    static TM_FN V weigh(const Four<T>& four, const Stroke<V, 4>& f) {
      return (f.at[0] * four[0] + f.at[1] * four[1]) + (f.at[2] * four[2] + f.at[3] * four[3]);
    }
  };

  explicit PaddedImages(const Scan& scan)
      : pitch_(parts(scan.cols + 2 * kPadCols, V::size) * V::size),
        layer_(kStride * (scan.rows + 2 * kPadRows) * pitch_),
        size_(kLayers * layer_),
        capacity_(clamp<Index>(kBytes / (size_ * sizeof(T)), 1, minimum<Index>(scan.views, 32))),
        window_{T(-kPadRows), T(scan.rows + kPadRows - 2),
                T(-kPadCols), T(scan.cols + kPadCols - 4),
                int(pitch_),  int(kPadRows * pitch_ + kPadCols)},
        data_(new T[capacity_ * size_]) {}

  Index capacity() const { return capacity_; }

  void load(Team& team, const Job<T>& job, const Batch<T>& batch) {
    const Scan& scan = job.scan;
    team.run(batch.size(), [&](Index index, int) {
      const auto at = [&](Index row, Index col) TM_INLINE {
        if (row < 0 || row >= scan.rows) return V(0);
        return V::load(job.projections + scan.pixel(row, batch.first + index, 0), col, scan.cols);
      };
      T* to = data_.get() + index * size_;
      for (Index r = -kPadRows; r < scan.rows + kPadRows; ++r)
        for (Index c = -kPadCols; c < pitch_ - kPadCols; c += V::size, to += kStride * V::size) {
          if constexpr (differences) {
            const V down = at(r + 1, c) - at(r - 1, c), across = at(r, c + 1) - at(r, c - 1);
            if constexpr (interpolates) {
              store_by_lane(to, std::array<V, 4>{at(r, c), down, across, T(0)});
            } else {
              store_to(to, at(r, c)), store_to(to + layer_, down),
                  store_to(to + 2 * layer_, across);
            }
          } else if constexpr (interpolates) {
            Rises<T>::store(to, Rises<T>::arranged(at(r, c)), Rises<T>::arranged(at(r + 1, c)));
          } else {
            store_to(to, at(r, c));
          }
        }
    });
  }

  Image operator[](Index index) const {
    return {data_.get() + index * size_, layer_, window_, nullptr, nullptr};
  }

 private:
  Index pitch_, layer_, size_, capacity_;
  Window<T> window_;
  std::unique_ptr<T[]> data_;
};

}  // namespace tomo::cpu::TM_ISA
