"""The flat, upright detector that the filter works on, whatever the scanner's is like."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ..geometry import Geometry
from ..geometry.orbit import Orbit, is_sideways, pixel_steps, transposed
from .settings import FDK

Reader = Callable[[slice, slice], Tensor]
"""From the real detector's rows and columns to ``(..., rows, views, columns)`` of some views."""


class UprightDetector:
    """A flat detector whose rows run across the rotation axis, within 50°.

    Usually that is the real one, or its transpose. A detector that does not turn with the source,
    as in much laminography, is resampled.

    Attributes:
        geometry: This detector.
        real: The scanner's.
        sideways: Whether the axis runs along the real detector's rows.
    """

    def __init__(self, geometry: Geometry, orbit: Orbit) -> None:
        self.real, self.sideways = geometry, is_sideways(geometry, orbit)
        geometry = transposed(geometry) if self.sideways else geometry
        across, steps = pixel_steps(geometry, orbit)
        climb, run = (steps * geometry.vectors[:, 2:].norm(dim=2)).abs().unbind(1)
        self.is_resampled = bool((climb > FDK.steepest * run).any())
        self.geometry = _turned(geometry, across, orbit) if self.is_resampled else geometry

    def sample(self, read: Reader, views: slice, rows: Tensor) -> Tensor:
        """``(..., n, views, columns)`` for ``(n, views)`` or ``(n, 1)`` row numbers."""
        if self.is_resampled:
            return _interpolate(read, self._places(views, rows), self.real.det_shape)
        span, whole = slice(int(rows.min()), int(rows.max()) + 1), slice(None)
        y = read(whole, span).transpose(-1, -3) if self.sideways else read(span, whole)
        each = torch.arange(y.shape[-2], device=y.device)
        return y[..., rows.to(y.device) - span.start, each, :]

    def _places(self, views: slice, rows: Tensor) -> Tensor:
        """``(views, n, columns, 2)``: where pixels lie on the real detector, from its first one."""
        (height, width), real = self.geometry.det_shape, self.real[views]
        _, detector, v, u = self.geometry.vectors[views, :, None].unbind(1)
        first = (
            detector
            - (height - 1) / 2 * v
            + (torch.arange(width).to(u)[:, None] - (width - 1) / 2) * u
        )
        # A column is a straight line on both detectors, so two rows tell all.
        start, second = real.project_point(first), real.project_point(first + v)
        middle = (start.new_tensor(real.det_shape) - 1) / 2
        return torch.addcmul(
            (start + middle)[:, None], rows.T[..., None, None].to(v), (second - start)[:, None]
        )


def _turned(geometry: Geometry, across: Tensor, orbit: Orbit) -> Geometry:
    """A square detector in the same plane that covers this one, with its rows along ``across``."""
    source, detector, _, _ = geometry.vectors.unbind(1)
    pitch = geometry.vectors[:, 2:].norm(dim=2).mean(0)
    size = math.ceil(
        (pitch * pitch.new_tensor(geometry.det_shape)).norm().item() / pitch.min().item()
    )
    up = torch.linalg.cross(across, orbit.normal)
    vectors = torch.stack([source, detector, pitch.min() * up, pitch.min() * across], 1)
    return geometry.replace(vectors=vectors, det_shape=size)


def _interpolate(read: Reader, places: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The images at ``(views, rows, columns, 2)`` places. Beyond its edges an image is constant.

    Linear interpolation alone would blur, so a cubic first halves the distance of the samples.
    """
    lows, highs = places.detach().amin((0, 1, 2)).tolist(), places.detach().amax((0, 1, 2)).tolist()
    spans = [
        slice(min(max(math.floor(low) - 1, 0), n - 1), min(max(math.ceil(high) + 2, 1), n))
        for low, high, n in zip(lows, highs, shape, strict=True)
    ]
    y = read(*spans)
    images = _doubled(_doubled(y.movedim(-2, 0).reshape(y.shape[-2], -1, *y.shape[-3::2]), 3), 2)
    places = places.to(y)
    first = places.new_tensor([span.start for span in spans])
    lengths = places.new_tensor([max(span.stop - span.start - 1, 1) for span in spans])
    grid = ((places - first) * (2 / lengths) - 1).flip(-1)
    found = grid_sample(images, grid, padding_mode="border", align_corners=True)
    return found.reshape(len(found), *y.shape[:-3], *places.shape[1:3]).movedim(0, -2)


def _doubled(y: Tensor, dim: int) -> Tensor:
    """With a sample halfway between neighbours, from the cubic through the nearest four."""
    n = y.shape[dim]
    wide = torch.cat([y.narrow(dim, 0, 1), y, *[y.narrow(dim, n - 1, 1)] * 2], dim)
    a, b, c, d = (wide.narrow(dim, start, n) for start in range(4))
    both = torch.stack([y, torch.lerp(b + c, a + d, -1 / 8) / 2], dim + 1)
    return both.flatten(dim, dim + 1).narrow(dim, 0, 2 * n - 1)
