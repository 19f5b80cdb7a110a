// The entry points of the CPU kernels: kernels.cpp and deformed.cpp, compiled for each instruction
// set and type.
#pragma once

#include "common/call.h"
#include "cpu/team.h"

#define TM_DECLARE_KERNELS(isa)                    \
  namespace tomo::cpu::isa {                       \
  template <class T>                               \
  void run(Team& team, const Call& call);          \
  template <class T>                               \
  void run_deformed(Team& team, const Call& call); \
  }

TM_DECLARE_KERNELS(portable)
TM_DECLARE_KERNELS(avx2)
TM_DECLARE_KERNELS(avx512)

#undef TM_DECLARE_KERNELS
