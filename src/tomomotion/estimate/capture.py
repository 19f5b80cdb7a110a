"""Starts for shifts too large for Gauss-Newton steps to find."""

import math

import torch
from torch import Tensor

from ..reconstruct.orbit import to_pixels
from .freedom import Freedom, parameters
from .scales import Scale

_OPPOSITE = math.radians(10)  # views within this of half a turn apart count as opposite


def chained_start(freedom: Freedom, scale: Scale) -> Tensor:
    """The state that lines each view up with its neighbour in angle."""
    angles, order = freedom.gantry.angles.sort()
    order = order.roll(-1 - int(angles.diff(append=angles[:1] + 2 * torch.pi).argmax()))
    images = scale.projections.transpose(0, 1)
    parts = (images[part] for part in order.unfold(0, 2, 1).split(64))
    steps = torch.cat([best_shifts(pairs[:, 0], pairs[:, 1]) for pairs in parts]).double().cpu()
    seen = torch.cat([steps.new_zeros(1, 2), steps.cumsum(0)])[order.argsort()]

    # What the geometry already expects of the origin's image is no motion.
    origin = to_pixels(scale.geometry, seen.new_zeros(1, 3))[:, 0]
    seen = seen - origin
    directions = freedom.gantry.directions[:, :2]
    rates = to_pixels(scale.geometry, directions) - origin[:, None]
    if scale.is_flat:
        rates[:, 1, 0], seen[:, 0] = 1.0, 0.0
    target = seen.new_zeros(len(seen), 6)
    # On data without structure the steps add up to a random walk, and the grid would follow it.
    reach = seen.new_tensor(scale.geometry.det_shape) / 2
    target[:, :2] = torch.linalg.solve(rates.mT, (seen - seen.mean(0)).clamp(-reach, reach))
    return freedom.projection(torch.arange(6) < 2, torch.zeros(6))(target)


def offset_starts(freedom: Freedom, scale: Scale, state: Tensor) -> list[Tensor]:
    """``state`` with the rotation axis where the centroids, or opposite views, say that it is."""
    if not freedom.constant[0]:
        return []
    gantry, images = freedom.gantry, scale.projections.transpose(0, 1)
    geometry = gantry.pose(parameters(state)).inv * scale.geometry
    origin = to_pixels(geometry, state.new_zeros(1, 3))[:, 0, 1]
    rate = (to_pixels(geometry, gantry.directions[:, :1])[:, 0, 1] - origin).mean()

    # The centroid of an object that stays in view swings about the axis.
    mass = images.clamp(min=0).sum(1).double().cpu()
    centroids = mass @ (torch.arange(mass.shape[1]).to(mass) - (mass.shape[1] - 1) / 2)
    centroids = centroids / mass.sum(1).clamp(min=1e-12)
    swing = torch.stack([torch.ones_like(origin), gantry.angles.cos(), gantry.angles.sin()], 1)
    offsets = [torch.linalg.pinv(swing)[0] @ (centroids - origin)]

    # Opposite views of any object are mirror images about it.
    views = torch.arange(0, len(images), math.ceil(len(images) / 256))
    alignment, partners = (gantry.angles[views, None] - gantry.angles).cos().min(1)
    near = alignment < -math.cos(_OPPOSITE)
    if near.any():
        views, partners = views[near], partners[near]
        shifts = best_shifts(images[views], images[partners].flip(2))[:, 1].cpu()
        offsets.append(-(shifts + origin[views] + origin[partners]).median() / 2)

    change = torch.zeros_like(state)
    change[-1, 0] = 1 / rate
    return [state + offset * change for offset in offsets if 0.5 < abs(offset) < mass.shape[1] / 2]


def best_shifts(first: Tensor, second: Tensor) -> Tensor:
    """``(n, 2)``: the rows and columns by which each image of ``second`` is ``first`` shifted.

    The squared difference is taken over the overlap only, and relative to the contrast there, so
    that an object that leaves the image does not pull the answer towards zero.
    """
    size = [2 * n for n in first.shape[1:]]

    def correlate(a: Tensor, b: Tensor) -> Tensor:
        product = torch.fft.rfft2(a, size).conj() * torch.fft.rfft2(b, size)
        return torch.fft.fftshift(torch.fft.irfft2(product, size), (1, 2))

    ones = torch.ones_like(first[:1])
    count = correlate(ones, ones).clamp(min=0.5)
    sum_first, sum_second = correlate(first, ones), correlate(ones, second)
    contrast = correlate(first**2, ones) + correlate(ones, second**2)
    contrast = contrast - (sum_first**2 + sum_second**2) / count
    match = 2 * (correlate(first, second) - sum_first * sum_second / count)
    match = match / (contrast + 0.01 * contrast.amax((1, 2), keepdim=True) + 1e-20)
    match = match.where(count > 0.3 * first[0].numel() + 0.25, -1.0)

    peak = match.flatten(1).argmax(1)
    row, column = peak // size[1], peak % size[1]
    image, shifts = torch.arange(len(first), device=first.device), []
    for place, length, (down, right) in ((row, size[0], (1, 0)), (column, size[1], (0, 1))):
        before, here, after = (
            match[image, (row + k * down) % size[0], (column + k * right) % size[1]]
            for k in (-1, 0, 1)
        )
        bend = (2 * here - before - after).clamp(min=1e-6)
        shifts.append(place - length // 2 + (after - before) / (2 * bend))
    return torch.stack(shifts, 1)
