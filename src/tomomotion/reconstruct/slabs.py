"""Writing a volume that need not fit in memory, a slab of slices at a time."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import arrays
from ..operators import checks
from .settings import FDK


def split(shape: tuple[int, ...], batch: int) -> list[slice]:
    """The slabs along z, of about equal thickness, for ``batch`` volumes of this shape."""
    count = min(shape[0], max(1, math.ceil(batch * math.prod(shape) / FDK.slab_voxels)))
    return [slice(shape[0] * k // count, shape[0] * (k + 1) // count) for k in range(count)]


def check_output(out: Any, shape: tuple[int, ...], y: Any) -> None:
    """Refuse an ``out`` that cannot take the volume, before any work is done."""
    if isinstance(out, np.ndarray) or not arrays.is_on_disk(out):
        # It may be on any device: a GPU can fill a volume in the host's memory.
        checks.output(
            out, shape, out.device if isinstance(out, Tensor) else torch.device("cpu"), "y"
        )
        checks.separate(out, y, "y")
    elif out.dtype.kind != "f":
        raise TypeError(f"out must have a floating-point type, not {out.dtype}.")
    elif tuple(out.shape) != shape:
        raise ValueError(f"out must have shape {shape}, but has {tuple(out.shape)}.")
    elif out is y or not hasattr(out, "__setitem__"):
        raise ValueError("out must be an array other than y that may be written to.")


def write(out: Any, slab: slice | None, values: Tensor) -> None:
    """Store ``(..., z, y, x)`` values as a slab, or as all of a 2D image if that is None."""
    key = ... if slab is None else (..., slab, slice(None), slice(None))
    values = values[..., 0, :, :] if slab is None else values
    out[key] = values.to(out) if isinstance(out, Tensor) else values.numpy(force=True)
    arrays.release(out)
