# Looks for a CUDA compiler, chooses the architectures, and adds this directory if there is one.

include(CheckLanguage)

set(chosen_architectures "${CMAKE_CUDA_ARCHITECTURES}")
if(NOT chosen_architectures)
  set(chosen_architectures "$ENV{CUDAARCHS}")
endif()
string(REPLACE "." "" chosen_architectures "${chosen_architectures}")  # as torch writes them: 8.0
string(REGEX MATCHALL "[^;, ]+" chosen_architectures "${chosen_architectures}")
# With one that nvcc lacks, CMake would conclude that there is no working nvcc.
unset(ENV{CUDAARCHS})
unset(CMAKE_CUDA_ARCHITECTURES CACHE)

# Whoever says how to build the kernels wants them.
set(wanted FALSE)
if(TOMOMOTION_CUDA STREQUAL "ON" OR chosen_architectures OR CMAKE_CUDA_COMPILER
   OR NOT "$ENV{CUDACXX}$ENV{CUDAHOSTCXX}" STREQUAL "")
  set(wanted TRUE)
endif()

# The toolkit's installer does not put nvcc on the PATH.
if(NOT CMAKE_CUDA_COMPILER AND NOT DEFINED ENV{CUDACXX})
  find_program(TOMOMOTION_NVCC nvcc PATHS ENV CUDA_HOME ENV CUDA_PATH /usr/local/cuda /opt/cuda
               PATH_SUFFIXES bin)
  if(TOMOMOTION_NVCC)
    set(ENV{CUDACXX} "${TOMOMOTION_NVCC}")
  endif()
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
  if(wanted)
    message(FATAL_ERROR "The CUDA kernels were asked for, but ${obstacle}. ${advice} "
                        "To build without them, set TOMOMOTION_CUDA=OFF.")
  endif()
  message(STATUS "Building without the CUDA kernels, since ${obstacle}. ${advice}")
  return()
endif()

execute_process(COMMAND "${CMAKE_CUDA_COMPILER}" --list-gpu-arch OUTPUT_VARIABLE supported)
string(REGEX MATCHALL "[0-9]+" supported "${supported}")
list(FILTER supported EXCLUDE REGEX "^5.$")  # no atomics on doubles
list(JOIN supported ", " listed)
list(JOIN supported "|" supported)

set(default_architectures 75-virtual 80-real)
if(chosen_architectures)
  set(architectures ${chosen_architectures})
  list(FILTER chosen_architectures EXCLUDE REGEX
       "^((${supported})[af]?(-real|-virtual)?|native|all|all-major)$")
  if(NOT chosen_architectures STREQUAL "")
    message(FATAL_ERROR "CUDAARCHS names ${chosen_architectures}, but this nvcc can build the "
                        "kernels only for ${listed}. Cards before 7.5 need nvcc 12.")
  endif()
else()
  # The cards of this machine, or else the oldest that CUDA 13 supports. Without a suffix, CMake
  # adds PTX, from which the driver compiles for later cards.
  string(REGEX MATCHALL "[0-9]+-real" architectures "${CMAKE_CUDA_ARCHITECTURES_NATIVE}")
  list(TRANSFORM architectures REPLACE "-real" "")
  list(FILTER architectures INCLUDE REGEX "^(${supported})$")
  if(NOT architectures)
    set(architectures ${default_architectures})
  endif()
endif()
# A second configuration would otherwise take nvcc's default, now cached, for the user's choice.
set(CMAKE_CUDA_ARCHITECTURES "${architectures}" CACHE STRING "CUDA architectures" FORCE)
message(STATUS "Building the CUDA kernels for ${architectures}")

add_subdirectory(cuda)
