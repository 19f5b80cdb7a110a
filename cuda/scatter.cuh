// Two ways for many threads to add to one array, which is a stack of equal layers.
//
// For each layer that it writes, a thread gets a state from `open(layer)`, passes it to
// `add(state, offset, value)`, and hands it to `close(layer, state)` together with its whole warp.
#pragma once

#include "arrays.cuh"

namespace tomo::cuda {

// Floating-point atomics: fast, but the rounding depends on the order in which threads arrive.
template <class T>
struct FloatingSums {
  T* result;

  TM_DEVICE int open(Index) const { return 0; }
  TM_DEVICE void add(int&, Offset offset, T value) const { atomicAdd(result + offset, value); }
  TM_DEVICE void close(Index, int) const {}
};

// Integer atomics, whose sum is the same in any order. The kernel runs twice: first to find the
// exponent of each layer's largest term, then to add the terms in units that follow from it.
template <class T>
struct FixedSums {
  using Word = unsigned long long;
  static constexpr int kWords = sizeof(T) / 4;  // a double needs a second, finer word
  static constexpr int kBias = 2048;            // makes every exponent positive

  T* result;
  int* exponents;  // (layers,)
  Word* words;     // (layers, size, kWords), and null in the first run
  int bits;        // of one term, such that no sum overflows

  TM_DEVICE int open(Index layer) const { return words ? exponents[layer] : 0; }

  TM_DEVICE void add(int& exponent, Offset offset, T value) const {
    exponent =
        take(result + offset, words ? words + offset * kWords : nullptr, bits, exponent, value);
  }

  TM_DEVICE void close(Index layer, int exponent) const {
    if (words) return;
    const int largest = -warp_minimum(-exponent);
    if (threadIdx.x % kLanes == 0 && largest > 0) atomicMax(exponents + layer, largest);
  }

  TM_DEVICE T total(Index layer, Offset offset) const {
    const Word* sum = words + offset * kWords;
    double units = double(static_cast<long long>(sum[0]));
    if constexpr (kWords == 2) units += scalbn(double(static_cast<long long>(sum[1])), -bits);
    return T(scalbn(units, -shift(bits, exponents[layer])));
  }

 private:
  static TM_DEVICE int shift(int bits, int exponent) { return bits - 1 - (exponent - kBias); }

  // Out of line, since a kernel adds in up to a hundred places.
  static __device__ TM_NOINLINE int take(T* element, Word* sum, int bits, int exponent, T value) {
    if (!isfinite(value)) {
      atomicAdd(element, value);  // infinities and NaN give the same in any order, and if repeated
      return exponent;
    }
    if (!sum) return maximum(exponent, ilogb(value) + kBias);
    const T units = scalbn(value, shift(bits, exponent)), whole = rint(units);
    atomicAdd(sum, Word(llrint(whole)));
    if constexpr (kWords == 2) atomicAdd(sum + 1, Word(llrint(scalbn(units - whole, bits))));
    return exponent;
  }
};

// A thread an element.
template <class T>
TM_KERNEL void finish_sums_kernel(Index first_block, FixedSums<T> sums, Index layers, Index size) {
  const Index offset = (first_block + blockIdx.x) * kThreads + threadIdx.x;
  if (offset < layers * size) sums.result[offset] += sums.total(offset / size, offset);
}

// Calls launch(sums), which may add at most `terms` values, none of them zero, to any one element.
template <class T, class Launch>
void scatter(const Queue& queue, T* result, Index layers, Index size, Index terms,
             Launch&& launch) {
  if (!queue.deterministic) return launch(FloatingSums<T>{result});
  using Sums = FixedSums<T>;
  int bits = 62;
  for (Index room = 1; room < terms; room *= 2) --bits;
  auto* words = queue.zeros<typename Sums::Word>(layers * size * Sums::kWords);
  Sums sums{result, queue.zeros<int>(layers), nullptr, bits};
  launch(sums);
  sums.words = words;
  launch(sums);
  queue.launch(finish_sums_kernel<T>, parts(layers * size, kThreads), sums, layers, size);
}

}  // namespace tomo::cuda
