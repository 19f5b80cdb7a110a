"""The frame in which a scan is estimated from its own data, and the motion's parameters there.

The frame has the rotation axis as z, its origin where the central rays pass the axis, and the width
of a pixel at the axis as its unit. Whatever is computed in it is free of the caller's units, axis
and detector layout.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .. import arrays
from ..geometry import Geometry, Pose, Volume, as_pose
from ..geometry.beams import point_rows
from ..operators import Operator, check_operator
from ..operators.derivatives import pose_tangents
from ..reconstruct import orbit as orbits
from ..reconstruct.orbit import dot
from .checks import check_count, check_projections, initial_pose

PARAMETERS = ("across", "along", "depth", "roll", "tilt", "spin")
"""The object's motion as each view sees it: shifts across the rotation axis, along it and along the
beam; turns about the beam, about the line across the axis, and about the axis."""

IN_PLANE = (True, False, True, False, False, True)
"""Those of them that a single slice shows."""

FEWEST_ROWS = 5
"""Fewer rows or slices than this count as a single one."""

_NARROWEST = 8  # the fewest columns


class Gantry:
    """A scan in its own frame, with the detector's columns along the axis.

    Parameters are ``(views, 6)`` in the order of ``PARAMETERS``. A turn is measured by how far it
    moves a point at ``lever`` from the origin, so that all six are lengths.

    Attributes:
        geometry: The scan before any correction.
        directions: ``(views, 6, 3)``, the unit vector of each shift and the axis of each turn.
        radian: ``(6,)``, how much of each parameter moves the image as far as a radian of roll.
        unit: The frame's unit of length, in the caller's.
        pitch: The height and width of a pixel at the axis.
    """

    def __init__(self, A: Operator, initial: Any, device: torch.device) -> None:
        self._A = A
        placed = A.volume.placed()
        self._initial = initial_pose(initial, len(A.geometry), placed.center.mean(0).cpu())
        rest, geometry = orbits.at_rest(A, self._initial)
        rest, geometry = rest.to("cpu"), geometry.detach().to("cpu")
        orbit = orbits.fit_orbit(geometry)
        self.sideways = orbits.is_sideways(geometry, orbit)
        geometry = orbits.transposed(geometry) if self.sideways else geometry

        source, detector, v, u = geometry.vectors.unbind(1)
        ray = detector - source if geometry.is_cone else source
        approach = dot(detector - orbit.center, orbit.outward) / dot(ray, orbit.outward)
        origin = (
            orbit.center + orbit.axis * dot(detector - approach[:, None] * ray, orbit.axis).mean()
        )
        beam = normalize(origin - source, dim=1, eps=0) if geometry.is_cone else orbit.normal
        shrink = (
            dot(origin - source, orbit.normal) / dot(ray, orbit.normal) if geometry.is_cone else 1
        )
        pitch = [(torch.linalg.cross(e, orbit.normal).norm(dim=1) * shrink).mean() for e in (v, u)]
        if pitch[1] <= 0:
            raise ValueError("The rotation axis lies behind the source; check the geometry.")
        self.unit = unit = float(pitch[1])
        self.pitch = (float(pitch[0]) / unit, 1.0)

        turn = torch.stack([orbit.axis, orbit.outward[0], orbit.tangent[0]], 1)
        vectors = geometry.vectors - point_rows(geometry.vectors, geometry.is_cone) * origin
        vectors = vectors @ turn / unit
        if not geometry.is_cone:
            vectors[:, 0] = normalize(vectors[:, 0], dim=1, eps=0)
        self.geometry = Geometry(vectors, geometry.det_shape, geometry.is_cone)
        self.angles = orbit.angles
        along = normalize(torch.linalg.cross(beam, orbit.tangent), dim=1)
        across = torch.linalg.cross(along, beam)
        self.directions = torch.stack([across, along, beam, beam, across, along], 1) @ turn

        self.lever = geometry.det_shape[1] / 4
        self.radian = torch.full([6], self.lever, dtype=torch.float64)
        if geometry.is_cone:
            self.radian[2] = self.geometry.src_pos.norm(dim=1).mean()

        # From this frame to the world, for each view, before the initial pose acts.
        placed = placed.to("cpu")
        to_world = placed.basis @ torch.linalg.inv(rest.basis)
        self._to_world = torch.eye(4, dtype=torch.float64).repeat(len(geometry), 1, 1)
        self._to_world[:, :3, :3] = to_world @ turn * unit
        self._to_world[:, :3, 3] = placed.center + to_world @ origin
        self.device = device

    def spacing(self, resolution: int | None) -> float:
        """The pixel width for ``resolution`` columns; by default one that suits the voxels."""
        columns = self.geometry.det_shape[1]
        if resolution is not None:
            return max(1.0, columns / check_count(resolution, "resolution", least=_NARROWEST))
        wanted = columns / max(self.voxel_size(self.locate(self._A.volume)), 1.0)
        # Estimates are good to a small part of a pixel, so a large scan loses little at half size.
        return max(1.0, columns / min(max(wanted / 2, min(wanted, 96), 48), 512))

    @staticmethod
    def voxel_size(volume: Volume) -> float:
        """The shorter edge of a voxel across the axis, for a volume in this frame."""
        edges = volume.basis[0].norm(dim=0)
        return float(edges[(volume.basis[0, 0].abs() / edges).argsort()[:2]].min())

    def read(self, projections: Any) -> Iterator[tuple[Tensor, slice]]:
        """The scan in checked float32 parts on this frame's detector, and the views of each."""
        for views in arrays.view_chunks(projections.shape):
            part = arrays.read_views(projections, views).detach().float()
            check_projections(part, views.start)
            yield part.transpose(0, 2) if self.sideways else part, views

    def locate(self, volume: Volume) -> Volume:
        """A volume that is fixed to the object, as it lies in this frame at the first view."""
        placed, back = volume.placed().to("cpu"), torch.linalg.inv(self._to_world[0])
        center = back[:3, :3] @ placed.center[0] + back[:3, 3]
        return Volume(placed.shape, center, back[:3, :3] @ placed.basis[0])

    def pose(self, parameters: Tensor) -> Pose:
        """The motion in this frame."""
        parts = parameters[:, :, None] * self.directions
        return Pose(parts[:, :3].sum(1), parts[:, 3:].sum(1) / self.lever)

    def tangents(self, geometry: Geometry, parameters: Tensor) -> Tensor:
        """``(6, views, 4, 3)``: the change of ``geometry`` that looks like each parameter's."""
        shifts, turns = pose_tangents(geometry, self.pose(parameters)).split(3)
        parts = (shifts, self.directions[:, :3]), (turns / self.lever, self.directions[:, 3:])
        return torch.cat([torch.einsum("jvab,vkj->kvab", *part) for part in parts])

    def world_pose(self, parameters: Tensor) -> Pose:
        """The whole motion, the initial one included, in the caller's coordinates."""
        matrix = self._to_world @ self.pose(parameters).matrix @ torch.linalg.inv(self._to_world)
        return (self._initial * as_pose(matrix)).about(self._initial.center).to(self.device)

    def corrected(self, world_pose: Pose) -> Geometry:
        """The caller's geometry for the volume at rest, without any pose that it carries."""
        carried = self._A.volume.pose
        whole = world_pose if carried is None else world_pose * carried
        return self._A.geometry.transformed(whole.inv)


def open_scan(A: Operator, projections: Any, initial: Any) -> tuple[Operator, Any, Gantry]:
    """Check the arguments; return the operator in 3D, the unread projections and the frame."""
    check_operator(A)
    data = A.as_projections(projections, lazy=True)
    if A.geometry.num_angles < 4:
        raise ValueError(
            f"The scan has {A.geometry.num_angles} views, too few to tell its own motion. "
            "With a prior volume, use register."
        )
    gantry = Gantry(A, initial, data.device if isinstance(data, Tensor) else torch.device("cpu"))
    if gantry.geometry.det_shape[1] < _NARROWEST:
        raise ValueError(f"The detector must be at least {_NARROWEST} pixels wide across the axis.")
    return A.replace(), data, gantry
