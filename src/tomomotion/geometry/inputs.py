"""Normalisers that turn what users pass into tensors and shapes, or say what is wrong with it."""

import math
import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .. import _checks
from .._torch import is_readable
from ..arrays import send
from . import hosts
from .formula import Formula, name_for_pickles

ToNumbers: TypeAlias = Tensor | ArrayLike | Sequence[Any]
"""Vectors or matrices: a tensor, an array, or nested sequences of numbers and tensors."""

ToShape: TypeAlias = int | Sequence[int]
"""A count for each axis, or one for all."""


def is_at_hand(tensor: Tensor) -> bool:
    """Whether the values can be checked without making the host wait for a GPU."""
    return tensor.is_cpu and is_readable(tensor)


def gpu_of(*tensors: Tensor) -> torch.device | None:
    """The first of their devices that is not the CPU. torch 2.6 cannot compile ``next`` for it."""
    devices = [tensor.device for tensor in tensors if not tensor.is_cpu]
    return devices[0] if devices else None


def refuse(bad: Tensor, message: str) -> None:
    """Raise if any flag in ``bad`` is set, with the first one's index for ``{}`` in the message."""
    if is_readable(bad) and bad.any():
        raise ValueError(message.format(int(bad.nonzero()[0, 0])))


def to_numbers(value: Any, name: str) -> Tensor:
    """A real tensor: ``value`` itself if it is one, and otherwise a float64 copy."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must be real, but is {value.dtype}.")
        return value
    if isinstance(value, (list, tuple)) and _holds_tensor(value):
        # Going through NumPy would cut the gradient of, say, `(angle, 0, 0)`.
        parts = [to_numbers(part, name).double() for part in value]
        device = gpu_of(*parts)
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"The entries of {name} differ in shape; stack them into one tensor.")
        return torch.stack([send(part, device) for part in parts])
    if torch.compiler.is_compiling():
        return torch.as_tensor(value, dtype=torch.float64)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers.") from error
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, but is a {type(value).__name__}.")
    return torch.from_numpy(np.array(array, dtype=np.float64, order="C"))


def following(value: Any, tensor: Tensor) -> Tensor | Formula[Tensor]:
    """``tensor``, which was made from ``value``; or its formula, if it was stacked from tensors."""
    if isinstance(value, Tensor) or not _holds_tensor(value):
        return tensor
    return Formula(_restacked, _frozen(value), tensor.device)


def _restacked(value: Any, device: torch.device) -> Tensor:
    return send(to_numbers(value, "value"), device)


name_for_pickles(restack=_restacked)


def _frozen(value: Any) -> Any:
    return tuple(_frozen(part) for part in value) if isinstance(value, (list, tuple)) else value


def _holds_tensor(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(_holds_tensor(part) for part in value)
    return isinstance(value, Tensor)


def to_stack(value: Any, name: str, item: tuple[int, ...], *, batch: bool = False) -> Tensor:
    """One finite array of shape ``item``, or several along one axis, or more axes if ``batch``."""
    tensor = to_numbers(value, name)
    fits = tuple(tensor.shape[-len(item) :]) == item and (batch or tensor.ndim <= len(item) + 1)
    if not fits or tensor.numel() == 0:
        several = ", ".join(map(str, ("views", *item)))
        raise ValueError(
            f"{name} must have shape {item} or ({several}), but has {tuple(tensor.shape)}."
        )
    if is_at_hand(tensor) and not math.isfinite(tensor.detach().sum().item()):
        bad = ~tensor.reshape(-1, *item).isfinite().flatten(1).all(1)
        refuse(bad, name + " holds NaN or infinity, first at index {}.")
    return tensor


def to_vectors(values: dict[str, Any], *, batch: bool = False) -> tuple[int, list[Any]]:
    """The common length of arguments that are each ``(3,)`` or ``(views, 3)``, and the tensors.

    With ``batch``, as for poses, there may be more leading dimensions, and None stands for zero.
    """
    device = _checks.same_device(**values)
    tensors, steps, batches = {}, {}, {}
    for name, value in values.items():
        if value is not None or not batch:
            tensor = tensors[name] = to_stack(value, name, (3,), batch=batch)
            steps[name] = tensor.shape[-2] if tensor.ndim > 1 else 1
            batches[name] = tensor.shape[:-2]
    count = _checks.steps(**steps)
    if any(batches.values()):
        common_batch(**batches)
    device = gpu_of(*tensors.values()) or device
    zero = torch.zeros(1, 3, dtype=torch.float64, device=device)
    return count, [
        following(value, send(tensors[name], device)) if name in tensors else zero
        for name, value in values.items()
    ]


def common_batch(**shapes: tuple[int, ...]) -> None:
    try:
        torch.broadcast_shapes(*shapes.values())
    except RuntimeError as error:
        found = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"The batch dimensions do not broadcast: {found}.") from error


def to_shape(value: Any, name: str, dimensions: int) -> tuple[int, ...]:
    """A tuple of positive integers; a single one stands for all."""
    is_sequence = isinstance(value, (list, tuple)) or getattr(value, "ndim", 0) > 0
    sizes = tuple(value) if is_sequence else (value,) * dimensions
    try:
        shape = tuple(operator.index(size) for size in sizes)
    except TypeError as error:
        raise TypeError(f"{name} must be one integer or {dimensions}, not {value!r}.") from error
    if len(shape) != dimensions or min(shape) < 1:
        raise ValueError(f"{name} must be one positive integer or {dimensions}, not {value!r}.")
    return shape


def to_selection(key: Any, count: int) -> Tensor:
    """The indices that an integer, slice, index array or mask picks from ``count`` steps."""
    if isinstance(key, tuple):
        raise TypeError("Only views can be indexed: give an integer, a slice, a list or a mask.")
    if isinstance(key, slice):
        chosen = torch.arange(count)[key] if (key.step or 1) > 0 else _reversed_slice(key, count)
    else:
        key = key.cpu() if isinstance(key, Tensor) else torch.as_tensor(np.array(key))
        chosen = torch.arange(count)[key].reshape(-1) if key.numel() else key.long()
    if len(chosen) == 0:
        raise ValueError(f"The index selects none of the {count} views.")
    return chosen


def _reversed_slice(key: slice, count: int) -> Tensor:
    return torch.tensor(range(count)[key], dtype=torch.int64)


def to_rigid_matrices(value: Any, name: str) -> Tensor:
    matrix = to_numbers(value.matrix if hosts.is_transform(value) else value, name)
    rows = 3 if matrix.shape[-2:] == (3, 4) else 4
    matrix = to_stack(matrix, name, (rows, 4), batch=True)
    if is_readable(matrix):
        steps = matrix.detach().double().reshape(-1, rows, 4)
        turn, identity = steps[:, :3, :3], torch.eye(4).to(steps)
        bad = ((turn @ turn.mT - identity[:3, :3]).abs() > 1e-4).any((1, 2)) | (turn.det() < 0)
        bad |= ((steps[:, 3:] - identity[3]).abs() > 1e-4).any((1, 2))
        refuse(
            bad,
            name + " is not rigid at step {}: it scales, shears or reflects, or is transposed. "
            "A pose only rotates and translates; put the rest into the geometry.",
        )
    return matrix
