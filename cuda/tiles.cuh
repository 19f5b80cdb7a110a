// How a block's threads share the rays of one tile of one view.
//
// The lanes of a warp should touch voxels that are neighbours along x. If the rays cross x, a lane
// takes a ray, lanes lie along the detector axis that is closer to x, and all march in step. If the
// rays run along x, eight lanes share a ray and take every eighth plane, which is one 32-byte
// sector of floats. So no direction needs a transposed copy of the volume.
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
  Volume<T> volume;  // in the order of the march
  T middle;

  TM_DEVICE bool leads() const { return active && (threadIdx.x & (lanes - 1)) == 0; }

  // Calls visit(ray, k, plane). A source in the volume gets a loop of its own, to spare the others.
  template <class Visit>
  TM_DEVICE void march(Visit&& visit) const {
    ray.clipped ? march<true>(visit) : march<false>(visit);
  }

  // The projections at the ray's pixel, with central differences if asked.
  template <bool differences>
  TM_DEVICE Pixel<T> pixel(const Image<T>& image) const {
    const Pixels<T> p{image, row, col};
    if (!differences) return {p.at(0, 0), T(0), T(0)};
    return {p.at(0, 0), T(0.5) * (p.at(1, 0) - p.at(-1, 0)), T(0.5) * (p.at(0, 1) - p.at(0, -1))};
  }

 private:
  template <bool clipped, class Visit>
  TM_DEVICE void march(Visit&& visit) const {
    Ray<T> known = ray;
    known.clipped = clipped;
    T k = T(first) - middle;
#pragma unroll 1
    for (int plane = first; plane < end; plane += lanes, k += T(lanes))
      visit(known, k, Plane<T>{volume, plane});
  }
};

// The range of k in which `at + k slope` is near enough to [0, size) for a cell to reach in.
template <class T>
TM_DEVICE Pair<T> passage(T at, T slope, int size, int halo) {
  const T rate = T(1) / (abs(slope) > T(1e-12) ? slope : T(1e-12));
  const T a = (T(-1.5) - T(halo) - at) * rate, b = (T(size + halo) + T(0.5) - at) * rate;
  return {minimum(a, b), maximum(a, b)};
}

// Sets the planes of a path: from where the warp's first ray enters to where its own leaves.
template <class T>
TM_DEVICE void find_planes(Path<T>& path, int halo) {
  const Ray<T>& ray = path.ray;
  const Vec3<int> size = path.volume.size;
  const Pair<T> a = passage(ray.a, ray.slope_a, size.y, halo);
  const Pair<T> b = passage(ray.b, ray.slope_b, size.x, halo);
  const T low = T(-halo), high = T(size.z + halo);
  const int first = to_index(clamp(maximum(a.low, b.low) + path.middle, low, high));
  const int end = to_index(clamp(minimum(a.high, b.high) + path.middle + T(1), low, high));
  const bool hits = path.active && first < end;
  constexpr int kNever = 1 << 30;
  const int start = warp_minimum(hits ? first : kNever);
  // Rounding down aligns a group's reads. Planes before the volume read as zero.
  path.first = (start & -path.lanes) + int(threadIdx.x & (path.lanes - 1));
  path.end = hits ? end : -kNever;
}

// Calls visit(path) for the rays of a tile. Whole warps make each call, so it may shuffle.
template <class T, class Visit>
TM_DEVICE void for_each_path(const Job<T>& job, const View<T>& view, const Tiling& tiling,
                             const Tile& tile, int volume_halo, Visit&& visit) {
  const int end_row = int(job.scan.rows) + tiling.halo, end_col = int(job.scan.cols) + tiling.halo;
  const T middle_row = T(0.5) * T(tile.row + minimum(tile.row + tiling.height, end_row) - 1);
  const T middle_col = T(0.5) * T(tile.col + minimum(tile.col + tiling.width, end_col) - 1);
  const bool along_x = major_axis(view, middle_row, middle_col) == T(2);
  const bool by_rows = !along_x && abs(view.origin.per_row.x) > abs(view.origin.per_col.x);
  const int lanes = along_x ? 8 : 1, line = by_rows ? tiling.height : tiling.width;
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
    path.middle = view.middle[major];
    find_planes(path, volume_halo);
    visit(path);
  }
}

}  // namespace tomo::cuda
