// The three loops of the ray-driven models. A block is one tile of one view.
#pragma once

#include "scatter.cuh"
#include "tiles.cuh"
#include "transposed.cuh"
#include "views.cuh"

namespace tomo::cuda {

template <class Sum, class T>
TM_DEVICE Sum sum_along(const Path<T>& path, const View<T>& view) {
  Sum sum{};
  path.march([&](const Ray<T>& ray, T k, const auto& plane) { sum.add(view, ray, k, plane); });
  return sum;
}

template <class Sum, bool derivatives, class T>
TM_KERNEL void ray_images_kernel(Index first_block, Job<T> job, Prepared<T> prepared,
                                 const T* transposed, Tiling tiling) {
  __shared__ AlignedView<T> view;
  const Tile tile = tiling.at(first_block + blockIdx.x, {0, job.scan.views});
  stage(&view, prepared.views + tile.view);
  __syncthreads();
  for_each_path(job, transposed, view, tiling, tile, Sum::volume_halo, [&](const Path<T>& path) {
    const auto add_to_image = [&](Index image, T part) {
      const T total = lane_sum(part, path.lanes);
      const Index pixel = job.scan.pixel(path.row, tile.view, path.col);
      if (path.leads()) job.projections[image * job.scan.pixels() + pixel] += total;
    };
    const Sum sum = sum_along<Sum>(path, view);
    add_to_image(0, sum.value(path.ray));
    if constexpr (derivatives) {
      const Change<T> moments = sum.moments(view, path.ray, Pixel<T>{T(1), T(0), T(0)});
#pragma unroll 1
      for (Index n = 0; n < job.directions; ++n)
        add_to_image(1 + n, dot(moments, prepared.motions[tile.view * job.directions + n]));
    }
  });
}

template <class Sum, class T>
TM_KERNEL void ray_gradient_kernel(Index first_block, Job<T> job, Prepared<T> prepared,
                                   const T* transposed, Tiling tiling, Batch batch,
                                   Change<T>* patches) {
  __shared__ AlignedView<T> view;
  const Tile tile = tiling.at(first_block + blockIdx.x, batch);
  stage(&view, prepared.views + tile.view);
  __syncthreads();
  Change<T> total{};
  for_each_path(job, transposed, view, tiling, tile, Sum::volume_halo, [&](const Path<T>& path) {
    const Sum sum = sum_along<Sum>(path, view);
    if (!path.active) return;
    const auto pixel = path.template pixel<Sum::detector_halo != 0>(Image<T>::of(job, tile.view));
    total = total + sum.moments(view, path.ray, pixel);
  });
  total = block_sum(total);
  if (threadIdx.x == 0) patches[(tile.view - batch.first) * tiling.count() + tile.number] = total;
}

template <class Spread, class Sums, class T>
TM_KERNEL void ray_spread_kernel(Index first_block, Job<T> job, Prepared<T> prepared, Tiling tiling,
                                 Sums sums) {
  __shared__ AlignedView<T> view;
  const Tile tile = tiling.at(first_block + blockIdx.x, {0, job.scan.views});
  stage(&view, prepared.views + tile.view);
  __syncthreads();
  int state = sums.open(0);
  for_each_path<T>(job, nullptr, view, tiling, tile, 0, [&](const Path<T>& path) {
    const auto pixel =
        path.template pixel<Spread::detector_halo != 0>(Image<T>::of(job, tile.view));
    const Spread spread(view, path.ray, pixel, prepared.motions + tile.view * job.directions);
    path.march([&](const Ray<T>& ray, T k, const auto& plane) {
      const Cell<T> cell = spread.cell(view, ray, k);
      const auto voxels = plane.at(cell.a, cell.b);
      const auto add = [&](int da, int db, T value) {
        if (voxels.inside(0, da, db) & (value != T(0)))
          sums.add(state, voxels.offset(0, da, db), value);
      };
      add(0, 0, cell.near.low), add(0, 1, cell.near.high);
      add(1, 0, cell.far.low), add(1, 1, cell.far.high);
    });
  });
  sums.close(0, state);
}

template <class Sum, bool derivatives, class T>
void ray_images(const Queue& queue, const Job<T>& job, const Prepared<T>& prepared) {
  const Tiling tiling = Tiling::of(job.scan, 0);
  queue.launch(ray_images_kernel<Sum, derivatives, T>, job.scan.views * tiling.count(), job,
               prepared, transposed_volume(queue, job), tiling);
}

template <class Sum, class T>
void ray_gradient(const Queue& queue, const Job<T>& job, const Prepared<T>& prepared) {
  const Tiling tiling = Tiling::of(job.scan, Sum::detector_halo);
  const T* transposed = transposed_volume(queue, job);
  sum_patches(queue, job, tiling.count(), [&](const Batch& batch, Change<T>* patches) {
    queue.launch(ray_gradient_kernel<Sum, T>, batch.count * tiling.count(), job, prepared,
                 transposed, tiling, batch, patches);
  });
}

template <class Spread, class T>
void ray_spread(const Queue& queue, const Job<T>& job, const Prepared<T>& prepared) {
  const Tiling tiling = Tiling::of(job.scan, Spread::detector_halo);
  const Vec3<Index> shape = job.scan.shape;
  const Index blocks = job.scan.views * tiling.count();
  // A ray meets a voxel once at most.
  scatter(queue, job.volume, 1, shape.z * shape.y * shape.x, blocks * kThreads, [&](auto sums) {
    queue.launch(ray_spread_kernel<Spread, decltype(sums), T>, blocks, job, prepared, tiling, sums);
  });
}

}  // namespace tomo::cuda
