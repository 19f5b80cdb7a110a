"""A projection that keeps its derivative images, so that ``backward()`` needs no second pass.

A ray depends only on its source or direction and on its pixel's position. Six images therefore
serve all twelve numbers of a view: a change of a pixel step moves each pixel in proportion to its
distance from the detector's centre.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import backend
from .._torch import is_ordinary
from . import kernels
from .autograd import Linear
from .kernels import Operation, System

MAX_BYTES = 32 << 20
"""The most memory that the images may take."""

_UNITS = torch.from_numpy(np.eye(6, 12).reshape(6, 1, 4, 3))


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
        units = _UNITS
        if not vectors.is_cpu:  # a copy from the host could not be captured in a CUDA graph
            units = torch.eye(6, 12, dtype=units.dtype, device=vectors.device).view(units.shape)
        views = backend.Views(vectors.contiguous(), metric.contiguous(), system.cone)
        images = kernels.project_derivatives(system, views, units.expand(6, *vectors.shape), x)
        ctx.system, ctx.operation = system, operation
        ctx.save_for_backward(vectors, metric, x, images)
        return torch.select_copy(images, 0, 0)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled() or not is_ordinary(grad):
            return Linear.backward(ctx, grad)
        vectors, metric, _, images = ctx.saved_tensors
        d_vectors = gradient(images, grad)
        d_x = None
        if ctx.needs_input_grad[4]:
            d_x = kernels.dispatch(ctx.system, "backproject", vectors, metric, grad)
        return None, None, d_vectors, None, d_x


def gradient(images: Tensor, weights: Tensor) -> Tensor:
    """The ``(views, 4, 3)`` gradient of ``⟨weights, images[0]⟩``, from the six that follow."""
    products = images[1:] * weights  # not matmul, which autocast and TF32 would round
    by_row, by_column = products.sum(3).double(), products[3:].sum(1).double()
    down, across = (_centred(count, by_row) for count in (images.shape[1], images.shape[3]))
    sums = by_row.sum(1), (by_row[3:] * down[:, None]).sum(1), (by_column * across).sum(2)
    return torch.cat(sums).T.reshape(-1, 4, 3)


def _centred(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device) - (count - 1) / 2
