"""``index_views`` for the commonest case, as one autograd node.

On a small problem the forty torch calls of the general road, and their backward passes, take longer
than the projection. This is the same arithmetic in NumPy, with its derivative written out.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

_EYE = np.eye(3)
# `vector @ _CROSS` is the flattened matrix of the physical cross product with that vector.
_CROSS = np.cross(_EYE[None], _EYE[:, None]).transpose(0, 2, 1).reshape(3, 9)
_IS_POINT = {cone: np.array([[float(cone)], [1.0], [0.0], [0.0]]) for cone in (False, True)}


def applies(*tensors: Tensor) -> bool:
    """Whether these are ordinary CPU tensors, outside tracing, transforms and forward mode."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    if torch.autograd.forward_ad._current_level >= 0 or torch._C._len_torch_dispatch_stack():
        return False
    return all(
        type(t) in (Tensor, torch.nn.Parameter) and t.is_cpu and t.dtype != torch.bfloat16
        for t in tensors
    )


class ToIndices(torch.autograd.Function):
    """``general(vectors, translation, rotation, center)`` for a volume that stands still."""

    @staticmethod
    def forward(
        ctx: Any,
        general: Callable[..., Tensor],
        is_cone: bool,
        origin: Tensor,
        to_index: Tensor,
        *inputs: Tensor,
    ) -> Tensor:
        vectors, *pose = (np.asarray(t.numpy(force=True), dtype=np.float64) for t in inputs)
        translation, rotation, center = (part.reshape(-1, 1, 3) for part in pose)
        is_point = _IS_POINT[is_cone]
        with np.errstate(all="ignore"):  # the kernels refuse what an optimiser has made infinite
            angle = np.sqrt(rotation @ rotation.transpose(0, 2, 1) + 1e-16)
            k = (rotation @ _CROSS).reshape(-1, 3, 3) / angle
            sine, versine, k2 = np.sin(angle), 2 * np.sin(angle / 2) ** 2, k @ k
            turn = _EYE + sine * k + versine * k2
            lever = vectors - is_point * (center + translation)
            result = (lever @ turn + is_point * (center - origin.numpy())) @ to_index.numpy()
            rates = _EYE + (versine * k + (angle - sine) * k2) / angle
        ctx.save_for_backward(*inputs)
        ctx.general, ctx.arrays = general, (is_point, to_index.numpy(), turn, rates, lever)
        return torch.from_numpy(result)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs, needed = ctx.saved_tensors, ctx.needs_input_grad[4:]
        is_batched = torch._C._functorch.is_legacy_batchedtensor(grad)
        if torch.is_grad_enabled() or is_batched or not applies(grad):
            return (None,) * 4 + torch.func.vjp(ctx.general, *inputs)[1](grad)
        is_point, to_index, turn, rates, lever = ctx.arrays
        in_object = grad.numpy(force=True) @ to_index.transpose(0, 2, 1)
        in_world = in_object @ turn.transpose(0, 2, 1)
        force = -is_point.T @ in_world
        torque = (lever.transpose(0, 2, 1) @ in_world).reshape(-1, 1, 9) @ _CROSS.T
        sums = (force, torque @ rates, force + is_point.T @ in_object)
        grads = (in_world, *(part[:, 0] for part in sums))
        return (None,) * 4 + tuple(
            _shaped_like(part, given) if need else None
            for part, given, need in zip(grads, inputs, needed, strict=True)
        )


def _shaped_like(grad: np.ndarray, given: Tensor) -> Tensor:
    """Sum over the views if one value served them all."""
    return torch.from_numpy(
        (grad if grad.size == given.numel() else grad.sum(0)).reshape(given.shape)
    )
