// The loop in which voxels write the projections. A task owns a band of one view's rows and takes
// in every voxel that may reach it, so no two threads write one pixel and the order of the sums is
// fixed.
#pragma once

#include "cpu/batch.h"
#include "cpu/bundle.h"
#include "cpu/frustum.h"
#include "cpu/team.h"

namespace tomo::cpu::TM_ISA {

// Some rows of `channels` images, inside a border that takes the taps that miss. Each pixel holds
// both halves of a tap, its own and its right neighbour's, so that taps coincide or are disjoint.
template <class T, int channels>
class Band {
  using V = Lanes<T>;
  static constexpr int kTap = 2 * channels;

 public:
  struct Brush {
    T* data;
    Window<T> window;
    bool idle;
    V amounts[channels];

    TM_FN void operator()(const V& row, const V& col, const Pair<V>& fraction) const {
      if (idle) return;
      alignas(kVectorBytes) std::int32_t offsets[V::size];
      alignas(kVectorBytes) T pairs[2 * V::size];
      store_to(offsets, window.offsets(row, col));
      if constexpr (channels == 1) {
        store_pairs(pairs, Pair<V>{amounts[0] * fraction.low, amounts[0] * fraction.high});
        keep_in_memory(offsets), keep_in_memory(pairs);
        for (int lane = 0; lane < V::size; ++lane)
          add_pair(data + Index(offsets[lane]) * kTap, pairs + 2 * lane);
      } else {
        using Channels = Vector<T, channels>;
        store_pairs(pairs, fraction);
        keep_in_memory(offsets), keep_in_memory(pairs);
        for (int lane = 0; lane < V::size; ++lane) {
          const auto amount =
              load_as<Channels>(reinterpret_cast<const T*>(amounts) + lane * channels);
          T* tap = data + Index(offsets[lane]) * kTap;
          store_to(tap, load_as<Channels>(tap) + pairs[2 * lane] * amount);
          store_to(tap + channels,
                   load_as<Channels>(tap + channels) + pairs[2 * lane + 1] * amount);
        }
      }
    }
  };

  void reset(Index first, Index end, Index cols) {
    first_ = first, end_ = end, cols_ = cols;
    const Index pitch = cols + 3;
    window_ = {T(first - 1), T(end), T(-2), T(cols), int(pitch), int(2 - (first - 1) * pitch)};
    data_.assign((end - first + 2) * pitch * kTap, T(0));
  }

  // The brush holds the amounts lane by lane, each lane's channels together.
  TM_FN Brush brush(const V (&amounts)[channels]) {
    Brush brush{data_.data(), window_, true, {}};
    for (int n = 0; n < channels; ++n) {
      brush.amounts[n] = amounts[n];
      brush.idle = brush.idle && !any(amounts[n] != T(0));
    }
    for (int round = 1; round < channels; round *= 2) {
      const Brush before = brush;
      for (int n = 0; n < channels / 2; ++n)
        store_pairs(reinterpret_cast<T*>(brush.amounts + 2 * n),
                    Pair<V>{before.amounts[n], before.amounts[n + channels / 2]});
    }
    return brush;
  }

  void add_to(T* image, const Scan& scan, Index view, int channel) const {
    for (Index row = first_; row < end_; ++row) {
      const T* taps = data_.data() + (row * window_.pitch + window_.shift) * kTap + channel;
      T* line = image + scan.pixel(row, view, 0);
      for (Index col = 0; col < cols_; ++col)
        line[col] += taps[col * kTap] + taps[col * kTap - channels];
    }
  }

 private:
  std::vector<T> data_;
  Window<T> window_;
  Index first_, end_, cols_;
};

// Bands overlap by the reach of a shadow, so they are as tall as the cache and the threads allow.
inline Index band_rows(const Scan& scan, Index threads, Index bytes_per_pixel) {
  const Index for_threads = threads == 1 ? 1 : parts(3 * threads, scan.views);
  const Index voxels = scan.shape.z * scan.shape.y * scan.shape.x;
  const Index for_ctrl_c = parts(voxels, 1 << 24);
  const Index fitting = (4 << 20) / (scan.cols * bytes_per_pixel);
  return maximum<Index>(minimum(parts(scan.rows, maximum(for_threads, for_ctrl_c)), fitting), 8);
}

template <class Splat, class T>
void voxel_splat(Team& team, const Job<T>& job) {
  using V = Lanes<T>;
  constexpr int channels = Splat::channels;
  const Scan& scan = job.scan;
  const Index rows = band_rows(scan, team.size(), 2 * channels * sizeof(T));
  const Index count = parts(scan.rows, rows);
  const Region region = with_halo(scan.shape, Splat::volume_halo);
  std::vector<Band<T, channels>> bands(team.size());
  for_each_batch(job, 256, [&](const Batch<T>& batch) {
    for (Index done = 0; done == 0 || done < job.directions; done += maximum(channels - 1, 1)) {
      team.run(batch.size() * count, [&](Index task, int thread) {
        const Index index = batch.first + task / count;
        const Index first = task % count * rows, end = minimum(first + rows, scan.rows);
        const View<T> view = batch.views[task / count];
        Affine<T> motions[channels];
        for (int n = 0; n + 1 < channels; ++n) motions[n] = job.motion(index, done + n);
        Band<T, channels>& band = bands[thread];
        band.reset(first, end, scan.cols);
        const auto visit = [&](const Shadow<V>& shadow, const VoxelRun<T>& voxels)
                               TM_INLINE { Splat::add(view, shadow, voxels, motions, band); };
        Frustum<T>(view, first, end - 1)
            .template walk<typename Splat::Model>(view, job.volume, scan.shape, region, visit);
        if (done == 0) band.add_to(job.projections, scan, index, 0);
        for (int n = 1; n < channels && done + n <= job.directions; ++n)
          band.add_to(job.projections + (done + n) * scan.pixels(), scan, index, n);
      });
    }
  });
}

}  // namespace tomo::cpu::TM_ISA
