"""Finds the OpenMP runtime that torch has loaded, whose threads the CPU kernels share."""

import ctypes
import functools
import sys

from . import _torch


def address(function: str) -> int:
    """The address of one of the runtime's functions, or 0."""
    for library in _libraries():
        if hasattr(library, function):
            return ctypes.cast(library[function], ctypes.c_void_p).value or 0
    return 0


@functools.cache
def _libraries() -> list[ctypes.CDLL]:
    """Where torch's own calls end up. None of this loads a library that is not there already."""
    if sys.platform == "win32":
        find = ctypes.WinDLL("kernel32").GetModuleHandleW
        find.restype = ctypes.c_void_p
        handles = {name: find(name) for name in ("libiomp5md.dll", "libomp.dll")}
        return [ctypes.CDLL(name, handle=handle) for name, handle in handles.items() if handle]
    # A search of a library takes in those that it links. On Linux a preloaded runtime comes first.
    libraries = [ctypes.CDLL(None)] if sys.platform == "linux" else []
    if _torch.extension_path is not None:
        libraries.append(ctypes.CDLL(_torch.extension_path))
    return libraries
