# The sources of cuda/, built against the cuda_runtime.h of this directory. Nothing is installed.

set(TOMOMOTION_SANITIZER address CACHE STRING "The emulated kernels' -fsanitize=, if any")
set(sources ${PROJECT_SOURCE_DIR}/cuda)
set(kernels ${sources}/kernels.cu ${sources}/deformed.cu)

include_directories(. ${PROJECT_SOURCE_DIR}/csrc)
add_compile_options(-fno-strict-aliasing -Wall -Wno-unknown-pragmas)

pybind11_add_module(emulated NO_EXTRAS ${sources}/module.cpp runtime.cpp)
set_target_properties(emulated PROPERTIES OUTPUT_NAME _cuda)
target_compile_definitions(emulated PRIVATE TM_ARCHITECTURES="emulated")
set_source_files_properties(${sources}/module.cpp PROPERTIES COMPILE_OPTIONS -O0)
set_source_files_properties(runtime.cpp PROPERTIES COMPILE_OPTIONS "-O2;-fcf-protection=none")
set_source_files_properties(${kernels} PROPERTIES LANGUAGE CXX)

foreach(real float double)
  add_library(emulated_${real} OBJECT ${kernels})
  target_compile_definitions(emulated_${real} PRIVATE TM_REAL=${real})
  target_compile_options(emulated_${real} PRIVATE -O1 -g1)
  if(TOMOMOTION_SANITIZER)
    target_compile_options(emulated_${real} PRIVATE -fsanitize=${TOMOMOTION_SANITIZER}
                                                    -fno-sanitize-address-use-after-scope)
    target_link_options(emulated PRIVATE -fsanitize=${TOMOMOTION_SANITIZER})
  endif()
  target_link_libraries(emulated PRIVATE emulated_${real})
endforeach()
