// The arrays that the deformed models read and write, a few neighbouring values at a time.
#pragma once

#include "cpu/buffer.h"
#include "cpu/pairs.h"
#include "cpu/prefetcher.h"
#include "models/bilinear.h"
#include "models/deformed_rays.h"

namespace tomo::cpu::TM_ISA {

// Adds each lane's four values to those at base + stride * offset.
template <int stride, class T>
TM_FN void add_fours(const Offsets<T>& offsets, T* base, const Four<T>& values) {
  constexpr bool is_float = sizeof(T) == 4;
  alignas(kVectorBytes) T by_lane[4 * Lanes<T>::size];
  if constexpr (is_float) {
    // Cheaper than store_by_lane(), but in the order of gather_fours().
    Four<T> fours = transposed(values);
    unrolled<4>([&](auto n) TM_INLINE { store_to(by_lane + n * Lanes<T>::size, fours[n].raw); });
  } else {
    store_by_lane(by_lane, values);
  }
  keep_in_memory(by_lane);
  unrolled<Lanes<T>::size>([&](auto lane) TM_INLINE {
    constexpr int from = is_float ? lane() % 4 * Lanes<T>::size + lane() / 4 * 4 : 4 * lane();
    add_run<4>(base + stride * std::size_t(offsets[lane]), by_lane + from);
  });
}

// A zero-padded copy of some planes of a volume, or of an image, in which the 2x2 values of a cell
// lie together. Cells that are only read overlap. Those that are `written` do not, since a load
// that straddles a recent store stalls.
template <class T, bool written>
class Cells {
  using V = Lanes<T>;
  static constexpr int kStride = written ? 4 : 2;

 public:
  // The way to the copy. Positions are clamped into its padding.
  struct Access {
    static constexpr int kSlots = 4 * Lattice::kMostSpacing;
    static constexpr int kScale = kStride / 2;  // an address can scale an offset by 8 bytes at most
    T* data;
    Window<T> window;
    T first_z, last_plane;
    int cells;

    struct Place {
      Offsets<T> offsets;
      Vec3<V> fractions;
    };

    TM_FN void locate(Place& place, const Vec3<V>& at) const {
      const V z = floor(at.z), y = floor(at.y), x = floor(at.x);
      const auto plane = clamp(z - first_z, V(0), V(last_plane)).truncated();
      place.offsets.set(kScale * (plane * cells + window.offsets(y, x)));
      place.fractions = {at.z - z, at.y - y, at.x - x};
    }
    TM_FN Cube<V> read(const Place& place) const {
      // The next row of rays will probably need the plane after these two.
      for (int lane : {0, V::size - 1})
        prefetch(data, 2 * (Index(kStride) * cells + place.offsets[lane]));
      auto [below, above] = gather_fours<2>(place.offsets, data, next_plane());
      return {quad(below), quad(above)};
    }
    TM_FN void add(const Place& place, const Cube<V>& cube) const {
      add_fours<2>(place.offsets, data, four(cube.below));
      add_fours<2>(place.offsets, next_plane(), four(cube.above));
    }

    struct Spot {
      Offsets<T> offsets;
      V down, across;
    };

    TM_FN void locate(Spot& spot, const V& row, const V& col) const {
      const V whole_row = floor(row), whole_col = floor(col);
      spot.offsets.set(kScale * window.offsets(whole_row, whole_col));
      spot.down = row - whole_row, spot.across = col - whole_col;
    }
    TM_FN Patch<V> read(const Spot& spot) const {
      Quad<V> q = quad(gather_fours<2>(spot.offsets, data)[0]);
      return {q.near, q.far - q.near, spot.down, spot.across};
    }
    TM_FN void add(const Spot& spot, const Quad<V>& q) const {
      add_fours<2>(spot.offsets, data, four(q));
    }

    TM_FN T* next_plane() const { return data + Index(kStride) * cells; }
    static TM_FN Quad<V> quad(const Four<T>& f) { return {{f[0], f[2]}, {f[1], f[3]}}; }
    static TM_FN Four<T> four(const Quad<V>& q) {
      return {q.near.low, q.far.low, q.near.high, q.far.high};
    }
  };

  // Stands for the planes from `first` up to `end` of a volume.
  Access of_volume(T* volume, const Vec3<Index>& shape, Index first, Index end) {
    return place(volume + first * shape.y * shape.x, {end - first, shape.y, shape.x}, shape.x,
                 first, 2);
  }

  Access of_image(T* projections, const Scan& scan, Index view) {
    return place(projections + scan.pixel(0, view, 0), {1, scan.rows, scan.cols},
                 scan.views * scan.cols, 0, 0);
  }

  // Adds what was written to the array that the copy stands for.
  void flush() {
    for_each_row([&](T* row, const T* cell) {
      const T* before = cell - kStride * pitch_;
      for (Index x = 0; x < size_.x; ++x, cell += kStride, before += kStride)
        row[x] += (cell[0] + before[1]) + (cell[2 - kStride] + before[3 - kStride]);
    });
  }

 private:
  Access place(T* array, const Vec3<Index>& size, Index row_stride, Index first, Index padding) {
    array_ = array, size_ = size, row_stride_ = row_stride, padding_ = padding;
    pitch_ = (size.x + 4) | 1, cells_ = pitch_ * (size.y + 3);
    data_.assign(kStride * cells_ * (size.z + 2 * padding), T(0));
    if constexpr (!written) {
      for_each_row([&](const T* row, T* cell) {
        T* before = cell - kStride * pitch_;
        for (Index x = 0; x < size_.x; ++x) cell[kStride * x] = before[kStride * x + 1] = row[x];
      });
    }
    const Window<T> window{T(-2), T(size.y), T(-2), T(size.x), int(pitch_), int(2 * pitch_ + 2)};
    return {data_.data(), window, T(first - 2), T(size.z + 2), int(cells_)};
  }

  // Calls visit(row of the array, the cell whose corner is that row's first value).
  template <class Visit>
  void for_each_row(Visit&& visit) {
    for (Index z = 0; z < size_.z; ++z)
      for (Index y = 0; y < size_.y; ++y)
        visit(array_ + (z * size_.y + y) * row_stride_,
              data_.data() + kStride * ((z + padding_) * cells_ + (y + 2) * pitch_ + 2));
  }

  Buffer<T> data_;
  T* array_;
  Vec3<Index> size_;
  Index row_stride_, padding_, pitch_, cells_;
};

}  // namespace tomo::cpu::TM_ISA
