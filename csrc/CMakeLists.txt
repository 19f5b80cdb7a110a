if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang"
   OR (CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 11))
  message(FATAL_ERROR "The CPU kernels need GCC 11 or later, or Clang. Set CXX to one of them.")
endif()

set(TOMOMOTION_ISAS "portable;avx2;avx512" CACHE STRING "The instruction sets to build kernels for")
if(NOT CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(TOMOMOTION_ISAS portable)
endif()

pybind11_add_module(_cpu NO_EXTRAS cpu/module.cpp cpu/team.cpp)
target_include_directories(_cpu PRIVATE .)
target_compile_definitions(_cpu PRIVATE TM_ISA=portable)
install(TARGETS _cpu DESTINATION tomomotion)

# torch's macOS wheels bring an OpenMP runtime that a second one would clash with.
if(NOT APPLE)
  find_package(OpenMP COMPONENTS CXX)
endif()
if(OpenMP_FOUND)
  target_link_libraries(_cpu PRIVATE OpenMP::OpenMP_CXX)
else()
  find_package(Threads REQUIRED)
  target_link_libraries(_cpu PRIVATE Threads::Threads)
endif()

function(add_kernels isa real)
  if(NOT isa IN_LIST TOMOMOTION_ISAS)
    return()
  endif()
  add_library(${isa}_${real} OBJECT cpu/kernels.cpp)
  target_include_directories(${isa}_${real} PRIVATE .)
  target_compile_definitions(${isa}_${real} PRIVATE TM_ISA=${isa} TM_REAL=${real})
  target_compile_options(
    ${isa}_${real} PRIVATE ${ARGN} -ffp-contract=fast -fno-math-errno -Wno-psabi
                           $<$<CONFIG:Release>:-O2>
    # Lets GCC keep structs of several vectors in registers.
    $<$<CXX_COMPILER_ID:GNU>:--param=sra-max-scalarization-size-Ospeed=8192>)
  target_compile_definitions(_cpu PRIVATE TM_HAS_${isa})
  target_sources(_cpu PRIVATE $<TARGET_OBJECTS:${isa}_${real}>)
endfunction()

# Oldest first: of the inline functions that several of these share, the linker keeps the first.
add_kernels(portable float)
add_kernels(portable double)
add_kernels(avx2 float -mavx2 -mfma)
add_kernels(avx2 double -mavx2 -mfma)
add_kernels(avx512 float -mavx512f -mavx512vl -mavx512dq -mfma)
