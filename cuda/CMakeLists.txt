# toolkit.cmake has enabled CUDA and chosen the architectures.

set(CMAKE_CUDA_STANDARD 17)
set(CMAKE_CUDA_VISIBILITY_PRESET hidden)

# The runtime is linked statically and kept private. The module then loads without a driver or a
# toolkit, and beside a torch that was built for any version of CUDA.
set(CMAKE_CUDA_RUNTIME_LIBRARY Static)
pybind11_add_module(_cuda NO_EXTRAS module.cpp)
target_include_directories(_cuda PRIVATE ../csrc)
target_include_directories(_cuda SYSTEM PRIVATE ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
list(JOIN CMAKE_CUDA_ARCHITECTURES ", " listed)
target_compile_definitions(_cuda PRIVATE TM_ARCHITECTURES="${listed}")
if(NOT WIN32)  # where nothing is exported unasked
  target_link_options(_cuda PRIVATE LINKER:--exclude-libs,ALL)
endif()
target_compile_options(_cuda PRIVATE $<$<CONFIG:Release>:-O1>)
install(TARGETS _cuda DESTINATION tomomotion)

foreach(real float double)
  add_library(cuda_${real} OBJECT kernels.cu deformed.cu)
  target_include_directories(cuda_${real} PRIVATE ../csrc)
  target_compile_definitions(cuda_${real} PRIVATE TM_REAL=${real})
  # float32 quotients and roots are then good to 2 ulp and need no branch, which would keep a thread
  # from overlapping its reads. The host code only launches, so it is not worth optimising.
  target_compile_options(cuda_${real} PRIVATE --prec-div=false --prec-sqrt=false
                                              -Xcompiler=$<IF:$<BOOL:${WIN32}>,/Od,-O0>)
  if(CMAKE_CUDA_ARCHITECTURES STREQUAL default_architectures)
    # CMake would have nvcc make the PTX twice, which takes longer than the machine code.
    set_target_properties(cuda_${real} PROPERTIES CUDA_ARCHITECTURES OFF)
    target_compile_options(cuda_${real} PRIVATE
                           "--generate-code=arch=compute_75,code=[compute_75,sm_80]")
  endif()
  target_link_libraries(_cuda PRIVATE cuda_${real})
endforeach()
