// Where a call's work goes: a stream of torch's, with scratch memory from torch's allocator.
// Nothing in this directory allocates, copies to the host or waits for the device.
#pragma once

#include <cuda_runtime.h>

#include <functional>
#include <stdexcept>
#include <string>

#include "common/call.h"

namespace tomo::cuda {

// Every block is one-dimensional and has this size, so every warp is full.
constexpr int kThreads = 256, kLanes = 32, kWarps = kThreads / kLanes;

struct Error : std::runtime_error {
  using std::runtime_error::runtime_error;
};

inline void check(cudaError_t status) {
  if (status != cudaSuccess) throw Error(cudaGetErrorString(status));
}

struct Queue {
  cudaStream_t stream;
  Index max_blocks;  // of one launch
  bool deterministic;

  // Gives the address of so many bytes, which the work queued by this call may use.
  std::function<std::uintptr_t(Index)> allocate;

  template <class T>
  T* scratch(Index count) const {
    return count == 0 ? nullptr : reinterpret_cast<T*>(allocate(count * Index(sizeof(T))));
  }

  template <class T>
  T* zeros(Index count) const {
    T* data = scratch<T>(count);
    check(cudaMemsetAsync(data, 0, count * sizeof(T), stream));
    return data;
  }

  // Runs any number of blocks. Grids are one-dimensional, since y and z end at 65,535, and are
  // split where x ends too: a kernel's first parameter is the number of its first block.
  template <class... Parameters, class... Arguments>
  void launch(void (*kernel)(Index, Parameters...), Index blocks,
              const Arguments&... arguments) const {
    cudaLaunchConfig_t config{};
    config.blockDim = dim3(kThreads);
    config.stream = stream;
    for (Index first = 0; first < blocks; first += max_blocks) {
      config.gridDim = dim3(unsigned(minimum(blocks - first, max_blocks)));
      check(cudaLaunchKernelEx(&config, kernel, first, arguments...));
    }
  }
};

// Defined in kernels.cu and deformed.cu, which are compiled for float and for double.
template <class T>
void run(const Queue& queue, const Call& call);
template <class T>
void run_deformed(const Queue& queue, const Call& call);

}  // namespace tomo::cuda
