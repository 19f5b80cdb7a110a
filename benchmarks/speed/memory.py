"""The memory that this process uses on the host or on a GPU."""

import ctypes
import gc
import os
import re
import resource
import sys
from pathlib import Path

import psutil
import torch

_CLEAR, _STATUS = Path("/proc/self/clear_refs"), Path("/proc/self/status")


def can_restart(device):
    """Whether a process can forget its peak, and so measure more than one task."""
    return device != "cpu" or os.access(_CLEAR, os.W_OK)


def restart(device):
    """Give back what earlier work has freed, and count the peak from here."""
    gc.collect()
    if device != "cpu":
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats(device)
    elif can_restart(device):
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
            trim(0)
        _CLEAR.write_text("5")  # see proc(5)


def present(device):
    """Bytes in use now."""
    if device != "cpu":
        return torch.cuda.memory_allocated(device)
    return psutil.Process().memory_info().rss


def peak(device):
    """The most bytes in use since ``restart``."""
    if device != "cpu":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "linux":
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", _STATUS.read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
