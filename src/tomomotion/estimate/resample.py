"""Resampling of images and volumes, as one small matrix for each axis."""

import math

import torch
from torch import Tensor

from ..arrays import send_like


def resampling_matrix(
    old: int,
    new: int,
    *,
    step: float | None = None,
    shift: float = 0.0,
    sigma: float | None = None,
    fit_line: bool = False,
) -> Tensor:
    """The ``(new, old)`` weights that take samples along an axis to others. Lengths count old ones.

    Args:
        old: The number of samples that there are.
        new: The number that is wanted.
        step: Their distance. By default they cover the same length as the old ones.
        shift: How far their middle lies from that of the old ones.
        sigma: The standard deviation of a Gaussian blur, whose weights add up to one. Without it
            the interpolation is linear, and fades to zero beyond the ends.
        fit_line: Whether to fit a line under the Gaussian (local linear regression), which unlike
            a weighted mean has no bias at the ends. A single new sample is then the plain mean.
    """
    before, after = (torch.arange(n, dtype=torch.float64) - (n - 1) / 2 for n in (old, new))
    offsets = before - (after[:, None] * (old / new if step is None else step) + shift)
    if sigma is None:
        return (1 - offsets.abs()).relu()
    if fit_line and new == 1:
        return torch.full_like(offsets, 1 / old)
    weights = (-0.5 * (offsets / sigma).square()).softmax(1)
    weights = weights * (weights > 1e-7)  # subnormal numbers would slow the products down
    if fit_line:
        first, second = ((weights * offsets**power).sum(1, keepdim=True) for power in (1, 2))
        weights = weights * (second - first * offsets)
        weights = weights / weights.sum(1, keepdim=True)
    return weights


def resample(x: Tensor, *matrices: Tensor | None) -> Tensor:
    """Apply one matrix to each of the last dimensions of ``x``; None leaves its dimension alone."""
    for dim, matrix in enumerate(matrices, x.ndim - len(matrices)):
        if matrix is not None and dim == x.ndim - 1:
            x = x @ send_like(matrix, x).T
        elif matrix is not None:
            before, after = x.shape[:dim], x.shape[dim + 1 :]
            x = send_like(matrix, x) @ x.reshape(*before, x.shape[dim], math.prod(after))
            x = x.reshape(*before, len(matrix), *after)
    return x
