// The three loops of the voxel-driven models.
#pragma once

#include "bricks.cuh"
#include "gradient.cuh"
#include "models/voxel_splats.h"
#include "models/voxel_sums.h"
#include "scatter.cuh"
#include "views.cuh"

namespace tomo::cuda {

// The voxels that a thread backprojects into. Bilinear interpolation is so cheap that several must
// share the cost of reading a view.
template <class Gather, class Model = typename Gather::Model>
constexpr int kGatherTurns =
    Model::differentiable && std::is_same_v<Gather, ValueGather<Model>> ? 4 : 1;

// A block is a brick one voxel deep. It takes in all views, and writes each voxel once.
template <class Gather, class T>
TM_KERNEL void voxel_gather_kernel(Index first_block, Job<T> job, Prepared<T> prepared,
                                   Bricks bricks) {
  constexpr int kStaged = 16, kTurns = kGatherTurns<Gather>;
  __shared__ AlignedView<T> views[kStaged];
  __shared__ Change<T> motions[kStaged];
  const Voxels<T> voxels{Volume<T>::of(job), bricks.corner(first_block + blockIdx.x)};
  const Vec3<T> middle = T(0.5) * (voxels.volume.size - Vec3<int>{1, 1, 1}).template as<T>();
  const Vec3<T> corner = voxels.index.template as<T>() - middle;
  T totals[kTurns] = {};
  for (Index first = 0; first < job.scan.views; first += kStaged) {
    const int count = int(minimum<Index>(kStaged, job.scan.views - first));
    stage(views, prepared.views + first, count);
    if (job.directions > 0) stage(motions, prepared.motions + first, count);
    __syncthreads();
    if (voxels.inside(0, 0, 0)) {
#pragma unroll 1
      for (int n = 0; n < count; ++n) {
        const View<T> view = views[n];
        const Image<T> image = Image<T>::of(job, first + n);
        Shadow<T> shadows[kTurns];
        bool is_inside = kTurns > 1;  // only plain interpolation is known to reach no further
#pragma unroll
        for (int turn = 0; turn < kTurns; ++turn) {
          const Vec3<T> position{corner.z, corner.y + T(turn * kWarps), corner.x};
          const Shadow<T>& s = shadows[turn] = cast_shadow<typename Gather::Model>(view, position);
          is_inside &= image.surrounds(s.row, s.col) & (s.magnification > T(0));
        }
        if (is_inside) {
#pragma unroll
          for (int turn = 0; turn < kTurns; ++turn)
            totals[turn] += Gather::get(view, shadows[turn], UncheckedImage<T>{image}, motions[n]);
          continue;
        }
#pragma unroll
        for (int turn = 0; turn < kTurns; ++turn) {
          const T value = Gather::get(view, shadows[turn], image, motions[n]);
          if (shadows[turn].magnification > T(0)) totals[turn] += value;
        }
      }
    }
    __syncthreads();
  }
#pragma unroll
  for (int turn = 0; turn < kTurns; ++turn)
    if (voxels.inside(0, turn * kWarps, 0))
      job.volume[voxels.offset(0, turn * kWarps, 0)] += totals[turn];
}

// A block is one brick in one view. Views vary fastest, so that a brick stays in the L2 cache.
template <class Scheme, class T>
TM_KERNEL void voxel_gradient_kernel(Index first_block, Job<T> job, Prepared<T> prepared,
                                     Bricks bricks, Batch batch, Change<T>* patches) {
  __shared__ AlignedView<T> view;
  const Index block = first_block + blockIdx.x;
  const Index brick = block / batch.count, index = block % batch.count;
  stage(&view, prepared.views + batch.first + index);
  __syncthreads();
  const Image<T> image = Image<T>::of(job, batch.first + index);
  typename Scheme::template Sum<T> sum{};
  for_each_shadow<typename Scheme::Model>(job, view, bricks, brick,
                                          [&](const Shadow<T>& shadow, const Voxels<T>& voxels) {
                                            Scheme::add(sum, view, shadow, voxels, image);
                                          });
  const Change<T> total = whole(block_sum(sum.moments(view)));
  if (threadIdx.x == 0) patches[index * bricks.count() + brick] = total;
}

// The images of one view that a splat fills: the projection, unless an earlier launch has made it,
// and the derivatives that follow the first `done`.
template <class T, int channels, class Sums>
struct Canvas {
  Sums sums;
  Image<T> image;
  Index pixels, done;
  int derivatives;
  int states[channels];

  struct Brush {
    Canvas& canvas;
    T amounts[channels];

    template <int count>
    TM_DEVICE void operator()(T row, T col, const Stroke<T, count>& fractions) const {
#pragma unroll
      for (int n = 0; n < count; n += 2) add(row, col + n, {fractions.at[n], fractions.at[n + 1]});
    }

    TM_DEVICE void add(T row, T col, const Pair<T>& fraction) const {
      const Pixels<T> target = canvas.image.at(row, col);
#pragma unroll
      for (int n = 0; n < channels; ++n) {
        if (!canvas.fills(n)) continue;
        const Offset offset = Offset(canvas.layer(n) * canvas.pixels) + target.centre;
        const T low = amounts[n] * fraction.low, high = amounts[n] * fraction.high;
        if (target.inside(0, 0) & (low != T(0))) canvas.sums.add(canvas.states[n], offset, low);
        if (target.inside(0, 1) & (high != T(0)))
          canvas.sums.add(canvas.states[n], offset + 1, high);
      }
    }
  };

  TM_DEVICE bool fills(int channel) const {
    return channel == 0 ? channels == 1 || done == 0 : channel <= derivatives;
  }
  TM_DEVICE Index layer(int channel) const { return channel == 0 ? 0 : done + channel; }

  TM_DEVICE Brush brush(const T (&amounts)[channels]) {
    Brush brush{*this, {}};
#pragma unroll
    for (int n = 0; n < channels; ++n) brush.amounts[n] = amounts[n];
    return brush;
  }
};

// An exact splat keeps its seven motions in registers for three strokes.
template <class Splat, class T>
constexpr int kSplatBlocks =
    sizeof(T) == 8 || std::is_same_v<Splat, ExactSplat<typename Splat::Model>> ? 1 : 2;

// Blocks are as in voxel_gradient_kernel.
template <class Splat, class Sums, class T>
TM_BOUNDED_KERNEL(kSplatBlocks<Splat, T>)
void voxel_splat_kernel(Index first_block, Job<T> job, Prepared<T> prepared, Bricks bricks,
                        Index done, Sums sums) {
  constexpr int channels = Splat::channels;
  __shared__ AlignedView<T> view;
  __shared__ Change<T> motions[channels];
  const Index block = first_block + blockIdx.x;
  const Index brick = block / job.scan.views, index = block % job.scan.views;
  const int derivatives = int(minimum<Index>(channels - 1, job.directions - done));
  stage(&view, prepared.views + index);
  stage(motions, prepared.motions + index * job.directions + done, derivatives);
  __syncthreads();
  Canvas<T, channels, Sums> canvas{
      sums, Image<T>::of(job, index), job.scan.pixels(), done, derivatives, {}};
#pragma unroll
  for (int n = 0; n < channels; ++n)
    if (canvas.fills(n)) canvas.states[n] = sums.open(canvas.layer(n));
  for_each_shadow<typename Splat::Model>(job, view, bricks, brick,
                                         [&](const Shadow<T>& shadow, const Voxels<T>& voxels) {
                                           Splat::add(view, shadow, voxels, motions, canvas);
                                         });
#pragma unroll
  for (int n = 0; n < channels; ++n)
    if (canvas.fills(n)) sums.close(canvas.layer(n), canvas.states[n]);
}

template <class Gather, class T>
void voxel_gather(const Queue& queue, const Job<T>& job, const Prepared<T>& prepared) {
  const Bricks bricks = Bricks::of(job.scan, 0, 1, kGatherTurns<Gather>);
  queue.launch(voxel_gather_kernel<Gather, T>, bricks.count(), job, prepared, bricks);
}

template <class Scheme, class T>
void voxel_gradient(const Queue& queue, const Job<T>& job, const Prepared<T>& prepared) {
  const Bricks bricks = Bricks::of(job.scan, Scheme::volume_halo);
  sum_patches(queue, job, bricks.count(), [&](const Batch& batch, Change<T>* patches) {
    queue.launch(voxel_gradient_kernel<Scheme, T>, batch.count * bricks.count(), job, prepared,
                 bricks, batch, patches);
  });
}

template <class Splat, class T>
void voxel_splat(const Queue& queue, const Job<T>& job, const Prepared<T>& prepared) {
  const Scan& scan = job.scan;
  const Bricks bricks = Bricks::of(scan, Splat::volume_halo);
  // A voxel, of the halo too, makes three strokes at most, and a stroke meets a pixel once.
  const Index terms = 3 * (scan.shape.z + 2) * (scan.shape.y + 2) * (scan.shape.x + 2);
  const Index at_once = maximum(Splat::channels - 1, 1);
  scatter(queue, job.projections, 1 + job.directions, scan.pixels(), terms, [&](auto sums) {
    for (Index done = 0; done == 0 || done < job.directions; done += at_once)
      queue.launch(voxel_splat_kernel<Splat, decltype(sums), T>, scan.views * bricks.count(), job,
                   prepared, bricks, done, sums);
  });
}

}  // namespace tomo::cuda
