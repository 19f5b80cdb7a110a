// The operations that the models need of a number.
//
// Models are templated on a number type V: float or double on a GPU, where a thread holds one ray
// or voxel, and cpu::Lanes on a CPU, which overloads everything below. T is V's scalar type.
//
// GCC writes a const struct of lanes to the stack if a call fills it, so hot loops leave out const.
#pragma once

#include <cmath>
#include <cstdint>

// TM_FN marks a function for host and device, and TM_INLINE a lambda. A call that is not inlined
// would pass its lanes through memory. TM_COLD marks a long function that runs once for a view, and
// that is not worth compiling again for each of its callers. TM_FALLBACK asks for a quick build.
#ifdef __CUDACC__
#define TM_INLINE
#define TM_FN __host__ __device__ __forceinline__
#define TM_NOINLINE __noinline__
#define TM_COLD TM_FN
#else
#if defined(__OPTIMIZE__) && !defined(TM_FALLBACK)
#define TM_INLINE __attribute__((always_inline))
#else
#define TM_INLINE
#endif
#define TM_FN inline TM_INLINE
#define TM_NOINLINE __attribute__((noinline))
#define TM_COLD static inline TM_NOINLINE
#endif

#if defined(__CUDA_ARCH__)
#define TM_UNROLL _Pragma("unroll")
#elif defined(__CUDACC__)
#define TM_UNROLL
#else
#define TM_UNROLL _Pragma("GCC unroll 8")
#endif

namespace tomo {

using std::abs;
using std::floor;
using std::sqrt;
using Index = std::int64_t;

// How many pieces of `size` it takes to cover `total`.
TM_FN Index parts(Index total, Index size) { return (total + size - 1) / size; }

template <class V>
TM_FN V select(bool condition, V a, V b) {
  return condition ? a : b;
}

// Both return b if a is NaN, so that clamp() turns any input into a safe index.
template <class V>
TM_FN V minimum(V a, V b) {
  return a < b ? a : b;
}

template <class V>
TM_FN V maximum(V a, V b) {
  return a > b ? a : b;
}

template <class V>
TM_FN V clamp(V x, V low, V high) {
  return minimum(maximum(x, low), high);
}

// x - floor(x), which a processor may have an instruction for.
template <class V>
TM_FN V fraction(V x) {
  return x - floor(x);
}

// Whether a condition holds in any lane.
TM_FN bool any(bool condition) { return condition; }

// The largest value in any lane.
TM_FN float largest(float x) { return x; }
TM_FN double largest(double x) { return x; }

// Two neighbouring samples of a volume or an image.
template <class V>
struct Pair {
  V low, high;
};

template <class V>
TM_FN Pair<V> operator-(const Pair<V>& p, const Pair<V>& q) {
  return {p.low - q.low, p.high - q.high};
}

// Two such pairs, from neighbouring rows.
template <class V>
struct Quad {
  Pair<V> near, far;
};

}  // namespace tomo
