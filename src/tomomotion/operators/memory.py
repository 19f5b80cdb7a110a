"""Large outputs: quick to fill, and refused at once when they cannot fit.

Linux grants almost any allocation and kills the process later, while the pages are being filled.
"""

import math
from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from .. import backend

_RECYCLED = 32 << 20  # beyond this, malloc maps fresh pages, whose faults can outlast a kernel
_ALWAYS_FITS = 256 << 20
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def zeros(shape: Sequence[int], like: Tensor) -> Tensor:
    """Zeros of the type and on the device of ``like``, or a ``MemoryError``."""
    size = math.prod(shape) * like.element_size()
    if size <= _RECYCLED or not like.is_cpu:
        return like.new_zeros(shape)
    message = (
        f"An output of shape {tuple(shape)} needs {size / 1e9:.3g} GB, more than is free. "
        "Use fewer views at a time, or a coarser grid."
    )
    if size > _ALWAYS_FITS and size > _free_bytes():
        raise MemoryError(message)
    try:
        result = like.new_empty(shape)
    except RuntimeError as error:
        raise MemoryError(message) from error
    backend.prefer_huge_pages(result)
    return result.zero_()


def _free_bytes() -> float:
    limits = [int(text) for text in map(_read, _CONTAINER_LIMITS) if text.isdigit()]
    fields = dict(line.split()[:2] for line in _read("/proc/meminfo").splitlines())
    if "MemAvailable:" in fields:
        limits.append(1024 * (int(fields["MemAvailable:"]) + int(fields.get("SwapFree:", 0))))
    return min(limits, default=math.inf)


def _read(path: str) -> str:
    try:
        return Path(path).read_text().strip()
    except OSError:
        return ""
