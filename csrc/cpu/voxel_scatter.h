// The loop in which voxels write the projections. A task owns a band of one view's rows and takes
// in every voxel that may reach it, so no two threads write one pixel and the order of the sums is
// fixed.
#pragma once

#include "cpu/batch.h"
#include "cpu/frustum.h"
#include "cpu/pairs.h"
#include "cpu/team.h"

namespace tomo::cpu::TM_ISA {

// Some rows of `channels` images, inside a border that takes the taps that miss. A load that
// straddles a recent store stalls, so with one channel each pixel has room for a whole stroke.
template <class T, int channels, int stroke>
class Band {
  using V = Lanes<T>;
  static constexpr int kSlots = channels == 1 ? stroke : channels;

 public:
  struct Brush {
    T* data;
    Window<T> window;
    alignas(kVectorBytes) T amounts[V::size * channels];  // each lane's channels together

    TM_FN void operator()(const V& row, const V& col, const Stroke<V, stroke>& fractions) const {
      const Offsets<T> offsets(window.offsets(row, col) * (kSlots / 2));
      std::array<V, stroke> scaled;
      TM_UNROLL
      for (int n = 0; n < stroke; ++n)
        scaled[n] = channels == 1 ? V::load(amounts) * fractions.at[n] : fractions.at[n];
      alignas(kVectorBytes) T weights[stroke * V::size];
      store_by_lane(weights, scaled);
      keep_in_memory(weights);
      const auto pixel = [&](int lane) TM_INLINE { return data + 2 * std::size_t(offsets[lane]); };
      if constexpr (channels == 1) {
        unrolled<V::size>([&](auto lane)
                              TM_INLINE { add_run<stroke>(pixel(lane), weights + lane * stroke); });
      } else {
        using Channels = Vector<T, channels>;
        TM_UNROLL
        for (int lane = 0; lane < V::size; ++lane) {
          const auto amount = load_as<Channels>(amounts + lane * channels);
          T* to = pixel(lane);
          TM_UNROLL
          for (int n = 0; n < stroke; ++n, to += channels)
            store_to(to, load_as<Channels>(to) + weights[lane * stroke + n] * amount);
        }
      }
    }
  };

  static constexpr Index kPixelBytes = kSlots * sizeof(T);

  void reset(Index first, Index end, Index cols) {
    first_ = first, end_ = end, cols_ = cols;
    const Index pitch = cols + 2 * stroke;
    window_ = {T(first - 1), T(end),     T(-stroke),
               T(cols),      int(pitch), int(stroke - (first - 1) * pitch)};
    data_.assign((end - first + 2) * pitch * kSlots, T(0));
  }

  TM_FN Brush brush(const V (&amounts)[channels]) {
    Brush brush;
    brush.data = data_.data(), brush.window = window_;
    std::array<V, channels> vectors;
#pragma GCC unroll 8
    for (int n = 0; n < channels; ++n) vectors[n] = amounts[n];
    store_by_lane(brush.amounts, vectors);
    return brush;
  }

  void add_to(T* image, const Scan& scan, Index view, int channel) const {
    for (Index row = first_; row < end_; ++row) {
      const T* pixel = data_.data() + (row * window_.pitch + window_.shift) * kSlots + channel;
      T* line = image + scan.pixel(row, view, 0);
      for (Index col = 0; col < cols_; ++col, pixel += kSlots) {
        T total = *pixel;
        for (int n = 1; channels == 1 && n < stroke; ++n) total += pixel[n - n * kSlots];
        line[col] += total;
      }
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
  using Canvas = Band<T, channels, Splat::Model::stroke>;
  const Index rows = band_rows(scan, team.size(), Canvas::kPixelBytes);
  const Index count = parts(scan.rows, rows);
  const Region region = with_halo(scan.shape, Splat::volume_halo);
  std::vector<Canvas> bands(team.size());
  for_each_batch(job, 256, [&](const Batch<T>& batch) {
    for (Index done = 0; done == 0 || done < job.directions; done += maximum(channels - 1, 1)) {
      team.run(batch.size() * count, [&](Index task, int thread) {
        const Index index = batch.first + task / count;
        const Index first = task % count * rows, end = minimum(first + rows, scan.rows);
        const View<T> view = batch.views[task / count];
        Change<T> motions[channels];
        for (int n = 0; n + 1 < channels; ++n) motions[n] = job.motion(index, done + n);
        Canvas& band = bands[thread];
        band.reset(first, end, scan.cols);
        Frustum<T>(view, first, end - 1).walk(region, [&](const Line& line) TM_INLINE {
          Vec3<V> position = line.position(view);
          VoxelRun<T> voxels(job, line);
          for (int i = 0; i < line.vectors; ++i, position.x += T(V::size), voxels.advance()) {
            if (voxels.template is_zero<Splat::volume_halo>()) continue;
            Shadow<V> shadow = cast_shadow<typename Splat::Model>(view, position);
            Splat::add(view, shadow, voxels, motions, band);
          }
        });
        if (done == 0) band.add_to(job.projections, scan, index, 0);
        for (int n = 1; n < channels && done + n <= job.directions; ++n)
          band.add_to(job.projections + (done + n) * scan.pixels(), scan, index, n);
      });
    }
  });
}

}  // namespace tomo::cpu::TM_ISA
