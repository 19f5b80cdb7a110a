"""Starts by cross-correlation, for shifts too large for Gauss-Newton steps to find."""

import math

import torch
from torch import Tensor

from .motion_model import RigidMotion, flags, parameters
from .schur import projector
from .settings import PrealignSettings
from .support import Scale

_SETTINGS = PrealignSettings()


def align_neighbours(model: RigidMotion, scale: Scale) -> Tensor:
    """The state that lines each view up with its neighbour in angle."""
    angles, order = model.frame.angles.sort()
    order = order.roll(-1 - int(angles.diff(append=angles[:1] + 2 * torch.pi).argmax()))
    images = scale.projections.transpose(0, 1)
    parts = (images[part] for part in order.unfold(0, 2, 1).split(64))
    steps = torch.cat([cross_correlate(pairs[:, 0], pairs[:, 1]) for pairs in parts]).double().cpu()
    seen = torch.cat([steps.new_zeros(1, 2), steps.cumsum(0)])[order.argsort()]

    # What the geometry already expects of the origin's image is no motion.
    origin = scale.geometry.project_point(seen.new_zeros(3))
    seen = seen - origin
    jacobian = scale.geometry.project_point(model.frame.axes[:, :2]) - origin[:, None]
    if scale.is_flat:
        jacobian[:, 1, 0], seen[:, 0] = 1.0, 0.0
    target = seen.new_zeros(len(seen), model.size)
    # On data without structure the steps add up to a random walk, and the grid would follow it.
    limit = seen.new_tensor(scale.geometry.det_shape) / 2
    target[:, :2] = torch.linalg.solve(jacobian.mT, (seen - seen.mean(0)).clamp(-limit, limit))
    return projector(model, flags(("across", "along")), flags(()))(target)


def axis_candidates(model: RigidMotion, scale: Scale, state: Tensor) -> list[Tensor]:
    """``state`` with the rotation axis where the centroids, or opposite views, say that it is."""
    if not model.constant[0]:
        return []
    frame, images = model.frame, scale.projections.transpose(0, 1)
    geometry = model.pose(parameters(state)).inv * scale.geometry
    origin = geometry.project_point(state.new_zeros(3))[:, 1]
    slope = (geometry.project_point(frame.axes[:, :1])[:, 0, 1] - origin).mean()

    # The centroid of an object that stays in view swings about the axis.
    mass = images.clamp(min=0).sum(1).double().cpu()
    centroids = mass @ (torch.arange(mass.shape[1]).to(mass) - (mass.shape[1] - 1) / 2)
    centroids = centroids / mass.sum(1).clamp(min=1e-12)
    sinusoid = torch.stack([torch.ones_like(origin), frame.angles.cos(), frame.angles.sin()], 1)
    offsets = [torch.linalg.pinv(sinusoid)[0] @ (centroids - origin)]

    # Opposite views of any object are mirror images about it.
    views = torch.arange(0, len(images), math.ceil(len(images) / 256))
    alignment, partners = (frame.angles[views, None] - frame.angles).cos().min(1)
    near = alignment < -math.cos(_SETTINGS.opposite)
    if near.any():
        views, partners = views[near], partners[near]
        shifts = cross_correlate(images[views], images[partners].flip(2))[:, 1].cpu()
        offsets.append(-(shifts + origin[views] + origin[partners]).median() / 2)

    change = torch.zeros_like(state)
    change[-1, 0] = 1 / slope
    return [state + offset * change for offset in offsets if 0.5 < abs(offset) < mass.shape[1] / 2]


def cross_correlate(first: Tensor, second: Tensor) -> Tensor:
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
    match /= contrast + _SETTINGS.contrast_floor * contrast.amax((1, 2), keepdim=True) + 1e-20
    match = match.where(count > _SETTINGS.least_overlap * first[0].numel() + 0.25, -1.0)

    # A parabola through the peak and its neighbours gives the fraction of a pixel.
    peak = match.flatten(1).argmax(1)
    row, column = peak // size[1], peak % size[1]
    image, shifts = torch.arange(len(first), device=first.device), []
    for place, length, (down, right) in ((row, size[0], (1, 0)), (column, size[1], (0, 1))):
        before, here, after = (
            match[image, (row + k * down) % size[0], (column + k * right) % size[1]]
            for k in (-1, 0, 1)
        )
        curvature = (2 * here - before - after).clamp(min=1e-6)
        shifts.append(place - length // 2 + (after - before) / (2 * curvature))
    return torch.stack(shifts, 1)
