"""Checks of an operator's arguments, with messages that say what to change."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks, arrays
from ..geometry import Pose, Volume, hosts
from .models import MODELS

_AXES = {
    ("volume", 2): "(y, x)",
    ("volume", 3): "(z, y, x)",
    ("projections", 2): "(views, columns)",
    ("projections", 3): "(rows, views, columns)",
}


def supersampling(value: Any, name: str) -> int:
    if isinstance(value, str):
        raise TypeError(f"{name} must be an integer. To choose a model, write model={value!r}.")
    return _checks.integer(value, name)


def shape(
    found: Sequence[int], expected: tuple[int, ...], kind: str, name: str, *, batch: bool
) -> None:
    """Refuse a ``kind`` of array, called ``name``, unless its last dimensions are ``expected``."""
    found, count = tuple(found), len(expected)
    last = found[-count:]
    if (last if batch else found) == expected:
        return
    hint = ""
    if last == expected:
        hint = " Batches are not supported here; loop over the leading dimensions."
    elif kind == "projections" and last == (expected[1], expected[0], *expected[2:]):
        first, second = ("views", "rows") if count == 3 else ("views", "columns")
        swap = f"{name}.swapaxes({-count}, {1 - count})"
        hint = f" The {first} and {second} look swapped: pass {swap}."
    elif sorted(last) == sorted(expected):
        hint = " The axes look out of order."
    raise ValueError(
        f"{name} must have shape {expected}, that is {_AXES[kind, count]}, but has {found}.{hint}"
    )


def batch(data: Sequence[int], pose: Sequence[int], name: str) -> tuple[int, ...]:
    """The batch dimensions that those of the data and of the pose broadcast to."""
    if not pose:
        return tuple(data)
    count = max(len(data), len(pose))
    pairs = zip(*((1,) * (count - len(each)) + tuple(each) for each in (data, pose)), strict=True)
    sizes = []
    for a, b in pairs:
        if a != b and a != 1 and b != 1:
            raise ValueError(
                f"The batch dimensions do not broadcast: {name} has {tuple(data)}, "
                f"and the pose has {tuple(pose)}."
            )
        sizes.append(b if a == 1 else a)
    return tuple(sizes)


def output(out: Any, expected: tuple[int, ...], place: torch.device, name: str) -> None:
    """Refuse an ``out`` that cannot hold a result of shape ``expected`` from input ``name``."""
    if isinstance(out, Tensor):
        floating, where, strides = out.is_floating_point(), out.device, out.stride()
    elif isinstance(out, np.ndarray):
        floating, where, strides = out.dtype.kind == "f", torch.device("cpu"), out.strides
        if not out.flags.writeable:
            raise ValueError("out is read-only; pass an array that may be written to.")
    else:
        is_pose = isinstance(out, Pose) or hosts.is_transform(out)
        hint = " To give a pose, write pose=." if is_pose else ""
        raise TypeError(
            f"out must be a NumPy array, tensor or ts.Data, not {type(out).__name__}.{hint}"
        )
    if not floating:
        raise TypeError(f"out must have a floating-point type, not {out.dtype}.")
    if tuple(out.shape) != expected:
        raise ValueError(f"out must have shape {expected}, but has {tuple(out.shape)}.")
    _checks.same_device(**{name: place}, out=where)
    repeats = (n > 1 and stride == 0 for n, stride in zip(expected, strides, strict=True))
    if 0 not in expected and any(repeats):
        raise ValueError("out is a broadcast view whose elements share memory; pass a full array.")


def separate(out: Any, data: Any, name: str) -> None:
    if arrays.overlap(out, data):
        raise ValueError(f"out overlaps {name} in memory; pass a separate array, or none.")


def curved_detector(model: str, kernels: Any) -> None:
    """Refuse a model, or kernels other than the native ones, that need a flat detector."""
    if getattr(kernels, "local", kernels) is not None:
        raise ValueError(
            "A bridged projector, like backend='astra', needs a flat detector. "
            "For a cylindrical one, use tomomotion.operator with backend='native'."
        )
    if not MODELS[model].curved:
        others = tuple(name for name, each in MODELS.items() if each.curved)
        raise ValueError(
            f"model {model!r} needs a flat detector. For a cylindrical one, use one of {others}."
        )


def deformable(model: str, kernels: Any) -> None:
    """Refuse a model, or kernels other than the native ones, that need a rigid object."""
    if kernels is not None:
        raise ValueError(
            "A Deformation needs tomomotion's own kernels, in one process. "
            "Use tomomotion.operator(A, backend='native')."
        )
    if not MODELS[model].deformable:
        others = tuple(name for name, each in MODELS.items() if each.deformable)
        raise ValueError(f"model {model!r} cannot apply a Deformation. Use one of {others}.")


def still_volume(volume: Volume) -> None:
    if volume.num_steps > 1 or (volume.pose is not None and volume.pose.requires_grad):
        raise ValueError(
            "With a Deformation the volume geometry must stand still; "
            "put its motion into the Deformation's pose."
        )
