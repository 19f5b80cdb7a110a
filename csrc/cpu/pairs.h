// Reads or adds two neighbouring values for each lane, in a zero-padded array.
#pragma once

#include <array>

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

// The lanes' offsets, where scalar loads can fetch them.
template <class T>
struct Offsets {
  alignas(sizeof(typename Lanes<T>::Ints)) std::uint32_t of[Lanes<T>::size];

  Offsets() = default;
  TM_FN explicit Offsets(const typename Lanes<T>::Ints& offsets) { set(offsets); }

  TM_FN void set(const typename Lanes<T>::Ints& offsets) {
    *reinterpret_cast<typename Lanes<T>::Ints*>(of) = offsets;
    keep_in_memory(of);
  }

  // Volatile, or the compiler would load all sixteen at once and run out of registers.
  TM_FN std::uint32_t operator[](int lane) const {
    return static_cast<const volatile std::uint32_t&>(of[lane]);
  }
};

// In each group of four: two even (or odd) lanes of a, then of b.
template <int odd, class Raw, int... i>
TM_FN Raw unzip(const Raw& a, const Raw& b, std::integer_sequence<int, i...>) {
  constexpr int size = sizeof...(i);
  return __builtin_shufflevector(a, b, (i / 4 * 4 + i % 2 * 2 + odd + i / 2 % 2 * size)...);
}

// Puts the two floats at `from` into 64-bit slot `slot` of `to`. Slot 0 must come first.
template <int slot, class Raw>
TM_FN void insert_pair(Raw& to, const float* from) {
  using Slots = Vector<double, sizeof(Raw) / 8>;
  if constexpr (slot == 0) {
    to = Raw(Slots{load_as<double>(from)});
  } else {
#if defined(__AVX512F__)
    const auto& pair = *reinterpret_cast<const float (*)[2]>(from);
    asm("vbroadcastsd %1, %0%{%2%}" : "+v"(to) : "m"(pair), "Yk"(__mmask8(1 << slot)));
#elif defined(__AVX2__)
    to = Raw(_mm256_blend_pd(Slots(to), _mm256_set1_pd(load_as<double>(from)), 1 << slot));
#else
    to = Raw(Slots{Slots(to)[0], load_as<double>(from)});
#endif
  }
}

// Reads two values at near + offset and two at far + offset, with plain loads. The gather
// instructions are several times slower on AMD, and on Intel with the microcode against Downfall.
template <class T, int... lane>
TM_FN Quad<Lanes<T>> gather_quad(const T* near, const T* far, const Offsets<T>& offsets,
                                 std::integer_sequence<int, lane...> lanes) {
  using V = Lanes<T>;
  asm("" : "+r"(near), "+r"(far));  // so that a load needs no arithmetic
  typename V::Raw near0{}, near1{}, far0{}, far1{};
  const auto read = [&](auto index) TM_INLINE {
    constexpr int i = decltype(index)::value;
    const std::size_t offset = offsets[i];
    if constexpr (sizeof(T) == 4) {
      // Arranged so that unzip() stays within 128-bit lanes.
      insert_pair<i / 4 * 2 + i % 2>(i / 2 % 2 ? near1 : near0, near + offset);
      insert_pair<i / 4 * 2 + i % 2>(i / 2 % 2 ? far1 : far0, far + offset);
    } else {
      near0[i] = near[offset], near1[i] = near[offset + 1];
      far0[i] = far[offset], far1[i] = far[offset + 1];
    }
  };
  (read(std::integral_constant<int, lane>{}), ...);
  if constexpr (sizeof(T) == 4) {
    return {{V::wrap(unzip<0>(near0, near1, lanes)), V::wrap(unzip<1>(near0, near1, lanes))},
            {V::wrap(unzip<0>(far0, far1, lanes)), V::wrap(unzip<1>(far0, far1, lanes))}};
  } else {
    return {{V::wrap(near0), V::wrap(near1)}, {V::wrap(far0), V::wrap(far1)}};
  }
}

// In each group of four: a[2 half], b[2 half], a[2 half + 1], b[2 half + 1].
template <int half, class Raw, int... i>
TM_FN Raw zip(const Raw& a, const Raw& b, std::integer_sequence<int, i...>) {
  constexpr int size = sizeof...(i);
  return __builtin_shufflevector(a, b, (i / 4 * 4 + 2 * half + i / 2 % 2 + i % 2 * size)...);
}

// Reads the four values from base + stride * offset on, with half the loads of gather_quad().
template <int stride, class T>
TM_FN std::array<Lanes<T>, 4> gather_four(const T* base, const Offsets<T>& offsets) {
  using V = Lanes<T>;
  asm("" : "+r"(base));
  const auto at = [&](int lane) TM_INLINE { return base + stride * std::size_t(offsets[lane]); };
  if constexpr (sizeof(T) == 4) {
    const auto every_fourth = [&](int lane) TM_INLINE -> typename V::Raw {
#if defined(__AVX512F__)
      __m512 quads = _mm512_broadcast_f32x4(_mm_loadu_ps(at(lane)));
      quads = _mm512_insertf32x4(quads, _mm_loadu_ps(at(lane + 4)), 1);
      quads = _mm512_insertf32x4(quads, _mm_loadu_ps(at(lane + 8)), 2);
      return _mm512_insertf32x4(quads, _mm_loadu_ps(at(lane + 12)), 3);
#elif defined(__AVX2__)
      return _mm256_loadu2_m128(at(lane + 4), at(lane));
#else
      return load_as<typename V::Raw>(at(lane));
#endif
    };
    constexpr auto lanes = std::make_integer_sequence<int, V::size>{};
    const auto r0 = every_fourth(0), r1 = every_fourth(1), r2 = every_fourth(2),
               r3 = every_fourth(3);
    const auto low_even = zip<0>(r0, r2, lanes), low_odd = zip<0>(r1, r3, lanes);
    const auto high_even = zip<1>(r0, r2, lanes), high_odd = zip<1>(r1, r3, lanes);
    return {V::wrap(zip<0>(low_even, low_odd, lanes)), V::wrap(zip<1>(low_even, low_odd, lanes)),
            V::wrap(zip<0>(high_even, high_odd, lanes)),
            V::wrap(zip<1>(high_even, high_odd, lanes))};
  } else {
    std::array<V, 4> four{};
#pragma GCC unroll 8
    for (int lane = 0; lane < V::size; ++lane) {
      const T* from = at(lane);
      four[0].raw[lane] = from[0], four[1].raw[lane] = from[1];
      four[2].raw[lane] = from[2], four[3].raw[lane] = from[3];
    }
    return four;
  }
}

template <int half, class Raw, int... i>
TM_FN Raw interleave(const Raw& a, const Raw& b, std::integer_sequence<int, i...>) {
  constexpr int size = sizeof...(i);
  return __builtin_shufflevector(a, b, (half * size / 2 + i / 2 + i % 2 * size)...);
}

// Writes lane 0 of every vector, then lane 1, and so on. The count is a power of two.
template <class T, std::size_t count>
TM_FN void store_by_lane(T* to, std::array<Lanes<T>, count> vectors) {
  constexpr auto lanes = std::make_integer_sequence<int, Lanes<T>::size>{};
#pragma GCC unroll 4
  for (std::size_t round = 1; round < count; round *= 2) {
    const auto before = vectors;
#pragma GCC unroll 4
    for (std::size_t n = 0; n < count / 2; ++n) {
      vectors[2 * n].raw = interleave<0>(before[n].raw, before[n + count / 2].raw, lanes);
      vectors[2 * n + 1].raw = interleave<1>(before[n].raw, before[n + count / 2].raw, lanes);
    }
  }
#pragma GCC unroll 8
  for (std::size_t n = 0; n < count; ++n) store_to(to + n * Lanes<T>::size, vectors[n].raw);
}

template <class T>
TM_FN void store_pairs(T* to, const Pair<Lanes<T>>& pair) {
  store_by_lane(to, std::array<Lanes<T>, 2>{pair.low, pair.high});
}

template <int count, class T>
TM_FN void add_run(T* to, const Vector<T, count>& values) {
  store_to(to, load_as<Vector<T, count>>(to) + values);
}

}  // namespace tomo::cpu::TM_ISA
