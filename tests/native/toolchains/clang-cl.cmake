# clang-cl, with its own options, dialect and ABI. MinGW's headers stand in for Microsoft's, which
# are not free, so this compiles but cannot link.
include(${CMAKE_CURRENT_LIST_DIR}/mingw.cmake)
set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)

list(APPEND headers /usr/x86_64-w64-mingw32/include)
list(JOIN headers " -imsvc " headers)
# In this dialect, every object would otherwise define the inline functions of math.h.
set(CMAKE_CXX_FLAGS_INIT
    "/clang:-fgnuc-version=12 -D__STRICT_ANSI__ -D__MINGW32__ -D__MINGW64__ -D_UCRT \
-D__CRT__NO_INLINE -imsvc ${headers}")
