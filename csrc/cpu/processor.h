// The instructions that an x86-64 processor has, and whose registers its operating system saves.
// __builtin_cpu_supports() would need a runtime library that clang-cl does not link.
#pragma once

#include <cpuid.h>

namespace tomo::cpu {

// Takes bits of the register XCR0, and of EBX in leaf 7 of CPUID. FMA is implied.
inline bool has_features(unsigned registers, unsigned features) {
  unsigned a, b, c, d;
  const unsigned basics = bit_OSXSAVE | bit_AVX | bit_FMA;
  if (!__get_cpuid(1, &a, &b, &c, &d) || (c & basics) != basics) return false;
  __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
  if ((a & registers) != registers) return false;
  return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & features) == features;
}

inline bool has_avx2() { return has_features(0x06, bit_AVX2); }

inline bool has_avx512() {
  return has_features(0xe6, bit_AVX2 | bit_AVX512F | bit_AVX512VL | bit_AVX512DQ);
}

}  // namespace tomo::cpu
