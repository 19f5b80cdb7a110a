// A copy of the few planes of voxels that a tile of rays is about to cross.
//
// The copy is zero-padded and has the march's axis order, so the inner loops need no bounds checks,
// no 64-bit indices and no case for rays along x, and power-of-two volumes cannot thrash the cache.
#pragma once

#include <algorithm>
#include <vector>

#include "cpu/pairs.h"
#include "models/ray.h"

namespace tomo::cpu::TM_ISA {

// Voxel indices from `low` up to but without `high`.
struct Region {
  Vec3<Index> low, high;

  Vec3<Index> size() const { return high - low; }
  Index count() const { return size().z * size().y * size().x; }

  Region within(const Vec3<Index>& shape) const {
    const auto cut = [&](const Vec3<Index>& v) -> Vec3<Index> {
      return {clamp<Index>(v.z, 0, shape.z), clamp<Index>(v.y, 0, shape.y),
              clamp<Index>(v.x, 0, shape.x)};
    };
    return {cut(low), cut(high)};
  }
};

template <class T>
class Brick {
  using V = Lanes<T>;

 public:
  struct Voxels {
    const T* plane;
    Index plane_pitch;
    int pitch;
    typename V::Ints offsets;

    TM_FN Pair<V> pair(int dk, int da, int db) const {
      return gather_pairs(plane + dk * plane_pitch + da * pitch + db, offsets);
    }
  };

  struct Plane {
    T* data;
    Index plane_pitch;
    Window<T> window;

    TM_FN Voxels at(const V& a, const V& b) const {
      return {data, plane_pitch, window.pitch, window.offsets(a, b)};
    }
  };

  // `cells` is in (major, a, b) order. The brick holds their voxels and `halo` more on each side.
  void place(const Region& cells, int major, int halo) {
    major_ = major;
    region_ = {cells.low - Vec3<Index>{halo, halo, halo},
               cells.high + Vec3<Index>{halo, halo + 1, halo + 1}};
    const Vec3<Index> size = region_.size();
    plane_pitch_ = size.y * size.x;
    window_ = {T(cells.low.y), T(cells.high.y - 1),
               T(cells.low.x), T(cells.high.x - 1),
               int(size.x),    int(-region_.low.y * size.x - region_.low.x)};
    if (Index(data_.size()) < region_.count()) data_.resize(region_.count());
  }

  Plane plane(Index k) {
    return {data_.data() + (k - region_.low.z) * plane_pitch_, plane_pitch_, window_};
  }

  void clear() { std::fill_n(data_.data(), region_.count(), T(0)); }

  void load(T* volume, const Vec3<Index>& shape) {
    if (region_.within(to_march(major_, shape)).count() < region_.count()) clear();
    transfer<false>(volume, shape);
  }

  void add_to(T* volume, const Vec3<Index>& shape) { transfer<true>(volume, shape); }

 private:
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
    using Four = Vector<T, 4>;
    const T* from = to_volume ? copy : voxels;
    const Index pitch = to_volume ? copy_pitch : voxel_pitch;
    const Four r0 = load_as<Four>(from), r1 = load_as<Four>(from + pitch);
    const Four r2 = load_as<Four>(from + 2 * pitch), r3 = load_as<Four>(from + 3 * pitch);
    const Four p = __builtin_shufflevector(r0, r1, 0, 4, 1, 5);
    const Four q = __builtin_shufflevector(r2, r3, 0, 4, 1, 5);
    const Four r = __builtin_shufflevector(r0, r1, 2, 6, 3, 7);
    const Four s = __builtin_shufflevector(r2, r3, 2, 6, 3, 7);
    const Four columns[] = {
        __builtin_shufflevector(p, q, 0, 1, 4, 5), __builtin_shufflevector(p, q, 2, 3, 6, 7),
        __builtin_shufflevector(r, s, 0, 1, 4, 5), __builtin_shufflevector(r, s, 2, 3, 6, 7)};
    for (int i = 0; i < 4; ++i) {
      if constexpr (to_volume) {
        store_to(voxels + i * voxel_pitch, load_as<Four>(voxels + i * voxel_pitch) + columns[i]);
      } else {
        store_to(copy + i * copy_pitch, columns[i]);
      }
    }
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
      if (major_ != 2) {
        for (Index k = 0; k < size.z; ++k)
          move_run<to_volume>(voxels + k * stride.z, copy + k * pitch.z, size.x);
        continue;
      }
      const Index whole_b = size.x / 4 * 4, whole_k = size.z / 4 * 4;
      for (Index b = 0; b < whole_b; b += 4)
        for (Index k = 0; k < whole_k; k += 4)
          move_block<to_volume>(voxels + b * stride.x + k, stride.x, copy + k * pitch.z + b,
                                pitch.z);
      for (Index b = whole_k == size.z ? whole_b : 0; b < size.x; ++b)
        for (Index k = b < whole_b ? whole_k : 0; k < size.z; ++k)
          move<to_volume, T>(voxels + b * stride.x + k, copy + k * pitch.z + b);
    }
  }

  std::vector<T> data_;
  Region region_;
  Window<T> window_;
  Index plane_pitch_;
  int major_;
};

}  // namespace tomo::cpu::TM_ISA
