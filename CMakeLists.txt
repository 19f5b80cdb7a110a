cmake_minimum_required(VERSION 3.24)
project(tomomotion LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

add_subdirectory(csrc)

set(TOMOMOTION_CUDA AUTO CACHE STRING "Build the CUDA kernels: AUTO (if nvcc is found), ON or OFF")
# The environment yields to an explicit -D.
if(TOMOMOTION_CUDA STREQUAL "AUTO" AND NOT "$ENV{TOMOMOTION_CUDA}" STREQUAL "")
  set(TOMOMOTION_CUDA "$ENV{TOMOMOTION_CUDA}")
endif()
string(TOUPPER "${TOMOMOTION_CUDA}" TOMOMOTION_CUDA)
if(NOT TOMOMOTION_CUDA MATCHES "^(AUTO|ON|OFF)$")
  message(FATAL_ERROR "TOMOMOTION_CUDA is '${TOMOMOTION_CUDA}'; set it to AUTO, ON or OFF.")
elseif(NOT TOMOMOTION_CUDA STREQUAL "OFF")
  include(cuda/toolkit.cmake)
endif()

option(TOMOMOTION_EMULATION "Also build the CUDA sources for the tests' emulated GPU" OFF)
if(TOMOMOTION_EMULATION)
  add_subdirectory(tests/gpu/emulation)
endif()
