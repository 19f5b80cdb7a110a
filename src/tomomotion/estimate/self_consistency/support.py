"""A scan at several resolutions, each with a voxel grid that holds whatever its rays meet."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, max_pool3d

from ...geometry import Geometry, Volume
from ...operators import Operator
from ..resample import resample, resampling_matrix
from .frame import FEWEST_ROWS, Frame

BLUR = 0.8
"""The Gaussian's width in a scale's own pixels. It leaves little that a voxel grid cannot show."""

_COARSEST = 18  # the fewest columns of a scale
_AIR = 0.01  # line integrals below this fraction of the largest count as empty space


class Scale(NamedTuple):
    """A scan with larger pixels. Lengths are in the frame's frame."""

    projections: Tensor
    noise: Tensor  # as strong as that of the projections
    geometry: Geometry
    pitch: tuple[float, float]

    @property
    def is_flat(self) -> bool:
        return self.geometry.det_shape[0] == 1


def build_scales(frame: Frame, projections: Any, spacing: float) -> list[Scale]:
    """From the coarsest scale to the one with pixels of about ``spacing``, in steps of two."""
    spacings = [spacing]
    while frame.geometry.det_shape[1] / spacings[0] >= 2 * _COARSEST:
        spacings.insert(0, 2 * spacings[0])
    shapes = [_detector_shape(frame, each) for each in spacings]
    matrices = [list(map(smoothing_matrix, frame.geometry.det_shape, shape)) for shape in shapes]

    # Flipping the sign of every other pixel moves the object out of the band that the smoothing
    # keeps, and leaves white noise as it was.
    parts: list[list[Tensor]] = [[] for _ in shapes]
    for y, _ in frame.read(projections):
        for part, (rows, columns) in zip(parts, matrices, strict=True):
            pairs = (rows, columns), (_alternating(rows), _alternating(columns))
            part.append(torch.stack([resample(y, r, None, c) for r, c in pairs]))

    scales = []
    for part, shape in zip(parts, shapes, strict=True):
        y, noise = torch.cat(part, 2)
        sizes = zip(frame.pitch, frame.geometry.det_shape, shape, strict=True)
        height, width = (pitch * old / new for pitch, old, new in sizes)
        peak, geometry = y.abs().max(), frame.geometry.resampled(shape)
        scales.append(Scale(y / peak, noise / peak, geometry, (height, width)))
    return scales


def smoothing_matrix(old: int, new: int, blur: float = BLUR) -> Tensor:
    """``(new, old)``: binning with a Gaussian of ``blur`` new pixels, without bias at the edges."""
    return resampling_matrix(old, new, sigma=blur * old / new, fit_line=True)


def enclose(A: Operator, scale: Scale, geometry: Geometry, carve: bool) -> tuple[Volume, Tensor]:
    """A grid for the scale at ``geometry``, and the fraction of views that see each voxel.

    The fraction is zero far from the axis and, with ``carve``, where the views show empty space.
    """
    y, (height, width) = scale.projections, scale.pitch
    radius = _radius(geometry, scale)
    low, high = _axial_range(geometry, radius)
    # A flat scale has one slice, so thick that no ray comes near its faces.
    step = torch.tensor([1e3 * (high - low) if scale.is_flat else 2 * height, 2 * width, 2 * width])
    across = math.ceil(radius / width - 0.01) + 2
    shape = (1 if scale.is_flat else math.ceil((high - low) / step[0] - 0.01) + 2, across, across)
    center = torch.tensor([(low + high) / 2, 0, 0])
    B = A.replace(volume=Volume(shape, center, step.diag()), geometry=geometry, model="astra")

    seen = B.T(torch.ones_like(y))
    offsets = (torch.arange(across).to(y) - (across - 1) / 2) * 2 * width
    inside = (seen > 0) & (torch.hypot(offsets[:, None], offsets) <= radius)
    if carve:
        air = max_pool2d(y.abs().transpose(0, 1), 3, 1, 1).transpose(0, 1) < _AIR
        matter = inside & (B.T(air.to(y)) < seen * max(0.1, 2 / y.shape[1]))
        # At the ends, few views can tell; a line of voxels that is empty elsewhere is so there too.
        matter &= (matter & (seen > 0.5 * seen.amax(0))).any(0)
        inside = matter if matter.any() else inside
    inside = max_pool3d(inside[None].to(y), 3, 1, 1)[0] > 0

    indices = inside.nonzero().cpu()
    first, last = indices.amin(0), indices.amax(0)
    fraction = ((seen / seen.max()).clamp(min=1e-3) * inside)[tuple(map(slice, first, last + 1))]
    center = center + step * ((first + last) / 2 - (torch.tensor(shape) - 1) / 2)
    coarse = Volume(fraction.shape, center, step.diag())
    for dim in range(scale.is_flat, 3):
        fraction = fraction.repeat_interleave(2, dim)
    return coarse.resampled(fraction.shape), fraction


def transfer(x: Tensor, old: Volume, new: Volume) -> Tensor:
    """``x`` on another grid along the same axes, by linear interpolation."""
    size = old.basis[0].diag()
    steps, shifts = new.basis[0].diag() / size, (new.center - old.center)[0] / size
    axes = zip(old.shape, new.shape, steps.tolist(), shifts.tolist(), strict=True)
    return resample(x, *(resampling_matrix(n, m, step=h, shift=s) for n, m, h, s in axes))


def _alternating(matrix: Tensor) -> Tensor:
    """``matrix`` for data whose every other sign is flipped; rows cut off by an edge are zero."""
    flipped = matrix * (1 - 2 * (torch.arange(matrix.shape[1]) % 2))
    if len(matrix) == 1:
        return flipped
    return flipped * (flipped.sum(1).abs() < 0.2 * matrix.norm(dim=1))[:, None]


def _detector_shape(frame: Frame, spacing: float) -> tuple[int, int]:
    sizes = zip(frame.geometry.det_shape, frame.pitch, strict=True)
    rows, columns = (min(n, math.floor(n * pitch / spacing + 0.501)) for n, pitch in sizes)
    return rows if rows >= FEWEST_ROWS else 1, columns


def _radius(geometry: Geometry, scale: Scale) -> float:
    """That of the field of view, and up to half as much again if the object leaves it sideways."""
    middle = geometry.project_point(geometry.vectors.new_zeros(3))[:, 1]
    field = (geometry.det_shape[1] / 2 + float(middle.abs().max())) * scale.pitch[1]
    profile = scale.projections.abs().mean((0, 1))
    radius = field * (1 + 0.5 * min(1.0, 4 * float(profile[[0, -1]].max() / profile.max())))
    if geometry.is_cone:
        radius = min(radius, 0.8 * float(geometry.src_pos[:, 1:].norm(dim=1).min()))
    return radius


def _axial_range(geometry: Geometry, radius: float) -> tuple[float, float]:
    """The lowest and highest z of any ray within ``radius`` of the axis."""
    source, detector, v, u = geometry.vectors.unbind(1)
    rows, columns = geometry.det_shape
    pixels = torch.cartesian_prod(v.new_tensor([-rows, rows]), v.new_tensor([-columns, 0, columns]))
    points = detector[:, None] + pixels / 2 @ torch.stack([v, u], 1)
    rays = points - source[:, None] if geometry.is_cone else source[:, None]
    rays = rays / rays[..., 1:].norm(dim=-1, keepdim=True)
    nearest = points[..., 0] - (points * rays)[..., 1:].sum(-1) * rays[..., 0]
    climb = radius * rays[..., 0].abs()
    return float((nearest - climb).min()), float((nearest + climb).max())
