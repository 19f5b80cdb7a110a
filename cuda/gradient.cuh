// Gradients without atomics: a thread sums its moments in registers, a block sums its
// threads' and writes them once, and a second kernel sums a view's blocks in double precision.
// Every order is fixed, so the result repeats bit for bit.
#pragma once

#include "block.cuh"

namespace tomo::cuda {

// The views from `first` on that one launch works on.
struct Batch {
  Index first, count;
};

// A block a view. `patches` is (views of the batch, per_view).
template <class T>
TM_KERNEL void finish_gradient_kernel(Index first_block, Job<T> job, Batch batch,
                                      const Change<T>* patches, Index per_view) {
  const Index index = first_block + blockIdx.x;
  Change<double> total{};
#pragma unroll 1
  for (Index patch = threadIdx.x; patch < per_view; patch += kThreads)
    total = total + patches[index * per_view + patch].template as<double>();
  total = block_sum(total);
  if (threadIdx.x == 0) job.store_gradient(batch.first + index, total);
}

// Calls launch(batch, patches), which must fill `per_view` patches for each view of the batch.
template <class T, class Launch>
void sum_patches(const Queue& queue, const Job<T>& job, Index per_view, Launch&& launch) {
  constexpr Index kMostPatches = 1 << 18;
  const Index views = job.scan.views;
  const Index most = clamp<Index>(minimum(kMostPatches, queue.max_blocks) / per_view, 1, views);
  Change<T>* patches = queue.scratch<Change<T>>(most * per_view);
  for (Index first = 0; first < views; first += most) {
    const Batch batch{first, minimum(most, views - first)};
    launch(batch, patches);
    queue.launch(finish_gradient_kernel<T>, batch.count, job, batch, patches, per_view);
  }
}

}  // namespace tomo::cuda
