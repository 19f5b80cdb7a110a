# What the two Windows targets share: Debian's g++-mingw-w64-x86-64-posix, for its headers.
set(CMAKE_SYSTEM_NAME Windows)
set(CMAKE_SYSTEM_PROCESSOR AMD64)

# Debian keeps libstdc++ where Clang does not look, once for each model of threads.
execute_process(COMMAND x86_64-w64-mingw32-g++-posix -print-libgcc-file-name OUTPUT_VARIABLE mingw
                COMMAND_ERROR_IS_FATAL ANY)
cmake_path(GET mingw PARENT_PATH mingw)
set(headers ${mingw}/include/c++ ${mingw}/include/c++/x86_64-w64-mingw32)
