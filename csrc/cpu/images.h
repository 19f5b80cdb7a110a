// Zero-padded copies of a batch of views, laid out so that a voxel needs few loads and no bounds
// checks. Each pixel is followed by the one below it, which puts the four pixels of an
// interpolation in one piece, or else by its `differences` along the rows and the columns.
#pragma once

#include <memory>

#include "cpu/batch.h"
#include "cpu/pairs.h"
#include "cpu/region.h"
#include "cpu/team.h"
#include "models/pixel.h"

namespace tomo::cpu::TM_ISA {

template <class T, bool differences>
class PaddedImages {
  using V = Lanes<T>;
  static constexpr int kStride = differences ? 4 : 2;
  static constexpr Index kPad = 3, kBytes = 20 << 20;

 public:
  struct Image {
    static constexpr bool has_differences = differences;
    const T* data;
    Window<T> window;
    const Offsets<T>* cell;  // the pixels around the current shadow, if the model interpolates

    friend TM_FN Pair<V> pixel_pair(const Image& image, const V& row, const V& col) {
      Offsets<T> offsets;
      offsets.set(image.window.offsets(row, col));
      const auto four = gather_four<kStride>(image.data, offsets);
      return {four[0], four[2]};
    }

    friend TM_FN Quad<V> pixel_quad(const Image& image, const V&, const V&) {
      const auto four = gather_four<kStride>(image.data, *image.cell);
      return {{four[0], four[2]}, {four[1], four[3]}};
    }

    friend TM_FN Pair<Pixel<V>> pixel_differences(const Image& image, const V& row, const V& col) {
      // Scaled here, since an address can multiply an offset by 8 bytes at most.
      Offsets<T> offsets;
      offsets.set(image.window.offsets(row, col) * 2);
      const auto low = gather_four<2>(image.data, offsets);
      const auto high = gather_four<2>(image.data + kStride, offsets);
      return {{low[0], low[1], low[2]}, {high[0], high[1], high[2]}};
    }
  };

  explicit PaddedImages(const Scan& scan)
      : pitch_(parts(scan.cols + 2 * kPad, V::size) * V::size),
        size_(kStride * (scan.rows + 2 * kPad) * pitch_),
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
            store_by_lane(to, std::array<V, 4>{at(r, c), down, across, T(0)});
          } else {
            store_by_lane(to, std::array<V, 2>{at(r, c), at(r + 1, c)});
          }
        }
    });
  }

  Image operator[](Index index) const { return {data_.get() + index * size_, window_, nullptr}; }

 private:
  Index pitch_, size_, capacity_;
  Window<T> window_;
  std::unique_ptr<T[]> data_;
};

}  // namespace tomo::cpu::TM_ISA
