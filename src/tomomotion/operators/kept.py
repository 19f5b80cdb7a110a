"""A projection that keeps its derivative images, so that ``backward()`` needs no second pass.

A ray depends only on its source or direction and on its pixel's position. Six images therefore
serve all twelve numbers of a view: a change of a pixel step moves each pixel in proportion to its
distance from the detector's centre. So do the changes of a cylinder's sag and angle.
"""

from typing import Any

import torch
from torch import Tensor

from .. import backend
from .._torch import is_ordinary
from ..geometry import cylinder
from . import kernels
from .autograd import Linear
from .kernels import Operation, System

MAX_BYTES = 32 << 20
"""The most memory that the images may take."""


def pays(system: System, vectors: Tensor, volume: Tensor) -> bool:
    """Whether a gradient is wanted that ``Projection`` gives for less than a second pass."""
    pixels = system.det_shape[0] * vectors.shape[0] * system.det_shape[1]
    return (
        system.kernel == "joseph"
        and system.exact
        and vectors.requires_grad
        and vectors.ndim == 3
        and torch.is_grad_enabled()
        and is_ordinary(vectors, volume)
        and 7 * pixels * volume.element_size() <= MAX_BYTES
    )


class Projection(torch.autograd.Function):
    """``autograd.Linear`` for the operation ``"project"``."""

    @staticmethod
    def forward(
        ctx: Any, system: System, operation: Operation, vectors: Tensor, metric: Tensor, x: Tensor
    ) -> Tensor:
        units = torch.eye(6, vectors[0].numel(), dtype=vectors.dtype, device=vectors.device)
        units = units.view(6, 1, -1, 3).expand(6, *vectors.shape)
        views = backend.Views(vectors.contiguous(), metric.contiguous(), system.cone)
        images = kernels.project_derivatives(system, views, units, x)
        ctx.system, ctx.operation = system, operation
        ctx.save_for_backward(vectors, metric, x, images)
        return torch.select_copy(images, 0, 0)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled() or not is_ordinary(grad):
            return Linear.backward(ctx, grad)
        vectors, metric, _, images = ctx.saved_tensors
        d_vectors = gradient(images, grad, vectors)
        d_x = None
        if ctx.needs_input_grad[4]:
            d_x = kernels.dispatch(
                ctx.system.reversed("project"), "backproject", vectors, metric, grad
            )
        return None, None, d_vectors, None, d_x


def gradient(images: Tensor, weights: Tensor, vectors: Tensor) -> Tensor:
    """The gradient of ``⟨weights, images[0]⟩`` in the vectors, from the six images that follow."""
    products = images[1:] * weights  # not matmul, which autocast and TF32 would round
    by_row, by_column = products.sum(3).double(), products[3:].sum(1).double()
    down, across = (_centred(count, by_row) for count in (images.shape[1], images.shape[3]))
    sums = [by_row.sum(1), (by_row[3:] * down[:, None]).sum(1)]
    if vectors.shape[1] == 4:
        sums += [(by_column * across).sum(2)]
    else:
        u, sag = vectors[:, 3].T[..., None], vectors[:, 4].T[..., None]
        angle, across = vectors[:, 5, :1], across + vectors[:, 5, 1:2]
        S, C = cylinder.arc(across, angle)
        bending = u * (across * (1 - angle * C) - S) / angle + sag * (across * S - C / angle)
        of_angle = torch.nn.functional.pad((by_column * bending).sum((0, 2))[None], (0, 0, 0, 2))
        sums += [(by_column * S).sum(2), (by_column * C).sum(2), of_angle]
    return torch.cat(sums).T.reshape(vectors.shape)


def _centred(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device) - (count - 1) / 2
