// Bilinear reads of an array in which each value is followed by its rise to the one below it. One
// load then fetches all four numbers of a patch.
#pragma once

#include "cpu/pairs.h"
#include "models/bilinear.h"

namespace tomo::cpu::TM_ISA {

// Writes vectors of such an array. Shuffles are cheap only within 128 bits, so lane i must hold the
// value at position(i).
template <class T>
struct Rises {
  using V = Lanes<T>;
  static constexpr auto kLanes = std::make_integer_sequence<int, V::size>{};

  static constexpr int position(int lane) {
    return sizeof(T) == 4 ? lane / 4 * 2 + lane % 2 + lane / 2 % 2 * V::size / 2 : lane;
  }

  // Puts consecutive values into their lanes.
  static TM_FN V arranged(const V& values) { return arranged(values, kLanes); }

  static TM_FN void store(T* to, const V& values, const V& below) {
    const V rises = below - values;
    if constexpr (sizeof(T) == 4) {
      store_to(to, zip<0>(values.raw, rises.raw, kLanes));
      store_to(to + V::size, zip<1>(values.raw, rises.raw, kLanes));
    } else {
      store_by_lane(to, std::array<V, 2>{values, rises});
    }
  }

 private:
  template <int... i>
  static TM_FN V arranged(const V& values, std::integer_sequence<int, i...>) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    // GCC would pick an instruction that is half as fast on AMD.
    if constexpr (sizeof(T) == 4)
      return V::wrap(_mm256_castpd_ps(_mm256_permute4x64_pd(_mm256_castps_pd(values.raw), 0xD8)));
#endif
    return V::wrap(shuffle<position(i)...>(values.raw, values.raw));
  }
};

// Whether the cells of a window have offsets that T holds exactly.
template <class T>
bool has_exact_offsets(const Window<T>& window) {
  return (double(window.high_a) + 4) * window.pitch + window.high_b < 1 << 24;
}

// The places of a vector of positions. They are found well before they are read, so that the loads
// need not wait for their addresses.
template <class T>
struct Spots {
  using V = Lanes<T>;
  Offsets<T> offsets;
  V down, across;

  // Positions that are `inside` a window with exact offsets take a third of the instructions.
  template <bool inside>
  TM_FN void locate(const Window<T>& window, const V& a, const V& b) {
    const V row = floor(a), col = floor(b);
    down = a - row, across = b - col;
    if constexpr (inside) {
      offsets.set((row * T(window.pitch) + col).truncated() + window.shift);
    } else {
      offsets.set(window.offsets(row, col));
    }
  }

  TM_FN Patch<V> read(const T* data) const {
    auto [four] = gather_fours<2>(offsets, data);
    return {{four[0], four[2]}, {four[1], four[3]}, down, across};
  }
};

}  // namespace tomo::cpu::TM_ISA
