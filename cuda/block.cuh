// What the threads of a warp or a block do together. All of them must make each of these calls, so
// kernels mask their idle threads instead of letting them return.
#pragma once

#include "queue.h"

#define TM_DEVICE __device__ __forceinline__

// A kernel of which so many blocks must fit on a multiprocessor. Without that bound,
// ptxas spills a few registers to reach a round number of them. Internal linkage lets
// AddressSanitizer guard the shared memory in the emulation.
#define TM_BOUNDED_KERNEL(...) static __global__ __launch_bounds__(kThreads, (__VA_ARGS__))
#define TM_KERNEL TM_BOUNDED_KERNEL(sizeof(T) == 4 ? 2 : 1)

namespace tomo::cuda {

constexpr unsigned kAllLanes = 0xffffffff;

// The sum over each group of `lanes` neighbouring lanes, a power of two. Its order is fixed.
template <class T>
TM_DEVICE T lane_sum(T value, int lanes) {
  for (int distance = lanes / 2; distance > 0; distance /= 2)
    value += __shfl_xor_sync(kAllLanes, value, distance);
  return value;
}

TM_DEVICE int warp_minimum(int value) {
  for (int distance = kLanes / 2; distance > 0; distance /= 2)
    value = minimum(value, __shfl_xor_sync(kAllLanes, value, distance));
  return value;
}

// The sum over the block, in thread 0. Its order is fixed. A kernel may call this once.
template <template <class> class Moments, class T>
static TM_DEVICE Moments<T> block_sum(const Moments<T>& moments) {
  __shared__ Moments<T> of_warp[kWarps];
  Moments<T> total = moments.map([](T entry) { return lane_sum(entry, kLanes); });
  if (threadIdx.x % kLanes == 0) of_warp[threadIdx.x / kLanes] = total;
  __syncthreads();
  if (threadIdx.x == 0) {
#pragma unroll 1
    for (int warp = 1; warp < kWarps; ++warp) total = total + of_warp[warp];
  }
  return total;
}

// Copies to shared memory, a word a thread. A barrier must follow.
template <class Item>
TM_DEVICE void stage(Item* to, const Item* from, int count = 1) {
  static_assert(alignof(Item) % sizeof(unsigned) == 0);
  const int words = count * int(sizeof(Item) / sizeof(unsigned));
#pragma unroll 1
  for (int word = threadIdx.x; word < words; word += kThreads)
    reinterpret_cast<unsigned*>(to)[word] = reinterpret_cast<const unsigned*>(from)[word];
}

}  // namespace tomo::cuda
