// Zero-padded copies of a batch of views, laid out so that a voxel needs no bounds checks and uses
// all four values of each load.
//
// For footprints these are plain images, and with `differences` two more: of the differences along
// the rows and the columns. For a model that `interpolates` they are interleaved instead, and a
// pixel without differences is followed by the one below it.
#pragma once

#include <memory>

#include "cpu/batch.h"
#include "cpu/pairs.h"
#include "cpu/region.h"
#include "cpu/team.h"
#include "models/pixel.h"
#include "models/shadow.h"

namespace tomo::cpu::TM_ISA {

template <class T, bool interpolates, bool differences>
class PaddedImages {
  using V = Lanes<T>;
  static constexpr int kStride = !interpolates ? 1 : differences ? 4 : 2;
  static constexpr int kLayers = !interpolates && differences ? 3 : 1;
  static constexpr Index kPad = 3, kBytes = 20 << 20;

 public:
  struct Image {
    static constexpr bool uses_cell = interpolates && !differences;
    const T* data;
    Index layer;
    Window<T> window;
    const Offsets<T>* cell;  // the pixels around the current shadow

    friend TM_FN Quad<V> pixel_quad(const Image& image, const V&, const V&) {
      auto [four] = gather_fours<kStride>(*image.cell, image.data);
      return {{four[0], four[2]}, {four[1], four[3]}};
    }

    friend TM_FN V weigh_pixels(const Image& image, const V& row, const V& col,
                                const Stroke<V, 4>& f) {
      return weigh(gather_fours<1>(Offsets<T>(image.window.offsets(row, col)), image.data)[0], f);
    }

    friend TM_FN void weigh_differences(const Image& image, const V& row, const V& col,
                                        const Stroke<V, 4>& f, Pixel<V>& sum) {
      const Offsets<T> offsets(image.window.offsets(row, col));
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
      return f.at[0] * four[0] + f.at[1] * four[1] + f.at[2] * four[2] + f.at[3] * four[3];
    }
  };

  explicit PaddedImages(const Scan& scan)
      : pitch_(parts(kPad + scan.cols + kPad + 2, V::size) * V::size),
        layer_(kStride * (scan.rows + 2 * kPad) * pitch_),
        size_(kLayers * layer_),
        capacity_(clamp<Index>(kBytes / (size_ * sizeof(T)), 1, minimum<Index>(scan.views, 32))),
        window_{T(-kPad),         T(scan.rows + 1), T(-kPad),
                T(scan.cols + 1), int(pitch_),      int(kPad * pitch_ + kPad)},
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
      for (Index r = -kPad; r < scan.rows + kPad; ++r)
        for (Index c = -kPad; c < pitch_ - kPad; c += V::size, to += kStride * V::size) {
          if constexpr (differences) {
            const V down = at(r + 1, c) - at(r - 1, c), across = at(r, c + 1) - at(r, c - 1);
            if constexpr (interpolates) {
              store_by_lane(to, std::array<V, 4>{at(r, c), down, across, T(0)});
            } else {
              store_to(to, at(r, c)), store_to(to + layer_, down),
                  store_to(to + 2 * layer_, across);
            }
          } else if constexpr (interpolates) {
            store_by_lane(to, std::array<V, 2>{at(r, c), at(r + 1, c)});
          } else {
            store_to(to, at(r, c));
          }
        }
    });
  }

  Image operator[](Index index) const {
    return {data_.get() + index * size_, layer_, window_, nullptr};
  }

 private:
  Index pitch_, layer_, size_, capacity_;
  Window<T> window_;
  std::unique_ptr<T[]> data_;
};

}  // namespace tomo::cpu::TM_ISA
