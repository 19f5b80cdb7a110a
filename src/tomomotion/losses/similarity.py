"""Differentiable measures of how alike two images, stacks of projections or volumes are."""

from typing import Any

import torch
from torch import Tensor

from .. import _checks
from ..arrays import Array, as_tensor
from ..geometry.inputs import is_at_hand
from .convert import as_pair, as_result


def mse(a: Array, b: Array, *, mask: Array | None = None, per_view: bool = False) -> Any:
    """The mean squared difference. Lower is better.

    Args:
        a: An array or tensor.
        b: Another of the same shape, apart from leading batch dimensions that one of them lacks.
            The result is a tensor if either is one.
        mask: Weights of the pixels, false or zero where they are to be ignored. It has the shape of
            ``a``, or is one ``(rows, columns)`` image for all views.
        per_view: Whether to give one value for each view of ``(..., rows, views, columns)``.

    Examples:
        >>> print(tm.losses.mse([1, 2, 9], [1, 4, 0], mask=[1, 1, 0]))
        2.0
    """
    first, second, weights = _pair(a, b, mask, per_view)
    dims = (-3, -1) if per_view else None
    if weights is None and dims is None:
        return as_result(torch.nn.functional.mse_loss(first, second), a, b)
    return as_result(_mean((first - second).square(), weights, dims).squeeze(dims or ()), a, b)


def ncc(a: Array, b: Array, *, mask: Array | None = None, per_view: bool = False) -> Any:
    """The normalised cross-correlation, from −1 to 1. Higher is better, so minimise ``1 - ncc``.

    It ignores gain and offset, and is 0 for a constant image. The arguments are those of ``mse``.

    Examples:
        >>> print(f"{tm.losses.ncc([1, 2, 4], [15, 25, 45]):.2f}")
        1.00
    """
    first, second, weights = _pair(a, b, mask, per_view)
    return as_result(_correlation(first, second, weights, per_view), a, b)


def gradient_ncc(a: Array, b: Array, *, mask: Array | None = None, per_view: bool = False) -> Any:
    """The mean NCC of the slopes along rows and along columns. Higher is better.

    It matches edges, so scatter, uneven illumination and soft tissue count for little. It takes
    images ``(rows, columns)`` or stacks ``(..., rows, views, columns)``, and otherwise the
    arguments of ``mse``.

    Examples:
        >>> image = tm.phantom.head(16)[8]
        >>> print(f"{tm.losses.gradient_ncc(image, image + torch.arange(16)):.2f}")
        1.00
    """
    first, second, weights = _pair(a, b, mask, per_view)
    dims = [dim for dim in (-min(first.ndim, 3), -1) if first.ndim > 1 and first.shape[dim] > 2]
    if not dims:
        raise ValueError(
            f"gradient_ncc needs images over two pixels wide, not {tuple(first.shape)}."
        )
    parts = []
    for dim in dims:
        inside = None if weights is None else torch.minimum(*neighbours(weights, dim))
        parts.append(_correlation(slope(first, dim), slope(second, dim), inside, per_view))
    return as_result(torch.stack(parts).mean(0), a, b)


def neighbours(image: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The pixels after and before each inner pixel along ``dim``."""
    count = image.shape[dim] - 2
    return image.narrow(dim, 2, count), image.narrow(dim, 0, count)


def slope(image: Tensor, dim: int) -> Tensor:
    """Twice the central difference at the inner pixels."""
    return torch.sub(*neighbours(image, dim))


def _correlation(a: Tensor, b: Tensor, weights: Tensor | None, per_view: bool) -> Tensor:
    dims = (-3, -1) if per_view else None
    product = _standardised(a, weights, dims) * _standardised(b, weights, dims)
    return _mean(product, weights, dims).squeeze(dims or ())


def _standardised(image: Tensor, weights: Tensor | None, dims: tuple[int, ...] | None) -> Tensor:
    # Scaling first keeps the squares of very small or large values within float32, and makes a
    # constant image exactly ±1, so that its variance is not rounding noise.
    peak = image.detach().abs().amax(dims or (), keepdim=True)
    image = image / torch.where(peak > 0, peak, 1)
    image = image - _mean(image, weights, dims)
    variance = _mean(image.square(), weights, dims)
    is_flat = variance <= torch.finfo(image.dtype).eps ** 2
    return image * torch.where(is_flat, torch.inf, variance).rsqrt()


def _mean(values: Tensor, weights: Tensor | None, dims: tuple[int, ...] | None) -> Tensor:
    if weights is None:
        return values.mean(dims, keepdim=dims is not None)
    total = weights.sum(dims, keepdim=dims is not None)
    return (values * weights).sum(dims, keepdim=dims is not None) / torch.where(total > 0, total, 1)


def _pair(a: Any, b: Any, mask: Any, per_view: bool) -> tuple[Tensor, Tensor, Tensor | None]:
    _checks.same_device(a=a, b=b)
    first, second = as_pair(a, b)
    short, long = sorted([first.shape, second.shape], key=len)
    if long[len(long) - len(short) :] != short or first.numel() == 0:
        raise ValueError(
            f"a and b must have the same non-empty shape, apart from batch dimensions, but have "
            f"{tuple(first.shape)} and {tuple(second.shape)}."
        )
    if per_view and len(short) < 3:
        raise ValueError(f"per_view needs (rows, views, columns), not {tuple(short)}.")
    if short != long:
        first, second = first.expand(long), second.expand(long)
    if mask is None:
        return first, second, None
    weights = as_tensor(mask, "mask").to(first)
    if is_at_hand(weights) and not (weights >= 0).all():
        raise ValueError("mask must not hold negative weights or NaN; use zero to ignore a pixel.")
    given = tuple(weights.shape)
    if weights.ndim == 2 and len(long) > 2:
        weights = weights[:, None]
    try:
        weights = weights.expand(long)
    except RuntimeError as error:
        raise ValueError(
            f"mask must have shape {tuple(long)} or be one image, not {given}."
        ) from error
    # What is masked out may be anything, NaN included.
    return first.where(weights > 0, 0), second.where(weights > 0, 0), weights
