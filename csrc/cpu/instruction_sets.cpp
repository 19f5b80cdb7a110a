#include "cpu/instruction_sets.h"

#include "cpu/kernels.h"

#ifdef __x86_64__
#include "cpu/processor.h"
#endif

namespace tomo::cpu {

const std::vector<InstructionSet>& instruction_sets() {
  static const auto found = [] {
    std::vector<InstructionSet> sets;
#ifdef TM_HAS_portable
    sets.push_back({"portable", portable::run<float>, portable::run<double>});
#endif
#ifdef TM_HAS_avx2
    if (has_avx2()) sets.push_back({"avx2", avx2::run<float>, avx2::run<double>});
#endif
#ifdef TM_HAS_avx512
    // Doubles gain too little from the wider registers to be worth their build time.
    if (has_avx512()) sets.push_back({"avx512", avx512::run<float>, avx2::run<double>});
#endif
    return sets;
  }();
  return found;
}

}  // namespace tomo::cpu
