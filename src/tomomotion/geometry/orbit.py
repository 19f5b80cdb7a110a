"""The circle that a scan follows around the object, recovered from its vectors alone."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._typing import ToPose
from .beams import Geometry
from .indexing import index_views
from .volume import Volume


class Orbit(NamedTuple):
    """Differentiable in the geometry. Angles grow along ``tangent``, from 0 at the first view."""

    axis: Tensor  # (3,)
    center: Tensor  # (3,), on the axis
    angles: Tensor  # (views,)
    outward: Tensor  # (views, 3), from the axis towards the source
    tangent: Tensor  # (views, 3)
    normal: Tensor  # (views, 3), the detector's normal or the parallel ray, away from the source


class NoOrbitError(ValueError):
    """The views do not turn about an axis."""


def at_rest(volume: Volume, geometry: Geometry, pose: ToPose | None) -> tuple[Volume, Geometry]:
    """The scan as the object sees it, in true lengths from the middle of the volume."""
    vectors, metric = index_views(volume, geometry, pose)
    if vectors.ndim != 3:
        raise ValueError("pose must not have batch dimensions here; pass one pose at a time.")
    edges = torch.linalg.cholesky(metric)
    volume = Volume(volume.shape, edges.new_zeros(3), edges.mT)
    return volume, geometry.replace(vectors=vectors @ edges)


def fit_orbit(geometry: Geometry) -> Orbit:
    """Works for any arc and order of views, and for tilted, wobbling and laminographic orbits."""
    source, detector, v, u = geometry.vectors.unbind(1)
    ray = detector - source if geometry.is_cone else source
    normal = normalize(torch.linalg.cross(v, u) if geometry.is_cone else ray, dim=1, eps=0)
    normal = normal * dot(normal, ray).sign()[:, None]
    path = source / ray.norm(dim=1).mean() if geometry.is_cone else normal

    # The axis is normal to the plane of the path. A short arc leaves that plane open; there the
    # direction that stands still in the frame of the detector decides.
    side = normalize(torch.linalg.cross(normal, u), dim=1, eps=0)
    frames = torch.stack([normal, side, torch.linalg.cross(normal, side)], 2)
    scatter = _covariance(path[:, :, None]) + 0.01 * _covariance(frames)
    axis = _flattest_direction(scatter)

    facing = normal - dot(normal, axis)[:, None] * axis
    if facing.norm(dim=1).min() < 1e-3:
        raise NoOrbitError("A view looks along the rotation axis; the scan must circle the object.")
    facing = normalize(facing, dim=1)
    first = -facing[0]
    plane = torch.stack([first, torch.linalg.cross(axis, first)], 1)

    # A point that rides on the gantry is at center + arm · exp(i angle) in the plane of the orbit.
    turn = torch.view_as_complex(-facing @ plane)
    rider = torch.view_as_complex((source if geometry.is_cone else detector) @ plane)
    swing = turn - turn.mean()
    if swing.abs().max() < 1e-4:
        raise NoOrbitError("The detector does not turn; the scan must circle the object.")
    arm = (swing.conj() * rider).sum() / (swing.conj() * swing).sum()
    center = rider.mean() - arm * turn.mean()

    if geometry.is_cone:
        turn = (rider - center) / (rider - center).abs()
    outward = torch.view_as_real(turn) @ plane.T
    tangent = torch.linalg.cross(axis.expand_as(outward), outward)
    angles = (turn * turn[0].conj()).angle() % math.tau
    return Orbit(axis, plane @ torch.view_as_real(center), angles, outward, tangent, normal)


def pixel_steps(geometry: Geometry, orbit: Orbit) -> tuple[Tensor, Tensor]:
    """The unit vector across the axis in each view, and the rows and columns that it spans."""
    across = normalize(torch.linalg.cross(orbit.normal, orbit.axis.expand_as(orbit.normal)), dim=1)
    axes = torch.stack([geometry.det_v, geometry.det_u, orbit.normal], 2)
    return across, torch.linalg.solve(axes, across[:, :, None])[:, :2, 0]


def is_sideways(geometry: Geometry, orbit: Orbit) -> bool:
    """Whether the rotation axis runs along the detector's rows rather than its columns."""
    rows, columns = pixel_steps(geometry, orbit)[1].abs().mean(0)
    return bool(rows * geometry.det_v[0].norm() > columns * geometry.det_u[0].norm())


def transposed(geometry: Geometry) -> Geometry:
    """The same detector with rows and columns exchanged."""
    vectors = geometry.vectors[:, [0, 1, 3, 2]]
    return geometry.replace(vectors=vectors, det_shape=geometry.det_shape[::-1])


def corners(volume: Volume) -> Tensor:
    """``(8, 3)``: the corners of the volume's box, at its first step."""
    signs = torch.cartesian_prod(*[volume.basis.new_tensor([-0.5, 0.5])] * 3)
    return volume.center[0] + signs * signs.new_tensor(volume.shape) @ volume.basis[0].T


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def _covariance(columns: Tensor) -> Tensor:
    centred = columns - columns.mean(0)
    return (centred @ centred.mT).mean(0)


def _flattest_direction(scatter: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(scatter.detach())
    if values[1] - values[0] < 1e-12:
        raise NoOrbitError("The views do not turn about an axis; the scan must circle the object.")
    # The gradient of `eigh` is NaN for a circle, whose two large eigenvalues are equal. First-order
    # perturbation gives that of the one eigenvector that is needed.
    axis, others = vectors[:, 0], vectors[:, 1:]
    change = others.T @ (scatter - scatter.detach()) @ axis
    return axis + others @ (change / (values[0] - values[1:]))
