"""``index_views`` for the commonest case, as one autograd node.

On a small problem the forty torch calls of the general road, and their backward passes, take longer
than the projection. This is the same arithmetic in NumPy, with its derivative written out.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays import is_ordinary
from .volume import Volume

# A flattened outer product `a bᵀ`, times this, is the physical cross product `b × a`.
_CROSS = np.cross(np.eye(3)[:, None], np.eye(3)[None]).reshape(9, 3)
_IS_POINT = {cone: np.array([[float(cone)], [1.0], [0.0], [0.0]]) for cone in (False, True)}


def applies(*tensors: Tensor) -> bool:
    """Whether NumPy can read these, and no tracer would miss the work that it does."""
    return (
        is_ordinary(*tensors)
        and not torch._C._len_torch_dispatch_stack()
        and all(tensor.is_cpu and tensor.dtype != torch.bfloat16 for tensor in tensors)
    )


class ToIndices(torch.autograd.Function):
    """``general(vectors, translation, rotation, center)`` for a volume that stands still."""

    @staticmethod
    def forward(
        ctx: Any, general: Callable[..., Tensor], volume: Volume, is_cone: bool, *inputs: Tensor
    ) -> Tensor:
        vectors, translation, rotation, center = [tensor.numpy(force=True) for tensor in inputs]
        origin, to_index = volume.center.numpy(), volume._to_index.numpy()[0]
        is_point, center = _IS_POINT[is_cone], center.reshape(-1, 1, 3).astype(np.float64)
        with np.errstate(all="ignore"):  # the kernels refuse what an optimiser has made infinite
            turn, rates = _turn_and_rates(rotation.astype(np.float64))
            lever = vectors - is_point * (center + translation.reshape(-1, 1, 3))
            result = (lever @ turn + is_point * (center - origin)) @ to_index
        ctx.save_for_backward(*inputs)
        ctx.general, ctx.arrays = general, (is_point, to_index, turn, rates, lever)
        return torch.from_numpy(result)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needed = ctx.saved_tensors, ctx.needs_input_grad[3:]
        is_batched = torch._C._functorch.is_legacy_batchedtensor(grad)
        if torch.is_grad_enabled() or is_batched or not applies(grad):
            return None, None, None, *torch.func.vjp(ctx.general, *inputs)[1](grad)
        is_point, to_index, turn, rates, lever = ctx.arrays
        in_object = grad.numpy(force=True) @ to_index.T
        in_world = in_object @ turn.swapaxes(-1, -2)
        force = -is_point.T @ in_world
        torque = (lever.swapaxes(-1, -2) @ in_world).reshape(-1, 1, 9) @ _CROSS
        sums = in_world, force, torque @ rates, force + is_point.T @ in_object
        parts = zip(sums, inputs, needed, strict=True)
        return None, None, None, *[_like(part, to) if need else None for part, to, need in parts]


def _turn_and_rates(rotation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``rotations.to_matrix`` and ``rotations.turn_rates``."""
    # A single rotation unpacks into scalars, whose arithmetic is far cheaper than that of arrays.
    z, y, x = rotation.squeeze().T
    zz, yy, xx, zy, zx, yx = z * z, y * y, x * x, z * y, z * x, y * x

    def series(p: Any, q: Any) -> np.ndarray:
        """``I + p K + q K²``, where ``K`` is the rotation vector's cross-product matrix."""
        columns = [
            [1 - q * (yy + xx), q * zy - p * x, q * zx + p * y],
            [q * zy + p * x, 1 - q * (zz + xx), q * yx - p * z],
            [q * zx - p * y, q * yx + p * z, 1 - q * (zz + yy)],
        ]
        return np.ascontiguousarray(np.array(columns).T)

    angle = np.sqrt(zz + yy + xx + 1e-16)
    sine, versine = np.sin(angle) / angle, 2 * (np.sin(angle / 2) / angle) ** 2
    return series(sine, versine), series(versine, (1 - sine) / angle**2)


def _like(grad: np.ndarray, given: Tensor) -> Tensor:
    """In the shape of an input: summed over the views if one value served them all."""
    total = grad if grad.size == given.numel() else grad.sum(0)
    return torch.from_numpy(total.reshape(given.shape))
