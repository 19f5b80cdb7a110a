// A copy of the few planes of voxels that a tile of rays is about to cross.
//
// The copy is zero-padded and has the march's axis order, so the inner loops need no bounds checks,
// no 64-bit indices and no case for rays along x, and power-of-two volumes cannot thrash the cache.
#pragma once

#include <algorithm>

#include "cpu/buffer.h"
#include "cpu/pairs.h"
#include "cpu/passage.h"
#include "models/ray.h"

namespace tomo::cpu::TM_ISA {

template <class T>
class Brick {
  using V = Lanes<T>;

 public:
  struct Spot {
    Offsets<T> offsets;

    template <bool>
    TM_FN void locate(const Window<T>& window, const V& a, const V& b) {
      offsets.set(window.offsets_around(a, b));
    }
  };

  // The cells of a vector of rays in one plane.
  struct Plane {
    const T *voxels, *differences;  // of the first plane
    Index pitch, plane_pitch, start;
    const Spot* spot;

    TM_FN void advance() { start += plane_pitch, ++spot; }
    TM_FN const Plane& at(const V&, const V&) const { return *this; }

    friend TM_FN Quad<V> voxel_quad(const Plane& p) {
      const T* first = p.voxels + p.start;
      return gather_quad(p.spot->offsets, first, first + p.pitch);
    }

    friend TM_FN Pair<Quad<V>> values_and_row_differences(const Plane& p) {
      const T* first = p.voxels + p.start - 1;
      auto [near, far] = gather_fours<1>(p.spot->offsets, first, first + p.pitch);
      return {{{near[1], near[2]}, {far[1], far[2]}},
              {{near[2] - near[0], near[3] - near[1]}, {far[2] - far[0], far[3] - far[1]}}};
    }

    friend TM_FN Pair<Quad<V>> outer_differences(const Plane& p) {
      const T* first = p.differences + 2 * p.start;
      auto [near, far] = gather_fours<2>(p.spot->offsets, first, first + 2 * p.pitch);
      return {{{near[0], near[2]}, {far[0], far[2]}}, {{near[1], near[3]}, {far[1], far[3]}}};
    }
  };

  // `cells` is in (major, a, b) order. The brick holds their voxels and `halo` more on each side.
  void place(const Region& cells, int major, int halo) {
    major_ = major, first_ = cells.low.z;
    region_ = {cells.low - Vec3<Index>{halo, halo, halo},
               cells.high + Vec3<Index>{halo, halo + 1, halo + 1}};
    const Vec3<Index> size = region_.size();
    plane_pitch_ = size.y * size.x;
    window_ = {T(cells.low.y), T(cells.high.y - 1),
               T(cells.low.x), T(cells.high.x - 1),
               int(size.x),    int(-region_.low.y * size.x - region_.low.x)};
    grow(data_, region_.count());
  }

  T* plane(Index k) { return data_.data() + (k - region_.low.z) * plane_pitch_; }
  Index plane_pitch() const { return plane_pitch_; }
  const Window<T>& window() const { return window_; }

  void clear() { std::fill_n(data_.data(), region_.count(), T(0)); }

  // Returns whether there is more than air.
  bool load(T* volume, const Vec3<Index>& shape, const Passage& passage, int major, int halo) {
    place(passage.cells(), major, halo);
    if (region_.within(to_march(major_, shape)).count() < region_.count()) clear();
    transfer<false>(volume, shape);
    if (is_zero()) return false;
    if (halo > 0) differentiate();
    return true;
  }

  Plane first_plane(const Spot* spots) {
    return {plane(first_), differences_.data(), window_.pitch, plane_pitch_, 0, spots};
  }

  void add_to(T* volume, const Vec3<Index>& shape) { transfer<true>(volume, shape); }

 private:
  bool is_zero() const {
    for (Index i = 0; i < region_.count(); i += V::size)
      if (any(V::load(data_.data(), i, region_.count()) != T(0))) return false;
    return true;
  }

  // For each plane within a halo of one, and each of its voxels: the differences between the
  // neighbours along the major axis and along a. One load then fetches both for two voxels.
  void differentiate() {
    const Index plane = plane_pitch_, row = window_.pitch, count = region_.count() - 2 * plane;
    grow(differences_, 2 * count);
    const T* from = data_.data() + plane;
    T* to = differences_.data();
    for (Index i = 0; i < count; i += V::size, from += V::size, to += 2 * V::size)
      store_by_lane(to, std::array<V, 2>{V::load(from + plane) - V::load(from - plane),
                                         V::load(from + row) - V::load(from - row)});
  }

  // With room for the vectors that straddle the end.
  static void grow(Buffer<T>& array, Index count) {
    if (Index(array.size()) < count + 2 * V::size) array.resize(count + 2 * V::size);
  }

  template <bool to_volume, class Chunk>
  static TM_FN void move(T* voxels, T* copy) {
    if constexpr (to_volume) {
      store_to(voxels, load_as<Chunk>(voxels) + load_as<Chunk>(copy));
    } else {
      store_to(copy, load_as<Chunk>(voxels));
    }
  }

  template <bool to_volume>
  static TM_FN void move_run(T* voxels, T* copy, Index count) {
    Index i = 0;
    for (; i + V::size <= count; i += V::size)
      move<to_volume, typename V::Raw>(voxels + i, copy + i);
    if (!to_volume && count >= V::size) {
      return move<false, typename V::Raw>(voxels + count - V::size, copy + count - V::size);
    }
    for (; i + 4 <= count; i += 4) move<to_volume, Vector<T, 4>>(voxels + i, copy + i);
    for (; i < count; ++i) move<to_volume, T>(voxels + i, copy + i);
  }

  // Moves a 4x4 block, transposed.
  template <bool to_volume>
  static TM_FN void move_block(T* voxels, Index voxel_pitch, T* copy, Index copy_pitch) {
    using Row = Vector<T, 4>;
    const T* from = to_volume ? copy : voxels;
    const Index pitch = to_volume ? copy_pitch : voxel_pitch;
    const Row r0 = load_as<Row>(from), r1 = load_as<Row>(from + pitch);
    const Row r2 = load_as<Row>(from + 2 * pitch), r3 = load_as<Row>(from + 3 * pitch);
    const Row p = shuffle<0, 4, 1, 5>(r0, r1);
    const Row q = shuffle<0, 4, 1, 5>(r2, r3);
    const Row r = shuffle<2, 6, 3, 7>(r0, r1);
    const Row s = shuffle<2, 6, 3, 7>(r2, r3);
    const Row columns[] = {shuffle<0, 1, 4, 5>(p, q), shuffle<2, 3, 6, 7>(p, q),
                           shuffle<0, 1, 4, 5>(r, s), shuffle<2, 3, 6, 7>(r, s)};
    TM_UNROLL
    for (int i = 0; i < 4; ++i) {
      if constexpr (to_volume) {
        store_to(voxels + i * voxel_pitch, load_as<Row>(voxels + i * voxel_pitch) + columns[i]);
      } else {
        store_to(copy + i * copy_pitch, columns[i]);
      }
    }
  }

  // Moves `lines` of voxels, each `planes` long, to or from `planes` rows of the copy.
  template <bool to_volume>
  static TM_FN void move_transposed(T* voxels, Index voxel_pitch, Index lines, T* copy,
                                    Index copy_pitch, Index planes) {
    // Copying twice does no harm, so on the way in the last blocks may overlap the others.
    const bool overlaps = !to_volume && lines >= 4 && planes >= 4;
    const Index end_b = overlaps ? lines : lines / 4 * 4;
    const Index end_k = overlaps ? planes : planes / 4 * 4;
    for (Index next_b = 0; next_b < end_b; next_b += 4)
      for (Index next_k = 0; next_k < end_k; next_k += 4) {
        const Index b = minimum(next_b, lines - 4), k = minimum(next_k, planes - 4);
        move_block<to_volume>(voxels + b * voxel_pitch + k, voxel_pitch, copy + k * copy_pitch + b,
                              copy_pitch);
      }
    for (Index b = end_k == planes ? end_b : 0; b < lines; ++b)
      for (Index k = b < end_b ? end_k : 0; k < planes; ++k)
        move<to_volume, T>(voxels + b * voxel_pitch + k, copy + k * copy_pitch + b);
  }

  template <bool to_volume>
  void transfer(T* volume, const Vec3<Index>& shape) {
    const Region inside = region_.within(to_march(major_, shape));
    if (inside.count() == 0) return;
    const Vec3<Index> size = inside.size();
    const Vec3<Index> stride = to_march(major_, Vec3<Index>{shape.y * shape.x, shape.x, 1});
    const Vec3<Index> pitch{plane_pitch_, window_.pitch, 1};
    for (Index a = 0; a < size.y; ++a) {
      const Vec3<Index> first = inside.low + Vec3<Index>{0, a, 0};
      T* voxels = volume + dot(first, stride);
      T* copy = data_.data() + dot(first - region_.low, pitch);
      if (major_ == 2) {
        move_transposed<to_volume>(voxels, stride.x, size.x, copy, pitch.z, size.z);
      } else {
        for (Index k = 0; k < size.z; ++k)
          move_run<to_volume>(voxels + k * stride.z, copy + k * pitch.z, size.x);
      }
    }
  }

  Buffer<T> data_, differences_;
  Region region_;
  Window<T> window_;
  Index first_, plane_pitch_;
  int major_;
};

}  // namespace tomo::cpu::TM_ISA
