"""Whether a state deserves trust."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ...losses.similarity import neighbours, slope
from .measures import pairs
from .pyramid import Level

AGREEMENT = 0.9
"""The least ``agreement`` of a state that is called converged."""


def agreement(level: Level, state: Tensor, groups: Tensor) -> Tensor:
    """``(groups, views)``: the correlation of the edges in the median patch of each image.

    A wrong pose can match the outline, and so reach an NCC of 0.99 over the whole image, but it
    does not match the detail in most patches. A right one does, even if scatter shades the image
    and an instrument covers part of it. The share of the noise is taken out.
    """
    parts = []
    for states, views, owners in pairs(level, state, groups):
        measured, weights = level.target(views)
        images = torch.stack(
            [level.project(states, views, owners), measured, level.noise(views)], 1
        )
        parts.append(_median_correlation(_patch_sums(images.double(), weights)))
    return torch.cat(parts).unflatten(0, groups.shape)


def _patch_sums(images: Tensor, weights: Tensor | None) -> Tensor:
    """``(n, 4, patches)`` products of the slopes: simulated², measured², noise², and the cross."""
    rows, columns = images.shape[2:]
    total = images.new_zeros(len(images), 4, rows, columns)
    for dim in (-2, -1):
        if images.shape[dim] > 2:
            slopes = slope(images, dim)
            products = torch.cat([slopes.square(), slopes[:, :1] * slopes[:, 1:2]], 1)
            if weights is not None:
                products *= torch.minimum(*neighbours(weights[:, None], dim))
            total.narrow(dim, 1, images.shape[dim] - 2).add_(products)
    side = max(4, round((rows * columns) ** 0.5 / 10))
    height = min(rows, side)
    patch = (height, min(columns, side * side // height))
    return avg_pool2d(total, patch, ceil_mode=True, divisor_override=1).flatten(2)


def _median_correlation(sums: Tensor) -> Tensor:
    def correlation(simulated: Tensor, measured: Tensor, noise: Tensor, cross: Tensor) -> Tensor:
        signal = torch.maximum(measured - noise, measured / 4)
        return (cross / (simulated.sqrt() * signal.sqrt())).nan_to_num(0.0, 0.0, 0.0)

    simulated, measured, noise, cross = sums.unbind(1)
    gain = (cross.sum(1) / simulated.sum(1)).nan_to_num(0.0, 0.0, 0.0)[:, None]
    detail = torch.maximum(gain.square() * simulated, measured - noise)
    has_detail = detail > 3 * noise + 0.02 * detail.mean(1, keepdim=True)
    patches = correlation(simulated, measured, noise, cross).masked_fill(~has_detail, torch.nan)
    whole = correlation(*sums.sum(2).unbind(1))
    return torch.where(has_detail.sum(1) >= 4, patches.nanmedian(1).values, whole)
