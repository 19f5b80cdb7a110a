// Reads or adds two neighbouring values for each lane, in a zero-padded array.
#pragma once

#include "cpu/lanes.h"

namespace tomo::cpu::TM_ISA {

// Where a plane's cells lie in memory. Positions are clamped, so whatever they are, reads stay in
// the array; its padding makes those that were clamped zero.
template <class T>
struct Window {
  using V = Lanes<T>;
  T low_a, high_a, low_b, high_b;
  int pitch, shift;

  TM_FN typename V::Ints offsets(const V& a, const V& b) const {
    return clamp(a, V(low_a), V(high_a)).truncated() * pitch +
           clamp(b, V(low_b), V(high_b)).truncated() + shift;
  }
};

// Stops the compiler from picking lanes out of a register, which is slower than reloading them.
template <class Array>
TM_FN void keep_in_memory(Array& array) {
  asm("" : "+m"(array));
}

template <class T, class V = Lanes<T>>
TM_FN Pair<V> gather_pairs(const T* base, const typename V::Ints& offsets) {
#if defined(__AVX512F__) && !defined(TM_NO_GATHER)
  if constexpr (sizeof(T) == 4) {
    const auto first = __builtin_shufflevector(offsets, offsets, 0, 1, 2, 3, 4, 5, 6, 7);
    const auto second = __builtin_shufflevector(offsets, offsets, 8, 9, 10, 11, 12, 13, 14, 15);
    const auto p = typename V::Raw(_mm512_i32gather_pd(__m256i(first), base, 4));
    const auto q = typename V::Raw(_mm512_i32gather_pd(__m256i(second), base, 4));
    return {V::wrap(__builtin_shufflevector(p, q, 0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26,
                                            28, 30)),
            V::wrap(__builtin_shufflevector(p, q, 1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27,
                                            29, 31))};
  }
#endif
  // Plain 64-bit loads: AVX2's gather instruction is slower on most processors.
  const auto at = [&](int lane) TM_INLINE { return load_as<double>(base + offsets[lane]); };
  using Raw = typename V::Raw;
  if constexpr (sizeof(T) == 4 && V::size == 8) {
    const auto p = Raw(Vector<double, 4>{at(0), at(1), at(4), at(5)});
    const auto q = Raw(Vector<double, 4>{at(2), at(3), at(6), at(7)});
    return {V::wrap(__builtin_shufflevector(p, q, 0, 2, 8, 10, 4, 6, 12, 14)),
            V::wrap(__builtin_shufflevector(p, q, 1, 3, 9, 11, 5, 7, 13, 15))};
  } else if constexpr (sizeof(T) == 4 && V::size == 4) {
    const auto p = Raw(Vector<double, 2>{at(0), at(1)}), q = Raw(Vector<double, 2>{at(2), at(3)});
    return {V::wrap(__builtin_shufflevector(p, q, 0, 2, 4, 6)),
            V::wrap(__builtin_shufflevector(p, q, 1, 3, 5, 7))};
  } else {
    Pair<V> pair{};
    for (int lane = 0; lane < V::size; ++lane) {
      pair.low.raw[lane] = base[offsets[lane]];
      pair.high.raw[lane] = base[offsets[lane] + 1];
    }
    return pair;
  }
}

template <int half, class Raw, int... i>
TM_FN Raw interleave(const Raw& a, const Raw& b, std::integer_sequence<int, i...>) {
  constexpr int size = sizeof...(i);
  return __builtin_shufflevector(a, b, (half * size / 2 + i / 2 + i % 2 * size)...);
}

// Writes low[0], high[0], low[1], high[1], ...
template <class T>
TM_FN void store_pairs(T* to, const Pair<Lanes<T>>& pair) {
  constexpr auto lanes = std::make_integer_sequence<int, Lanes<T>::size>{};
  store_to(to, interleave<0>(pair.low.raw, pair.high.raw, lanes));
  store_to(to + Lanes<T>::size, interleave<1>(pair.low.raw, pair.high.raw, lanes));
}

template <class T>
TM_FN void add_pair(T* to, const T* from) {
  store_to(to, load_as<Vector<T, 2>>(to) + load_as<Vector<T, 2>>(from));
}

}  // namespace tomo::cpu::TM_ISA
