# Looks for a CUDA compiler, chooses the architectures, and adds this directory if there is one.

include(CheckLanguage)

# The toolkit's installer does not put nvcc on the PATH.
if(NOT CMAKE_CUDA_COMPILER AND NOT DEFINED ENV{CUDACXX})
  find_program(TOMOMOTION_NVCC nvcc PATHS ENV CUDA_HOME ENV CUDA_PATH /usr/local/cuda /opt/cuda
               PATH_SUFFIXES bin)
  if(TOMOMOTION_NVCC)
    set(ENV{CUDACXX} "${TOMOMOTION_NVCC}")
  endif()
endif()

set(chosen_architectures "${CMAKE_CUDA_ARCHITECTURES}")
if(NOT chosen_architectures)
  set(chosen_architectures "$ENV{CUDAARCHS}")
endif()

set(obstacle "")
check_language(CUDA)
if(CMAKE_CUDA_COMPILER)
  enable_language(CUDA)
  if(NOT CMAKE_CUDA_COMPILER_ID STREQUAL "NVIDIA" OR CMAKE_CUDA_COMPILER_VERSION VERSION_LESS 12)
    set(obstacle "${CMAKE_CUDA_COMPILER} is not nvcc 12 or later")
  endif()
else()
  unset(CMAKE_CUDA_COMPILER CACHE)
  set(obstacle "no nvcc was found that works with this C++ compiler")
endif()

if(obstacle)
  set(advice "Set CUDACXX to the path of nvcc 12 or 13, and CUDAHOSTCXX to a compiler it supports.")
  if(TOMOMOTION_CUDA STREQUAL "ON")
    message(FATAL_ERROR "TOMOMOTION_CUDA is ON, but ${obstacle}. ${advice}")
  endif()
  message(STATUS "Building without the CUDA kernels, since ${obstacle}. ${advice}")
  return()
endif()

if(chosen_architectures)
  set(architectures ${chosen_architectures})
else()
  # The cards of this machine, or else the oldest that CUDA 13 supports. Without a suffix, CMake
  # adds PTX, from which the driver compiles for later cards.
  string(REGEX MATCHALL "[0-9]+-real" architectures "${CMAKE_CUDA_ARCHITECTURES_NATIVE}")
  list(TRANSFORM architectures REPLACE "-real" "")
  execute_process(COMMAND "${CMAKE_CUDA_COMPILER}" --list-gpu-arch OUTPUT_VARIABLE supported)
  string(REGEX MATCHALL "[0-9]+" supported "${supported}")
  list(JOIN supported "|" supported)
  list(FILTER architectures INCLUDE REGEX "^(${supported})$")
  list(FILTER architectures EXCLUDE REGEX "^5.$")  # no atomics on doubles
  if(NOT architectures)
    set(architectures 75-virtual 80-real)
  endif()
endif()
# A second configuration would otherwise take nvcc's default, now cached, for the user's choice.
set(CMAKE_CUDA_ARCHITECTURES "${architectures}" CACHE STRING "CUDA architectures" FORCE)
message(STATUS "Building the CUDA kernels for ${architectures}")

add_subdirectory(cuda)
