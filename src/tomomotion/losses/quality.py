"""Structural similarity, for comparing a reconstruction with a reference."""

import math
from typing import Any

import torch
from torch import Tensor

from ..arrays import Array, as_tensor
from .convert import as_pair, as_result

_WINDOW = 7


def ssim(a: Array, b: Array, *, data_range: float | None = None, mask: Array | None = None) -> Any:
    """The mean structural similarity (Wang et al., 2004), at most 1. Higher is better.

    It equals scikit-image's ``structural_similarity`` with its default window of 7 voxels, but is
    differentiable, runs on any device, and narrows the window along an axis that is shorter.

    Args:
        a: An image ``(y, x)`` or a volume ``(z, y, x)``.
        b: The reference, of the same shape. The result is a tensor if either is one.
        data_range: The span of values that matters. By default that of ``b``.
        mask: The voxels to average over, as booleans or weights.

    Examples:
        >>> print(f"{tm.losses.ssim(tm.phantom.head(16), tm.phantom.head(16)):.2f}")
        1.00
    """
    first, second = as_pair(a, b)
    if first.shape != second.shape or first.ndim not in (2, 3) or min(first.shape) < 1:
        raise ValueError(
            "a and b must be images or volumes of one shape, "
            f"not {tuple(first.shape)} and {tuple(second.shape)}."
        )
    span = second.max() - second.min() if data_range is None else second.new_tensor(data_range)
    if not 0 < span < math.inf:
        raise ValueError("data_range, or without it the range of b, must be finite and positive.")
    window = [min(_WINDOW, n - 1 + n % 2) for n in first.shape]
    count = math.prod(window)

    # Variances are taken about the overall level, or rounding would swamp them in float32.
    level = second.detach().mean() / span
    first, second = first / span - level, second / span - level
    mean_a, mean_b = _local_mean(first, window), _local_mean(second, window)
    unbiased = count / max(count - 1, 1)
    variances = _local_mean(first.square() + second.square(), window) - mean_a**2 - mean_b**2
    covariance = _local_mean(first * second, window) - mean_a * mean_b
    mean_a, mean_b = mean_a + level, mean_b + level
    luminance = (2 * mean_a * mean_b + 0.01**2) / (mean_a**2 + mean_b**2 + 0.01**2)
    local = luminance * (2 * unbiased * covariance + 0.03**2) / (unbiased * variances + 0.03**2)

    value = local.mean() if mask is None else _masked_mean(local, mask, first.shape, window)
    return as_result(value, a, b)


def _local_mean(image: Tensor, window: list[int]) -> Tensor:
    for dim, width in enumerate(window):
        image = image.unfold(dim, width, 1).mean(-1)
    return image


def _masked_mean(local: Tensor, mask: Any, shape: torch.Size, window: list[int]) -> Tensor:
    weights = as_tensor(mask, "mask").to(local)
    if weights.shape != shape:
        raise ValueError(f"mask must have shape {tuple(shape)}, not {tuple(weights.shape)}.")
    weights = weights[tuple(slice(w // 2, n - w // 2) for n, w in zip(shape, window, strict=True))]
    if not (weights.min() >= 0 and weights.max() > 0):
        raise ValueError("mask must not be negative, and must hold voxels away from the border.")
    return (local * weights).sum() / weights.sum()
