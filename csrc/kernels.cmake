# The CPU kernels without Python: the static library `kernels`, for the module and the native tests.

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang"
   OR (CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 11))
  message(FATAL_ERROR "The CPU kernels need GCC 11 or later, or Clang. Set CXX to one of them. "
                      "In Visual Studio's installer, add the 'C++ Clang tools for Windows'.")
elseif(WIN32 AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  message(FATAL_ERROR "On Windows, GCC does not align the stack for AVX. Set CXX to clang-cl.")
endif()

set(csrc ${CMAKE_CURRENT_LIST_DIR})
set(kernel_sources cpu/kernels.cpp cpu/deformed.cpp)  # for each instruction set and number type
list(TRANSFORM kernel_sources PREPEND ${csrc}/)

include(${csrc}/instruction_sets.cmake)
find_package(Threads REQUIRED)

add_library(kernels STATIC ${csrc}/cpu/instruction_sets.cpp ${csrc}/cpu/pool.cpp
                           ${csrc}/cpu/team.cpp)
target_include_directories(kernels PUBLIC ${csrc})
target_link_libraries(kernels PUBLIC Threads::Threads)

set(TOMOMOTION_OPTIMISATION -O2 CACHE STRING "The -O flag of the CPU kernels, in any build type")

function(add_kernels isa real)
  if(NOT isa IN_LIST isas)
    return()
  endif()
  set(target ${isa}_${real})
  set(flags ${ARGN} -ffp-contract=fast -fno-math-errno -Wno-psabi)
  if(isa STREQUAL fallback)
    list(APPEND flags ${fallback_${real}})
  else()
    list(APPEND flags ${TOMOMOTION_OPTIMISATION})
  endif()
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # Lets GCC keep structs of several vectors in registers.
    list(APPEND flags --param=sra-max-scalarization-size-Ospeed=8192)
  elseif(CMAKE_CXX_COMPILER_FRONTEND_VARIANT STREQUAL "MSVC")
    list(TRANSFORM flags PREPEND /clang:)
    list(APPEND flags /Ob2)  # which a debug build turns off: see cpu/buffer.h
  endif()
  add_library(${target} OBJECT ${kernel_sources})
  target_include_directories(${target} PRIVATE ${csrc})
  target_compile_definitions(${target} PRIVATE TM_ISA=${isa} TM_REAL=${real})
  target_compile_options(${target} PRIVATE ${flags})
  target_compile_definitions(kernels PRIVATE TM_HAS_${isa})
  target_sources(kernels PRIVATE $<TARGET_OBJECTS:${target}>)
endfunction()

add_kernels(portable float)
add_kernels(portable double)
add_kernels(avx2 float -mavx2 -mfma)
add_kernels(avx2 double -mavx2 -mfma)
add_kernels(avx512 float -mavx512f -mavx512vl -mavx512dq -mfma)
