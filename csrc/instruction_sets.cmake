# Sets `isas`, the instruction sets to build kernels for, and `fallback`, the one among them, if any,
# that is built in haste because this machine will not run it.

set(TOMOMOTION_ISAS native CACHE STRING "The CPU kernels: native, all, or a list such as avx2")
set(isas "${TOMOMOTION_ISAS}")
if(NOT "$ENV{TOMOMOTION_ISAS}" STREQUAL "")
  set(isas "$ENV{TOMOMOTION_ISAS}")
endif()
string(TOLOWER "${isas}" isas)
string(REGEX MATCHALL "[^;, ]+" isas "${isas}")

include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
  #ifndef __x86_64__
  #error
  #endif
  int main() {}" TOMOMOTION_X86)
set(known portable)
if(TOMOMOTION_X86)
  list(APPEND known avx2 avx512)
endif()

set(fallback "")
set(fallback_float -O1 -DTM_FALLBACK)
set(fallback_double -O0)

if(isas STREQUAL "native" AND TOMOMOTION_X86 AND NOT CMAKE_CROSSCOMPILING)
  include(CheckCXXSourceRuns)
  foreach(isa avx2 avx512)
    check_cxx_source_runs("
      #include \"${CMAKE_CURRENT_LIST_DIR}/cpu/processor.h\"
      int main() { return !tomo::cpu::has_${isa}(); }" TOMOMOTION_RUNS_${isa})
  endforeach()
  set(isas portable avx2)
  if(TOMOMOTION_RUNS_avx2)
    set(fallback portable)
  endif()
  if(TOMOMOTION_RUNS_avx512)
    list(APPEND isas avx512)
  endif()
elseif(isas MATCHES "^(native|all)$")
  set(isas ${known})
endif()

set(unknown ${isas})
list(REMOVE_ITEM unknown ${known})
if(NOT "${unknown}" STREQUAL "" OR "${isas}" STREQUAL "")
  list(JOIN known ", " known)
  message(FATAL_ERROR "TOMOMOTION_ISAS names '${unknown}'; set it to native, all, or any of: "
                      "${known}.")
endif()
if("avx512" IN_LIST isas AND NOT "avx2" IN_LIST isas)
  list(APPEND isas avx2)  # whose kernels serve float64
endif()
message(STATUS "Building the CPU kernels for ${isas}")
