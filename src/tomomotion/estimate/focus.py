"""The sharpness of the FDK image as a differentiable function of the motion."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .. import losses
from ..geometry import Geometry, Volume, as_volume, hosts
from ..operators import Operator, check_operator
from ..reconstruct.filters import ScanFilter
from ..reconstruct.weights import cells
from .freedom import trend_basis
from .gantry import Gantry
from .scales import smoothing_matrix

Metric = Callable[[Tensor], Tensor]
Measure = Callable[[Tensor, Tensor | None], Tensor]
"""A metric that also takes the mask."""

_METRICS: dict[str, Callable[..., Tensor]] = {
    "gradient_entropy": losses.gradient_entropy,
    "total_variation": functools.partial(losses.total_variation, relative=True),
    "variance": losses.negative_variance,
}
_TREND = 16  # the knots of the part of the spin that the weights follow
_BLUR = 0.45  # in pixels the size of a voxel: enough against aliasing, and no more


class Filtered(NamedTuple):
    projections: Tensor
    geometry: Geometry


def filter_scan(gantry: Gantry, volume: Volume, data: Any) -> Filtered:
    """Weight and filter the whole scan for its nominal geometry."""
    # Padding changes nothing unless the object leaves the detector, whose edge would then shine.
    ramp = ScanFilter(volume, gantry.geometry, "ram-lak", 1.0, 0.25)
    parts = [ramp(y, views) for y, views in gantry.read(data)]
    return Filtered(torch.cat(parts, 1), ramp.geometry)


class Focus:
    """The metric of the image, binned so many times, as a function of ``(views, 6)`` parameters.

    Attributes:
        spacing: The size of the finest detail, in the gantry's unit.
    """

    def __init__(
        self,
        A: Operator,
        gantry: Gantry,
        filtered: Filtered,
        volume: Volume,
        mask: Tensor | None,
        measure: Measure,
        binning: int,
    ) -> None:
        y, geometry = filtered
        grid = volume.resampled([math.ceil(n / binning) if n >= 8 else n for n in volume.shape])
        self.spacing = binning * max(1.0, gantry.voxel_size(volume))
        sizes = zip(geometry.det_shape, gantry.pitch, strict=True)
        shape = [n if n < 8 else min(n, max(4, round(n * p / self.spacing))) for n, p in sizes]
        rows, columns = (
            smoothing_matrix(old, new, _BLUR).to(y)
            for old, new in zip(geometry.det_shape, shape, strict=True)
        )
        # The backprojector's weight is the volume of a voxel over the area of a pixel.
        gain = math.prod(grid.shape) / math.prod(volume.shape)
        gain *= math.prod(geometry.det_shape) / math.prod(shape) / gantry.unit
        self.projections = (torch.tensordot(gain * rows, y, 1) @ columns.T).contiguous()
        self.A = A.replace(volume=grid, geometry=geometry.resampled(shape), model="astra")
        self.mask = mask
        if mask is not None:
            self.mask = interpolate(mask.to(y)[None, None], grid.shape, mode="area")[0, 0]
        self.gantry, self.measure = gantry, measure
        self.trend = trend_basis(len(gantry.angles), _TREND)
        self.arcs, _, self.holes = cells(gantry.angles, torch.ones_like(gantry.angles))

    def __call__(self, parameters: Tensor) -> Tensor:
        pose = self.gantry.pose(parameters)
        weights = self._weights(pose.rotation[:, 0]).to(self.projections)
        image = self.A.T(self.projections * weights[:, None], pose=pose)
        if not image.any():
            raise ValueError("No ray through anything reaches the region or the volume; move it.")
        value = self.measure(image, self.mask)
        is_number = isinstance(value, Tensor) and value.numel() == 1
        if not is_number or (image.requires_grad and not value.requires_grad):
            raise TypeError("metric must return one number, computed from the volume with torch.")
        if not value.isfinite():
            raise ValueError("metric returned NaN or infinity.")
        return value

    def _weights(self, spin: Tensor) -> Tensor:
        """Spin bunches the views, and the true one would leave streaks if no weights followed it.

        They follow only its trend, since single views that are free to bunch would wander. Their
        gradient costs a projection. A full turn does without it; a short scan would stretch.
        """
        spin = spin if len(self.holes) else spin.detach()
        angles = self.gantry.angles + self.trend @ (spin @ self.trend)
        return cells(angles, torch.ones_like(angles))[0] / self.arcs


def choose_metric(metric: Any) -> Measure:
    if callable(metric):
        return lambda image, mask: metric(image if mask is None else image * mask)
    if not isinstance(metric, str) or metric not in _METRICS:
        raise ValueError(f"metric must be a function or one of {tuple(_METRICS)}, not {metric!r}.")
    return lambda image, mask: _METRICS[metric](image, mask=mask)


def choose_region(A: Operator, region: Any) -> tuple[Volume, Tensor | None]:
    """The grid to reconstruct, cut down to the box around a mask, and the mask on it."""
    check_operator(A)
    if region is None:
        return A.volume, None
    if isinstance(region, Volume) or hosts.is_volume(region):
        return as_volume(region), None
    mask = A.as_volume(region, "region").detach() > 0
    indices = mask.nonzero().cpu()
    if len(indices) < 8:
        raise ValueError(f"region must hold at least 8 voxels, but holds {len(indices)}.")
    first, last = indices.amin(0), indices.amax(0)
    mask, whole = mask[tuple(map(slice, first, last + 1))], A.volume.placed()
    offset = (first + last + 1 - torch.tensor(whole.shape)).to(whole.basis) / 2
    return Volume(mask.shape, whole.center + whole.basis @ offset, whole.basis), mask
