"""The flat, upright detector that the filter works on, whatever the scanner's is like."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ..geometry import Geometry
from ..geometry.orbit import NoOrbitError, Orbit, is_sideways, pixel_steps, transposed
from .settings import FDK

Reader = Callable[[slice, slice], Tensor]
"""From the real detector's rows and columns to ``(..., rows, views, columns)`` of some views."""


class UprightDetector:
    """A flat detector whose rows run across the rotation axis, within 50°.

    Usually that is the real one, or its transpose. A cylindrical detector is resampled, and so is
    one that does not turn with the source, as in much laminography.

    Attributes:
        geometry: This detector.
        real: The scanner's.
        sideways: Whether the axis runs along the real detector's rows.
    """

    def __init__(self, geometry: Geometry, orbit: Orbit) -> None:
        self.real, self.sideways = geometry, is_sideways(geometry, orbit)
        geometry = _flattened(geometry) if geometry.is_curved else geometry
        geometry = transposed(geometry) if self.sideways else geometry
        across, steps = pixel_steps(geometry, orbit)
        climb, run = (steps * geometry.vectors[:, 2:].norm(dim=2)).abs().unbind(1)
        spins = bool((climb > FDK.steepest * run).any())
        self.geometry = _turned(geometry, across, orbit) if spins else geometry
        self.is_resampled = spins or self.real.is_curved
        # Unless a cylinder lies across them, this detector's columns are straight on the real one.
        self._is_ruled = not (self.real.is_curved and (spins or self.sideways))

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
        _, detector, v, u = self.geometry.vectors[views, :, None, None].unbind(1)
        line = detector + (torch.arange(width).to(u)[:, None] - (width - 1) / 2) * u
        heights = rows.T[..., None, None].to(v) - (height - 1) / 2
        points = line + (torch.arange(2).to(v)[:, None, None] if self._is_ruled else heights) * v
        places = real.project_point(points.flatten(1, 2)).unflatten(1, (-1, width))
        places = places.nan_to_num(posinf=0.0) + (v.new_tensor(real.det_shape) - 1) / 2
        return torch.lerp(places[:, :1], places[:, 1:], heights) if self._is_ruled else places


def _flattened(geometry: Geometry) -> Geometry:
    """The part of a cylinder's tangent plane that has its rays, with pixels of the same size."""
    (rows, columns), vectors = geometry.det_shape, geometry.vectors
    edges = torch.cartesian_prod(*(vectors.new_tensor([-n / 2, n / 2]) for n in (rows, columns)))
    seen = Geometry(vectors, 1, True).project_point(geometry.pixel_positions(edges))
    left, right = seen[..., 1].mean(0).amin(), seen[..., 1].mean(0).amax()
    shape = (
        rows + 2 * max(0, round(seen[..., 0].abs().max().item() - rows / 2)),
        round((right - left).item()),
    )
    if shape[1] > FDK.widest * columns:
        raise NoOrbitError("The detector's fan is too wide for filtered backprojection; use wls.")
    source, detector, v, u = vectors.unbind(1)
    return Geometry(torch.stack([source, detector + (left + right) / 2 * u, v, u], 1), shape, True)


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
