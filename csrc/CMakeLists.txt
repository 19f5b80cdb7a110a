include(kernels.cmake)

pybind11_add_module(_cpu NO_EXTRAS cpu/module.cpp)
target_link_libraries(_cpu PRIVATE kernels)
# The bindings take twice as long to compile at -O3, and run no quicker.
target_compile_options(_cpu PRIVATE $<$<CONFIG:Release>:-O1>)
install(TARGETS _cpu DESTINATION tomomotion)
