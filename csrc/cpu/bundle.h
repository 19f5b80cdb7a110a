// Tiles of the detector, and the rays of a tile that share a major axis.
#pragma once

#include "common/call.h"
#include "cpu/brick.h"
#include "models/pixel.h"

namespace tomo::cpu::TM_ISA {

struct Tile {
  Index row, col, end_row, end_col;
};

// The detector and `halo` more pixels around it, cut into tiles.
struct Tiling {
  static constexpr Index kRows = 32, kCols = 32;
  Index rows, cols, halo;

  Index across() const { return parts(cols + 2 * halo, kCols); }
  Index count() const { return parts(rows + 2 * halo, kRows) * across(); }

  Tile operator[](Index index) const {
    const Index row = index / across() * kRows - halo, col = index % across() * kCols - halo;
    return {row, col, minimum(row + kRows, rows + halo), minimum(col + kCols, cols + halo)};
  }
};

// One vector of neighbouring rays in a detector row.
template <class T>
struct Packet {
  Ray<Lanes<T>> ray;
  typename Lanes<T>::Mask active;
  Index row, col;

  // The projections at the rays' pixels, with central differences if asked. Zero in idle lanes.
  template <bool differences>
  Pixel<Lanes<T>> pixel(const Job<T>& job, Index view) const {
    const auto at = [&](Index dr, Index dc) TM_INLINE {
      if (row + dr < 0 || row + dr >= job.scan.rows) return Lanes<T>(0);
      const T* line = job.projections + job.scan.pixel(row + dr, view, 0);
      return select(active, Lanes<T>::load(line, col + dc, job.scan.cols), T(0));
    };
    if constexpr (!differences) return {at(0, 0), T(0), T(0)};
    return {at(0, 0), T(0.5) * (at(1, 0) - at(-1, 0)), T(0.5) * (at(0, 1) - at(0, -1))};
  }
};

template <class T>
class Bundle {
  using V = Lanes<T>;

 public:
  std::vector<Packet<T>> packets;
  std::vector<int> hits;  // the packets that pass the current brick
  Brick<T> brick;

  // Bit m is set if some ray of the tile has the major axis m.
  static int major_axes(const View<T>& view, const Tile& tile) {
    int axes = 0;
    for (Index row = tile.row; row < tile.end_row; ++row)
      for (Index col = tile.col; col < tile.end_col; col += V::size) {
        const V axis = majors(view, row, col, tile.end_col);
        axes |= any(axis == T(0)) | any(axis == T(1)) << 1 | any(axis == T(2)) << 2;
      }
    return axes;
  }

  // One copy of this code serves all operations, so that they round alike and stay exact
  // transposes.
  __attribute__((noinline)) void collect(const View<T>& view, const Tile& tile, int major) {
    major_ = major;
    packets.clear();
    packets.reserve(Tiling::kRows * Tiling::kCols / V::size);
    for (Index row = tile.row; row < tile.end_row; ++row)
      for (Index col = tile.col; col < tile.end_col; col += V::size) {
        const auto active = majors(view, row, col, tile.end_col) == T(major);
        if (!any(active)) continue;
        packets.push_back(
            {make_ray(view, major, V(T(row)), V::count_from(T(col))), active, row, col});
      }
  }

  // Calls visit(cells, next cells) for runs of the planes [from, to), with `brick` and `hits`
  // set for each.
  template <class Visit>
  void sweep(const Job<T>& job, const View<T>& view, Index from, Index to, int halo,
             Visit&& visit) {
    const Vec3<Index> shape = to_march(major_, job.scan.shape);
    Index depth = kPlanes;
    const auto look_ahead = [&]() -> Region {
      while (from < to) {
        const Index end = minimum(from < 0 ? 0 : from + depth, to);
        const Region cells = crossed(view, shape, from, end, halo);
        if (cells.count() > kBrickVoxels && depth > 1) {
          depth /= 2;
          continue;
        }
        from = end;
        if (!next_hits_.empty()) return cells;
      }
      return {};
    };
    for (Region cells = look_ahead(); cells.count() > 0;) {
      hits.swap(next_hits_);
      const Region next = look_ahead();
      brick.place(cells, major_, halo);
      visit(cells, next);
      cells = next;
    }
  }

  // Fetches `cells` and their halo over the course of the current hits.
  Prefetcher<T> prefetcher(const Job<T>& job, const Region& cells, Index halo = 0) const {
    const Region voxels{cells.low - Vec3<Index>{0, halo, halo},
                        cells.high + Vec3<Index>{halo, halo, halo}};
    return {job.volume, job.scan.shape, voxels, major_, Index(hits.size())};
  }

  static constexpr Index kPlanes = 16;  // a cache line of floats when the rays run along x

 private:
  static constexpr Index kBrickVoxels = 1 << 19;

  static TM_FN V majors(const View<T>& view, Index row, Index col, Index end_col) {
    const V cols = V::count_from(T(col));
    return select(cols < T(end_col), major_axis(view, V(T(row)), cols), T(-1));
  }

  // The cells that the rays touch in some planes, cut off where they hold only zeros. Sets
  // `next_hits_`.
  Region crossed(const View<T>& view, const Vec3<Index>& shape, Index from, Index to, int halo) {
    const T k0 = T(from) - view.middle[major_], k1 = T(to - 1) - view.middle[major_];
    const T far = T(1e30), low = T(-2 - halo), end_a = T(shape.y + halo), end_b = T(shape.x + halo);
    V min_a = far, min_b = far, max_a = -far, max_b = -far;
    next_hits_.clear();
    for (int i = 0; i < int(packets.size()); ++i) {
      const Ray<V>& ray = packets[i].ray;
      const auto active = packets[i].active;
      const V a0 = ray.a + k0 * ray.slope_a, a1 = ray.a + k1 * ray.slope_a;
      const V b0 = ray.b + k0 * ray.slope_b, b1 = ray.b + k1 * ray.slope_b;
      const V low_a = select(active, minimum(a0, a1), far),
              low_b = select(active, minimum(b0, b1), far);
      const V high_a = select(active, maximum(a0, a1), -far);
      const V high_b = select(active, maximum(b0, b1), -far);
      if (!any(minimum(high_a, high_b) > low && low_a < end_a && low_b < end_b)) continue;
      next_hits_.push_back(i);
      min_a = minimum(low_a, min_a), min_b = minimum(low_b, min_b);
      max_a = maximum(high_a, max_a), max_b = maximum(high_b, max_b);
    }
    if (next_hits_.empty()) return {};
    // A model's cell starts at most one voxel below or above the ray's position.
    const auto cell = [&](T at, T end) { return Index(floor(clamp(at, low, end))); };
    return {
        {from, cell(-largest(-min_a) - T(0.01), end_a), cell(-largest(-min_b) - T(0.01), end_b)},
        {to, cell(largest(max_a) + T(1.01), end_a) + 1, cell(largest(max_b) + T(1.01), end_b) + 1}};
  }

  std::vector<int> next_hits_;
  int major_;
};

}  // namespace tomo::cpu::TM_ISA
