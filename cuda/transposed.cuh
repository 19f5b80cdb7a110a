// A copy of the volume with y and x swapped.
//
// Rays that run along x read it as other rays read the volume: a warp's lanes then touch neighbours
// in memory, however oblique the rays are.
#pragma once

#include "arrays.cuh"

namespace tomo::cuda {

// The copy moves about as many bytes as four views' rays. Beyond that size, memory is worth more.
constexpr Index kLeastViewsToTranspose = 8, kMostBytesToTranspose = Index(1) << 29;

// A block is a square of one slice. It reads along x and writes along y.
template <class T>
TM_KERNEL void transpose_kernel(Index first_block, Volume<T> volume, T* copy) {
  __shared__ T square[kLanes][kLanes + 1];  // the spare column keeps lanes in different banks
  const Vec3<int> size = volume.size;
  const Index across = parts(size.x, kLanes), down = parts(size.y, kLanes);
  const Index block = first_block + blockIdx.x, slice = block / (down * across) * volume.stride.z;
  const int top = int(block / across % down) * kLanes, left = int(block % across) * kLanes;
  const int lane = threadIdx.x % kLanes;
  for (int y = threadIdx.x / kLanes; y < kLanes; y += kWarps)
    if (top + y < size.y && left + lane < size.x)
      square[y][lane] = volume.data[slice + (top + y) * size.x + left + lane];
  __syncthreads();
  for (int x = threadIdx.x / kLanes; x < kLanes; x += kWarps)
    if (top + lane < size.y && left + x < size.x)
      copy[slice + (left + x) * size.y + top + lane] = square[lane][x];
}

// The copy, or null where it would not pay.
template <class T>
const T* transposed_volume(const Queue& queue, const Job<T>& job) {
  const Vec3<Index> shape = job.scan.shape;
  const Index voxels = shape.z * shape.y * shape.x;
  if (job.scan.views < kLeastViewsToTranspose || voxels > kMostBytesToTranspose / Index(sizeof(T)))
    return nullptr;
  T* copy = queue.scratch<T>(voxels);
  queue.launch(transpose_kernel<T>, shape.z * parts(shape.y, kLanes) * parts(shape.x, kLanes),
               Volume<T>::of(job), copy);
  return copy;
}

}  // namespace tomo::cuda
