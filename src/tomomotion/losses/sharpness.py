"""Differentiable measures of how blurred and streaked a volume is. Lower is sharper."""

from typing import Any

from torch import Tensor

from ..arrays import Array, as_tensor
from .convert import as_result


def gradient_entropy(volume: Array, *, mask: Array | None = None) -> Any:
    """The entropy of the gradient's magnitude, normalised to sum to one over the voxels.

    It is low when the edges are few and thin, and does not change with the volume's scale.

    Args:
        volume: An image ``(y, x)`` or a volume ``(z, y, x)``. The result is a tensor if this is.
        mask: Weights of the voxels, false or zero where they are to be ignored.

    Examples:
        >>> edge, ramp = [[0, 0, 2]], [[0, 1, 2]]
        >>> print(tm.losses.gradient_entropy(edge) < tm.losses.gradient_entropy(ramp))
        True
    """
    image, weights = _prepare(volume, mask)
    magnitude, weights = _gradient_magnitude(image, weights)
    share = magnitude / (weights * magnitude).sum()
    return as_result(-(weights * share * share.log()).sum(), volume)


def total_variation(volume: Array, *, mask: Array | None = None, relative: bool = False) -> Any:
    """The mean magnitude of the gradient, per voxel.

    Streaks raise it, but blur lowers it. With ``relative`` it is divided by the gradient's root
    mean square, and then both raise it. The other arguments are those of ``gradient_entropy``.

    Examples:
        >>> print(f"{tm.losses.total_variation([[0, 3, 2]]):.1f}")
        2.0
    """
    magnitude, weights = _gradient_magnitude(*_prepare(volume, mask))
    if relative:
        magnitude = magnitude / magnitude.detach().max()
        magnitude = magnitude / _mean(magnitude.square(), weights).sqrt()
    return as_result(_mean(magnitude, weights), volume)


def negative_variance(volume: Array, *, mask: Array | None = None) -> Any:
    """Minus the variance, which blur lowers. The arguments are ``gradient_entropy``'s.

    Examples:
        >>> print(tm.losses.negative_variance([[0, 4]]))
        -4.0
    """
    image, weights = _prepare(volume, mask)
    return as_result(-_mean((image - _mean(image, weights)).square(), weights), volume)


def _gradient_magnitude(image: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Forward differences, and the weights of the voxels that have all their neighbours."""
    dims = [dim for dim, n in enumerate(image.shape) if n > 1]
    here = tuple(slice(max(n - 1, 1)) for n in image.shape)
    # Working relative to the peak keeps the squares within float32. The floor keeps the root
    # differentiable where the image is flat.
    peak = image.detach().abs().max()
    peak = peak.where(peak > 0, 1e-20)
    image, squares, inside = image / peak, image.new_tensor(1e-12), weights[here]
    for dim in dims:
        ahead = (*here[:dim], slice(1, None), *here[dim + 1 :])
        squares = squares + (image[ahead] - image[here]).square()
        inside = inside.minimum(weights[ahead])
    if not inside.any():
        raise ValueError("mask must hold at least one voxel together with its neighbours.")
    return squares.sqrt() * peak, inside


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum() / weights.sum()


def _prepare(volume: Any, mask: Any) -> tuple[Tensor, Tensor]:
    image = as_tensor(volume, "volume")
    if image.ndim not in (2, 3) or image.numel() < 2:
        raise ValueError(f"volume must be (y, x) or (z, y, x), not of shape {tuple(image.shape)}.")
    if mask is None:
        return image, image.new_ones(()).expand(image.shape)
    weights = as_tensor(mask, "mask").to(image)
    if weights.shape != image.shape or not (weights.min() >= 0 and weights.max() > 0):
        raise ValueError(
            f"mask must have shape {tuple(image.shape)}, no negative entry and a positive one."
        )
    return image.where(weights > 0, 0), weights
