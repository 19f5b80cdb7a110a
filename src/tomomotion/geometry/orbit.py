"""The circle or helix that a scan follows around the object, recovered from its vectors alone."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .beams import Geometry
from .indexing import index_views
from .pose import ToPose
from .volume import Volume


@dataclass(frozen=True)
class OrbitSettings:
    """How the kind of an orbit is told. Variances are along the principal axes of a path."""

    frame_weight: float = 0.01  # of the detector's orientation, against the source's path
    narrow: float = 0.05  # rays whose second variance is a smaller part of the first span < 100°
    helical: float = 0.5  # a scan is helical if it travels so many detector heights along the axis


_SETTINGS = OrbitSettings()


class Orbit(NamedTuple):
    """Differentiable in the geometry. Angles grow along ``tangent``, from 0 at the first view."""

    axis: Tensor  # (3,)
    center: Tensor  # (3,), on the axis
    angles: Tensor  # (views,)
    heights: Tensor  # (views,), where the central ray passes the axis, along it from `center`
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
    """Works for any arc and order of views: circles, helices, laminography and tomosynthesis.

    Only the rays have to turn. The detector may follow them, only shift, or stand still.
    """
    source, detector, v, u = geometry.vectors.unbind(1)
    ray = detector - source if geometry.is_cone else source
    normal = normalize(torch.linalg.cross(v, u) if geometry.is_cone else ray, dim=1, eps=0)
    normal = normal * dot(normal, ray).sign()[:, None]
    beam = normalize(ray, dim=1, eps=0)
    if (beam - beam.mean(0)).abs().max() < 1e-4:
        raise NoOrbitError("The rays do not turn; the scan must circle the object.")
    side = normalize(torch.linalg.cross(normal, u), dim=1, eps=0)
    frames = torch.stack([normal, side, torch.linalg.cross(normal, side)], 2)
    axis = _fit_axis(source / ray.norm(dim=1).mean() if geometry.is_cone else beam, beam, frames)

    facing = beam - dot(beam, axis)[:, None] * axis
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
        raise NoOrbitError("The rays do not turn; the scan must circle the object.")
    arm = (swing.conj() * rider).sum() / (swing.conj() * swing).sum()
    center = rider.mean() - arm * turn.mean()

    if geometry.is_cone:
        turn = (rider - center) / (rider - center).abs()
    outward = torch.view_as_real(turn) @ plane.T
    tangent = torch.linalg.cross(axis.expand_as(outward), outward)
    angles = (turn * turn[0].conj()).angle() % math.tau
    center = plane @ torch.view_as_real(center)
    approach = dot(detector - center, outward) / dot(ray, outward)
    heights = dot(detector - approach[:, None] * ray, axis)
    return Orbit(axis, center, angles, heights, outward, tangent, normal)


def axial_coverage(geometry: Geometry, orbit: Orbit) -> Tensor:
    """The length of the axis that one view sees: the collimation of a helical scan."""
    middle = orbit.center + orbit.heights[:, None] * orbit.axis
    step = 0.1 * geometry.det_v.norm(dim=1).mean()
    seen = geometry.project_point(torch.stack([middle, middle + step * orbit.axis], 1))
    pixels = (seen[:, 1] - seen[:, 0]).abs().mean(0)
    return step * geometry.det_shape[int(pixels.argmax())] / pixels.max()


def is_helical(geometry: Geometry, orbit: Orbit) -> bool:
    """Whether the views travel so far along the axis that they see different parts of it."""
    travel = math.sqrt(12) * orbit.heights.std()  # the range, were they evenly spread
    return bool(travel > _SETTINGS.helical * axial_coverage(geometry, orbit))


def pixel_steps(geometry: Geometry, orbit: Orbit) -> tuple[Tensor, Tensor]:
    """The unit vector across the axis on each detector, and the rows and columns that it spans.

    It lies in the plane of the central ray and the orbit's tangent.
    """
    ray = geometry.det_pos - geometry.src_pos if geometry.is_cone else orbit.normal
    up = torch.linalg.cross(orbit.tangent, ray)
    across = normalize(torch.linalg.cross(orbit.normal, up), dim=1, eps=0)
    axes = torch.stack([geometry.det_v, geometry.det_u, orbit.normal], 2)
    return across, torch.linalg.solve(axes, across[:, :, None])[:, :2, 0]


def is_sideways(geometry: Geometry, orbit: Orbit) -> bool:
    """Whether the rotation axis runs along the detector's rows rather than its columns."""
    rows, columns = pixel_steps(geometry, orbit)[1].abs().mean(0)
    return bool(rows * geometry.det_v[0].norm() > columns * geometry.det_u[0].norm())


def transposed(geometry: Geometry) -> Geometry:
    """The same detector with rows and columns exchanged."""
    if geometry.is_curved:
        raise ValueError("A cylindrical detector must curve around the rotation axis here.")
    vectors = geometry.vectors[:, [0, 1, 3, 2]]
    return geometry.replace(vectors=vectors, det_shape=geometry.det_shape[::-1])


def corners(volume: Volume) -> Tensor:
    """``(8, 3)``: the corners of the volume's box, at its first step."""
    signs = torch.cartesian_prod(*[volume.basis.new_tensor([-0.5, 0.5])] * 3)
    return volume.center[0] + signs * signs.new_tensor(volume.shape) @ volume.basis[0].T


def sub_volume(volume: Volume, box: tuple[slice, ...]) -> Volume:
    """The voxels in a slice for each axis, where they are."""
    spans = [range(n)[part] for n, part in zip(volume.shape, box, strict=True)]
    offset = [(span.start + span.stop - n) / 2 for span, n in zip(spans, volume.shape, strict=True)]
    center = volume.center + volume.basis @ volume.basis.new_tensor(offset)
    return Volume([len(span) for span in spans], center, volume.basis, volume.pose)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def _fit_axis(sources: Tensor, beams: Tensor, frames: Tensor) -> Tensor:
    """The normal to the plane of the source's path, or to that of the central rays' directions.

    The rays serve where they lie in a plane and the source does not, as on a helix or a line.
    """
    steady = _SETTINGS.frame_weight * _covariance(frames)  # the detector keeps the axis's direction
    covariances = torch.stack([_covariance(path[:, :, None]) + steady for path in (sources, beams)])
    values = torch.linalg.eigvalsh(covariances.detach())
    if values[1, 1] < _SETTINGS.narrow * values[1, 2]:
        # The least motion hides the bend of a short arc, but its plane also holds the mean ray.
        middle = beams.mean(0)
        return _flattest_direction(covariances[1] + covariances[1].trace() * middle.outer(middle))
    of_source, of_rays = (values[:, 0] + 1e-12) / (values[:, 1] + 1e-12)
    return _flattest_direction(covariances[int(of_source > 2 * of_rays + 1e-5)])


def _covariance(columns: Tensor) -> Tensor:
    centred = columns - columns.mean(0)
    return (centred @ centred.mT).mean(0)


def _flattest_direction(covariance: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(covariance.detach())
    if values[1] - values[0] < 1e-12:
        raise NoOrbitError("The views do not turn about an axis; the scan must circle the object.")
    # The gradient of `eigh` is NaN for a circle, whose two large eigenvalues are equal. First-order
    # perturbation gives that of the one eigenvector that is needed.
    axis, others = vectors[:, 0], vectors[:, 1:]
    change = others.T @ (covariance - covariance.detach()) @ axis
    return axis + others @ (change / (values[0] - values[1:]))
