// Stands in for CUDA's header, so that a C++ compiler builds cuda/ unchanged and runs it on the
// CPU.
//
// It has only what cuda/ uses. A call that allocates, copies or synchronises does not compile.
#pragma once

#include <climits>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <functional>
#include <tuple>
#include <type_traits>

#define CUDART_VERSION 0
#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static  // blocks run one after another

struct dim3 {
  unsigned x, y, z;
  dim3(unsigned x = 1, unsigned y = 1, unsigned z = 1) : x(x), y(y), z(z) {}
};

extern dim3 threadIdx, blockIdx;

enum cudaError_t { cudaSuccess, cudaErrorInvalidConfiguration, cudaErrorInvalidDevice };
enum cudaDeviceAttr { cudaDevAttrMaxGridDimX };
using cudaStream_t = struct Stream*;

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  cudaStream_t stream;
};

const char* cudaGetErrorString(cudaError_t error);
cudaError_t cudaGetDeviceCount(int* count);
cudaError_t cudaSetDevice(int device);
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int device);
cudaError_t cudaMemsetAsync(void* data, int value, std::size_t bytes, cudaStream_t stream);

namespace emulation {

cudaError_t launch(const cudaLaunchConfig_t& config, const std::function<void()>& thread);

// Waits for the whole warp to reach the same line, and gives what each of its lanes brought.
const std::uint64_t* meet_warp(unsigned mask, std::uint64_t value, int line);

template <class T>
int floor_to_int(T x, int for_nan) {
  if (x != x) return for_nan;
  return x >= T(INT_MAX) ? INT_MAX : x <= T(INT_MIN) ? INT_MIN : int(std::floor(x));
}

}  // namespace emulation

template <class... Parameters, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               Arguments&&... arguments) {
  static_assert((std::is_trivially_copyable_v<Parameters> && ...));
  static_assert(sizeof(std::tuple<Parameters...>) <= 4096);
  return emulation::launch(*config, [&] { kernel(arguments...); });
}

void __syncthreads(int line = __builtin_LINE());
bool __any_sync(unsigned mask, bool predicate, int line = __builtin_LINE());

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int distance, int line = __builtin_LINE()) {
  std::uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  std::memcpy(&value, emulation::meet_warp(mask, bits, line) + (threadIdx.x % 32 ^ distance),
              sizeof value);
  return value;
}

// A thread runs until it waits, so these cannot be interrupted.
template <class T>
void atomicAdd(T* address, T value) {
  *address += value;
}

inline void atomicMax(int* address, int value) { *address = value > *address ? value : *address; }

template <class T>
T __ldg(const T* address) {
  return *address;
}

inline int __float2int_rd(float x) { return emulation::floor_to_int(x, 0); }
inline int __double2int_rd(double x) { return emulation::floor_to_int(x, INT_MIN); }

using std::ilogb;
using std::isfinite;
using std::llrint;
using std::rint;
using std::scalbn;
