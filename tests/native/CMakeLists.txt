# The tests of the CPU kernels that need no Python, and so can be cross-compiled. See .ci/native.
cmake_minimum_required(VERSION 3.24)
project(native_tests LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)

include(../../csrc/kernels.cmake)
enable_testing()

function(add_native_test name)
  add_executable(${name} ${name}.cpp)
  target_link_libraries(${name} PRIVATE kernels ${CMAKE_DL_LIBS})
  add_test(NAME ${name} COMMAND ${name} ${ARGN})
endfunction()

set(TOMOMOTION_RUNTIMES "" CACHE STRING "OpenMP libraries whose pools the tests are to share")
add_native_test(laws)
add_native_test(threads ${TOMOMOTION_RUNTIMES})
add_native_test(fuzz 10)
list(GET isas 0 oldest)
target_compile_definitions(fuzz PRIVATE TM_ISA=${oldest} TM_REAL=float)
