// Reads and adds to the nodes of a lattice, whose four numbers lie together.
#pragma once

#include "cpu/pairs.h"
#include "models/lattice.h"

namespace tomo::cpu::TM_ISA {

// Each group of four lanes takes the value of its lane `n`.
template <int n, class V, int... i>
TM_FN V repeated(const V& v, std::integer_sequence<int, i...>) {
  return V::wrap(shuffle<(i / 4 * 4 + n)...>(v.raw, v.raw));
}

// formula(read, weights...) for each of four neighbouring values, where read(n) is the one at
// base + n + stride * offset. Floats are mixed as they were loaded, so only the result is
// transposed.
template <int stride, class T, class Formula, class... Weight>
TM_FN Four<T> mix_fours(const Offsets<T>& offsets, const T* base, Formula&& formula,
                        const Weight&... weights) {
  using V = Lanes<T>;
  Four<T> mixed;
  unrolled<4>([&](auto vector) TM_INLINE {
    if constexpr (sizeof(T) == 4) {
      std::size_t at[V::size / 4];
      unrolled<V::size / 4>([&](auto slot) TM_INLINE { at[slot] = offsets[vector + 4 * slot]; });
      const auto read = [&](Index n) TM_INLINE {
        const T* from = opaque(base + n);
        V fours;
        unrolled<V::size / 4>(
            [&](auto slot) TM_INLINE { insert_four<slot()>(fours.raw, from + stride * at[slot]); });
        return fours;
      };
      constexpr auto lanes = std::make_integer_sequence<int, V::size>{};
      mixed[vector] = formula(read, repeated<vector()>(weights, lanes)...);
    } else {
      const auto read = [&](Index n) TM_INLINE {
        V values;
        for (int i = 0; i < V::size; ++i)
          values.raw[i] = base[n + vector + stride * Index(offsets.of[i])];
        return values;
      };
      mixed[vector] = formula(read, weights...);
    }
  });
  if constexpr (sizeof(T) == 4) mixed = transposed(mixed);
  return mixed;
}

// The transpose: formula(add, amount, weights...) for each of the four, where add(n, part) adds.
template <int stride, class T, class Formula, class... Weight>
TM_FN void share_fours(const Offsets<T>& offsets, T* base, Formula&& formula, Four<T> amounts,
                       const Weight&... weights) {
  using V = Lanes<T>;
  if constexpr (sizeof(T) == 4) amounts = transposed(amounts);
  unrolled<4>([&](auto vector) TM_INLINE {
    if constexpr (sizeof(T) == 4) {
      T* at[V::size / 4];
      unrolled<V::size / 4>([&](auto slot) TM_INLINE {
        at[slot] = base + stride * std::size_t(offsets[vector + 4 * slot]);
      });
      const auto add = [&](Index n, const V& part) TM_INLINE {
        const T* fours = reinterpret_cast<const T*>(&part);
        unrolled<V::size / 4>([&](auto slot)
                                  TM_INLINE { add_run<4>(at[slot] + n, fours + 4 * slot); });
      };
      constexpr auto lanes = std::make_integer_sequence<int, V::size>{};
      formula(add, amounts[vector], repeated<vector()>(weights, lanes)...);
    } else {
      const auto add = [&](Index n, const V& part) TM_INLINE {
        for (int i = 0; i < V::size; ++i)
          base[n + vector + stride * Index(offsets.of[i])] += part.raw[i];
      };
      formula(add, amounts[vector], weights...);
    }
  });
}

// One view's lattice: see lattice.h.
template <class T>
struct Nodes {
  using V = Lanes<T>;
  static constexpr int kAhead = 16;
  T* data;

  struct Corner {
    T* data;
    Offsets<T> offsets;  // doubled, since an address can scale an offset by 8 bytes at most

    TM_FN Node<V> read(int offset) const {
      auto [four] = gather_fours<2>(offsets, data + 4 * offset);
      return {{four[0], four[1], four[2]}, four[3]};
    }
    TM_FN void advance(int offset) { data += 4 * offset; }
    template <class Formula, class... Weight>
    TM_FN Node<V> mix(Formula&& formula, const Weight&... weights) const {
      const auto of_numbers = [&](const auto& read, const auto&... w) TM_INLINE {
        return formula([&](int offset) TM_INLINE { return read(4 * Index(offset)); }, w...);
      };
      Four<T> four = mix_fours<2>(offsets, data, of_numbers, weights...);
      return {{four[0], four[1], four[2]}, four[3]};
    }
    template <class Formula, class... Weight>
    TM_FN void share(Formula&& formula, const Node<V>& n, const Weight&... weights) const {
      const auto of_numbers = [&](const auto& add, const auto&... given) TM_INLINE {
        formula([&](int offset, const V& part) TM_INLINE { add(4 * Index(offset), part); },
                given...);
      };
      share_fours<2>(offsets, data, of_numbers, {n.shift.z, n.shift.y, n.shift.x, n.growth},
                     weights...);
    }
  };

  TM_FN Corner at(const V& index) const { return {data, Offsets<T>(2 * index.truncated())}; }
  TM_FN void locate(Corner& corner, const V& index) const {
    corner.data = data, corner.offsets.set(2 * index.truncated());
  }
};

}  // namespace tomo::cpu::TM_ISA
