# Clang and LLD with MinGW's libraries, and Wine.
include(${CMAKE_CURRENT_LIST_DIR}/mingw.cmake)
set(CMAKE_CXX_COMPILER_TARGET x86_64-w64-mingw32)
set(CMAKE_CROSSCOMPILING_EMULATOR wine)

list(JOIN headers " -isystem " headers)
set(CMAKE_CXX_FLAGS_INIT "-nostdinc++ -isystem ${headers}")
set(CMAKE_EXE_LINKER_FLAGS_INIT "-fuse-ld=lld -static -L${mingw} -pthread")
