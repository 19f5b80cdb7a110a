// The loop in which voxels write the projections. A task owns a band of one view's rows and takes
// in every voxel that may reach it, so no two threads write one pixel and the order of the sums is
// fixed.
#pragma once

#include "cpu/batch.h"
#include "cpu/buffer.h"
#include "cpu/casts.h"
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

    template <class Fractions>
    TM_FN void operator()(const V& row, const V& col, const Fractions& fractions) const {
      const Offsets<T>& offsets = offsets_of(fractions, window, row, col);
      std::array<V, stroke> scaled;
      TM_UNROLL
      for (int n = 0; n < stroke; ++n)
        scaled[n] = channels == 1 ? V::load(amounts) * fractions.at[n] : fractions.at[n];
      alignas(kVectorBytes) T weights[stroke * V::size];
      // Transposing within 128 bits is cheaper, and only changes the order of the lanes.
      constexpr bool in_blocks = stroke == 4 && sizeof(T) == 4;
      if constexpr (in_blocks) {
        Four<T> blocks = transposed(scaled);
        unrolled<4>([&](auto n) TM_INLINE { store_to(weights + n * V::size, blocks[n].raw); });
      } else {
        store_by_lane(weights, scaled);
      }
      const auto of_lane = [&](int lane) TM_INLINE {
        return weights + (in_blocks ? lane % 4 * V::size + lane / 4 * 4 : lane * stroke);
      };
      keep_in_memory(weights);
      const auto pixel = [&](int lane)
                             TM_INLINE { return data + kSlots * std::size_t(offsets[lane]); };
      if constexpr (channels == 1) {
        unrolled<V::size>([&](auto lane)
                              TM_INLINE { add_run<stroke>(pixel(lane), of_lane(lane)); });
      } else {
        using Channels = Vector<T, channels>;
        TM_UNROLL
        for (int lane = 0; lane < V::size; ++lane) {
          const auto amount = load_as<Channels>(amounts + lane * channels);
          T* to = pixel(lane);
          TM_UNROLL
          for (int n = 0; n < stroke; ++n, to += channels)
            store_to(to, load_as<Channels>(to) + of_lane(lane)[n] * amount);
        }
      }
    }
  };

  const KeptTaps<T>* taps;  // of the current shadows

  template <class Model, class Visit, class = std::enable_if_t<Model::outlined>>
  friend TM_FN void taps_on(const Band& band, Model, const View<T>& view, const Shadow<V>& shadow,
                            Visit&& visit) {
    band.taps->visit(view, shadow, visit);
  }

  const Window<T>& window() const { return window_; }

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
  Buffer<T> data_;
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
  using Shadows = Casts<typename Splat::Model, T>;
  using Canvas = Band<T, channels, Splat::Model::stroke>;
  const Index rows = band_rows(scan, team.size(), Canvas::kPixelBytes);
  const Index count = parts(scan.rows, rows);
  const Region region = with_halo(scan.shape, Splat::volume_halo);
  Buffer<Canvas> bands(team.size());
  for_each_batch(job, 256, [&](const Batch<T>& batch) {
    for (Index done = 0; done == 0 || done < job.directions; done += maximum(channels - 1, 1)) {
      team.run(batch.size() * count, [&](Index task, int thread) {
        const Index index = batch.first + task / count;
        const Index first = task % count * rows, end = minimum(first + rows, scan.rows);
        const View<T> view = batch.views[task / count];
        Change<T> motions[channels];
        for (int n = 0; n + 1 < channels; ++n) motions[n] = job.motion(index, done + n);
        Shadows casts;
        Canvas& band = bands[thread];
        band.reset(first, end, scan.cols);
        const auto splat = [&](Line line) TM_INLINE {
          // Air at the ends of a line is cut off, and air within it is skipped.
          std::uint32_t matter = 0;
          VoxelRun<T> voxels(job, line);
          for (int i = 0; i < line.vectors; ++i, voxels.advance())
            matter |= std::uint32_t(!voxels.template is_zero<Splat::volume_halo>()) << i;
          if (matter == 0) return;
          line.x += __builtin_ctz(matter) * V::size, matter >>= __builtin_ctz(matter);
          line.vectors = 32 - __builtin_clz(matter);
          casts.cast(view, line, band.window());
          Vec3<V> position = line.position(view);
          voxels = {job, line};
          for (int i = 0; i < line.vectors; ++i, position.x += T(V::size), voxels.advance()) {
            band.taps = casts.taps(i);
            if (matter >> i & 1) Splat::add(view, casts.shadow(i, position), voxels, motions, band);
          }
        };
        Frustum<T>(view, first, end - 1, Splat::Model::outlined)
            .template walk<Shadows::kVectors>(region, splat);
        if (done == 0) band.add_to(job.projections, scan, index, 0);
        for (int n = 1; n < channels && done + n <= job.directions; ++n)
          band.add_to(job.projections + (done + n) * scan.pixels(), scan, index, n);
      });
    }
  });
}

}  // namespace tomo::cpu::TM_ISA
