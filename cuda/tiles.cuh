// How a block's threads share the rays of one tile of one view.
//
// The lanes of a warp should touch voxels that are neighbours in memory. If the rays cross x, a
// lane takes a ray, lanes lie along the detector axis that is closer to x, and all march in step.
// Rays that run along x do the same in a transposed copy of the volume. Without one, eight lanes
// share such a ray and take every eighth plane, which is one 32-byte sector of floats.
#pragma once

#include "arrays.cuh"
#include "gradient.cuh"
#include "models/pixel.h"
#include "models/ray.h"

namespace tomo::cuda {

struct Tile {
  Index view, number;
  int row, col;
};

// The detector and `halo` more pixels around it, cut into tiles of a ray a thread.
struct Tiling {
  int halo, height, width;
  Index down, across;

  // Square tiles, unless the detector has too few rows.
  static Tiling of(const Scan& scan, int halo) {
    const Index rows = scan.rows + 2 * halo, cols = scan.cols + 2 * halo;
    int height = 16;
    while (height / 2 >= rows) height /= 2;
    const int width = kThreads / height;
    return {halo, height, width, parts(rows, height), parts(cols, width)};
  }

  TM_FN Index count() const { return down * across; }

  // Views vary faster than rows, so blocks that run together find their slab in the L2 cache.
  TM_DEVICE Tile at(Index block, const Batch& batch) const {
    const Index col = block % across, line = block / across, row = line / batch.count;
    return {batch.first + line % batch.count, row * across + col, int(row) * height - halo,
            int(col) * width - halo};
  }
};

// A thread's part of a ray.
template <class T>
struct Path {
  Ray<T> ray;
  int row, col;
  bool active;  // whether the ray exists
  int lanes;    // how many share it
  int first, end;
  int inner_first, inner_end;  // where no ray of the warp is near a face of the volume
  Volume<T> volume;            // in the order of the march
  T middle;

  TM_DEVICE bool leads() const { return active && (threadIdx.x & (lanes - 1)) == 0; }

  // Calls visit(ray, k, plane). A source in the volume gets a loop of its own, to spare the others.
  template <class Visit>
  TM_DEVICE void march(Visit&& visit) const {
    int plane = first;
    if (ray.clipped) return march<true, true>(plane, end, visit);
#pragma unroll 1
    for (int stop = minimum(inner_first, end); plane < end; stop = end) {
      march<false, true>(plane, stop, visit);
      march<false, false>(plane, minimum(inner_end, end), visit);
    }
  }

  // The projections at the ray's pixel, with central differences if asked.
  template <bool differences>
  TM_DEVICE Pixel<T> pixel(const Image<T>& image) const {
    const Pixels<T> p{image, row, col};
    if (!differences) return {p.at(0, 0), T(0), T(0)};
    return {p.at(0, 0), T(0.5) * (p.at(1, 0) - p.at(-1, 0)), T(0.5) * (p.at(0, 1) - p.at(0, -1))};
  }

 private:
  template <bool clipped, bool checks, class Visit>
  TM_DEVICE void march(int& plane, int stop, Visit&& visit) const {
    Ray<T> known = ray;
    known.clipped = clipped;
    T k = T(plane) - middle;
#pragma unroll 1
    for (; plane < stop; plane += lanes, k += T(lanes))
      visit(known, k, Plane<T, checks>{volume, plane});
  }
};

// The range of k in which `at + k slope` lies between the first voxel and the last, or up to
// `margin` beyond them.
template <class T>
TM_DEVICE Pair<T> passage(T at, T slope, int size, T margin) {
  const T rate = T(1) / (abs(slope) > T(1e-12) ? slope : T(1e-12));
  const T a = (-margin - at) * rate, b = (T(size - 1) + margin - at) * rate;
  return {minimum(a, b), maximum(a, b)};
}

// The same along both axes, as planes from `low` up to `high`.
template <class T>
TM_DEVICE Pair<int> planes_within(const Path<T>& path, T margin, int low, int high) {
  const Pair<T> a = passage(path.ray.a, path.ray.slope_a, path.volume.size.y, margin);
  const Pair<T> b = passage(path.ray.b, path.ray.slope_b, path.volume.size.x, margin);
  return {to_index(clamp(maximum(a.low, b.low) + path.middle, T(low), T(high))),
          to_index(clamp(minimum(a.high, b.high) + path.middle + T(1), T(low), T(high)))};
}

// The planes in which any model's cell and its halo exist. The guess is put to the test at both
// ends, in the arithmetic of the march, which is exact in k and monotonic in the position.
template <class T>
TM_DEVICE Pair<int> inner_planes(const Path<T>& path, int halo) {
  const Vec3<int> size = path.volume.size;
  const Pair<int> guess = planes_within(path, T(-2.5) - T(halo), halo, size.z - halo);
  const auto holds = [&](int plane) {
    const T k = T(plane) - path.middle, margin = T(halo) + T(0.25);
    const T a = path.ray.a + k * path.ray.slope_a, b = path.ray.b + k * path.ray.slope_b;
    return minimum(a, b) > margin && a < T(size.y - 2) - margin && b < T(size.x - 2) - margin;
  };
  const bool is_small = maximum(size.z, maximum(size.y, size.x)) < 1 << 18 &&
                        Index(size.z) * size.y * size.x < Index(1) << 32;
  const bool is_right = is_small && guess.low >= halo && holds(guess.low) && holds(guess.high - 1);
  return is_right ? guess : Pair<int>{0, 0};
}

// Sets the planes of a path: from where the warp's first ray enters to where its own leaves.
template <class T>
TM_DEVICE void find_planes(Path<T>& path, int halo) {
  const auto [first, end] = planes_within(path, T(1.5) + T(halo), -halo, path.volume.size.z + halo);
  const bool hits = path.active && first < end;
  constexpr int kNever = 1 << 30;
  const int start = warp_minimum(hits ? first : kNever);
  // Rounding down aligns a group's reads. Planes before the volume read as zero.
  path.first = (start & -path.lanes) + int(threadIdx.x & (path.lanes - 1));
  path.end = hits ? end : -kNever;
  const Pair<int> inner = inner_planes(path, halo);
  path.inner_first = -warp_minimum(hits ? -inner.low : kNever);
  path.inner_end = warp_minimum(hits ? inner.high : kNever);
}

// Calls visit(path) for the rays of a tile. Whole warps make each call, so it may shuffle.
// `transposed` may be null.
template <class T, class Visit>
TM_DEVICE void for_each_path(const Job<T>& job, const T* transposed, const View<T>& view,
                             const Tiling& tiling, const Tile& tile, int volume_halo,
                             Visit&& visit) {
  const int end_row = int(job.scan.rows) + tiling.halo, end_col = int(job.scan.cols) + tiling.halo;
  const T middle_row = T(0.5) * T(tile.row + minimum(tile.row + tiling.height, end_row) - 1);
  const T middle_col = T(0.5) * T(tile.col + minimum(tile.col + tiling.width, end_col) - 1);
  const bool along_x = major_axis(view, middle_row, middle_col) == T(2);
  const int lanes = along_x && !transposed ? 8 : 1, fastest = along_x ? 1 : 2;
  const bool by_rows =
      lanes == 1 && abs(view.origin.per_row[fastest]) > abs(view.origin.per_col[fastest]);
  const int line = by_rows ? tiling.height : tiling.width;
  const Volume<T> volume = Volume<T>::of(job);
#pragma unroll 1
  for (int slot = threadIdx.x / lanes; slot < kThreads; slot += kThreads / lanes) {
    Path<T> path;
    path.row = tile.row + (by_rows ? slot % line : slot / line);
    path.col = tile.col + (by_rows ? slot / line : slot % line);
    path.active = path.row < end_row && path.col < end_col;
    if (!__any_sync(kAllLanes, path.active)) continue;
    const int major = int(major_axis(view, T(path.row), T(path.col)));
    path.ray = make_ray(view, major, T(path.row), T(path.col));
    path.lanes = lanes;
    path.volume = {volume.data, to_march(major, volume.size), to_march(major, volume.stride)};
    if (major == 2 && transposed)
      path.volume.data = transposed, path.volume.stride = {volume.size.y, volume.stride.z, 1};
    path.middle = view.middle[major];
    find_planes(path, volume_halo);
    visit(path);
  }
}

}  // namespace tomo::cuda
