"""``index_views`` for the commonest case, as one autograd node.

On a small problem the forty torch calls of the general road, and their backward passes, take longer
than the projection. ``csrc/cpu/pose.h`` has the same arithmetic, with its derivative written out.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..arrays import is_plain
from ..backend import Placement
from .volume import Volume


class ToIndices(torch.autograd.Function):
    """``general(vectors, translation, rotation, center)`` for a volume that stands still."""

    @staticmethod
    def forward(
        ctx: Any, general: Callable[..., Tensor], volume: Volume, is_cone: bool, *inputs: Tensor
    ) -> Tensor:
        arrays = [tensor.numpy(force=True).astype(float) for tensor in inputs]  # copies
        ctx.placement = Placement(arrays, volume.center.numpy(), volume._to_index.numpy(), is_cone)
        ctx.general = general
        ctx.save_for_backward(*inputs)
        return ctx.placement.vectors()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        if torch.is_grad_enabled() or not is_plain(grad):
            return None, None, None, *torch.func.vjp(ctx.general, *inputs)[1](grad)
        parts = zip(ctx.placement.gradients(grad), ctx.needs_input_grad[3:], strict=True)
        return None, None, None, *[torch.from_numpy(part) if need else None for part, need in parts]
