"""What the object may do: its parameters in each view, and the gauge that the scan cannot fix."""

from abc import ABC, abstractmethod
from collections.abc import Collection

import torch
from torch import Tensor

from ... import _checks
from ...geometry import Geometry, Pose, even_spline_basis
from ...operators.derivatives import pose_tangents
from .frame import Frame

PARAMETERS = ("across", "along", "depth", "roll", "tilt", "spin")
"""Rigid motion as each view sees it: shifts across the rotation axis, along it and along the beam;
rotations about the beam, about the line across the axis, and about the axis."""


class MotionModel(ABC):
    """``size`` parameters for each view, all of them lengths in the frame's unit.

    A *state* is ``(views + 1, size)``: the varying part of each view, then a part that is constant.
    The varying part holds no *gauge mode*, that is, nothing that only moves or scales the volume.
    """

    frame: Frame
    size: int
    varies: Tensor  # (size,) booleans: the parameters that may change from view to view
    constant: Tensor  # (size,) booleans: those that may have a constant part
    in_plane: Tensor  # (size,) booleans: those that a single slice shows
    radian: Tensor  # (size,): how much of each moves the image as far as a radian of roll does
    widest_std: Tensor  # (size,): the largest prior standard deviation, in those radians
    constant_std: Tensor  # (size,): the least one of the constant part, likewise
    trend: Tensor  # (views, n): an orthonormal basis of what changes slowly from view to view
    splines: Tensor | None  # (views, size, n): a basis to which the varying part is confined

    @abstractmethod
    def pose(self, parameters: Tensor) -> Pose:
        """The motion in the frame, for ``(views, size)`` parameters."""

    @abstractmethod
    def tangents(self, geometry: Geometry, parameters: Tensor) -> Tensor:
        """``(size, views, 4, 3)``: the change of ``geometry`` that looks like each parameter's."""

    @abstractmethod
    def gauge(self, active: Tensor) -> Tensor:
        """``(views, size, n)``: the orthonormal gauge modes that the active parameters can make."""

    def rest(self) -> Tensor:
        """The state of no motion."""
        return self.radian.new_zeros(len(self.trend) + 1, self.size)


class RigidMotion(MotionModel):
    """The ``PARAMETERS``. A rotation is measured by how far it moves a point at ``lever``.

    With ``for_sharpness`` there is no mean tilt, and the object does not move as a whole even where
    that takes the help of a held depth. A measure of sharpness would use the one to hide cone-beam
    artefacts, and the other to push edges out of the volume.
    """

    size = len(PARAMETERS)

    def __init__(
        self,
        frame: Frame,
        free: Collection[str] | None = None,
        constant: Collection[str] | None = None,
        knots: int | None = None,
        for_sharpness: bool = False,
    ) -> None:
        self.frame, geometry, views = frame, frame.geometry, len(frame.geometry)
        depth, tilt = PARAMETERS.index("depth"), PARAMETERS.index("tilt")
        # Any other constant only moves or scales the reconstruction.
        self.constant = flags(constant, ("across", "roll", "tilt"), "constant")
        self.varies, self.in_plane = flags(free), flags(("across", "depth", "spin"))
        if constant is None:
            self.constant &= self.varies
        self.varies[depth] &= geometry.is_cone
        self.constant[tilt] &= not for_sharpness
        if not (self.varies | self.constant).any():
            raise ValueError("free and constant leave nothing that this scan can determine.")

        self.lever, self.directions = geometry.det_shape[1] / 4, frame.axes[:, [0, 1, 2, 2, 0, 1]]
        self.radian = torch.full([self.size], self.lever, dtype=torch.float64)
        if geometry.is_cone:
            self.radian[depth] = geometry.src_pos.norm(dim=1).mean()
        self.widest_std = self.radian.new_tensor([1.0, 1.0, 0.1, 0.2, 0.2, 0.2])
        self.constant_std = self.radian.new_tensor([10.0, 0.0, 0.0, 0.1, 0.01, 0.0])

        # The parameters of a shift and a rotation of the object in its own axes; then of its scale.
        rigid = self.radian.new_zeros(views, self.size, self.size)
        rigid[:, :3, :3], rigid[:, 3:, 3:] = self.directions.split(3, 1)
        means = torch.eye(self.size).to(rigid)[:, [depth, tilt] if for_sharpness else [depth]]
        modes = torch.cat([rigid, means.expand(views, self.size, -1)], 2)
        modes[:, depth] *= self.varies[depth] if for_sharpness else geometry.is_cone
        self._modes, self.trend, self.splines = orthonormal(modes), trend_basis(views), None
        if knots is not None:
            if _checks.integer(knots, "knots", least=2) > views:
                raise ValueError(f"knots must not exceed the {views} views, but is {knots}.")
            spline = even_spline_basis(knots, views)
            self.splines = (rigid[..., None] * spline[:, None, None]).flatten(2)

    def pose(self, parameters: Tensor) -> Pose:
        parts = parameters[:, :, None] * self.directions
        return Pose(parts[:, :3].sum(1), parts[:, 3:].sum(1) / self.lever)

    def tangents(self, geometry: Geometry, parameters: Tensor) -> Tensor:
        shifts, rotations = pose_tangents(geometry, self.pose(parameters)).split(3)
        parts = zip((shifts, rotations / self.lever), self.directions.split(3, 1), strict=True)
        return torch.cat([torch.einsum("jvab,vkj->kvab", *part) for part in parts])

    def gauge(self, active: Tensor) -> Tensor:
        held = self._modes[:, ~active].flatten(0, 1)
        fractions, mixes = torch.linalg.eigh(held.T @ held)
        return self._modes @ mixes[:, fractions < 0.01] * active[:, None]


def flags(names: object, allowed: tuple[str, ...] = PARAMETERS, argument: str = "free") -> Tensor:
    """A boolean for each of the ``PARAMETERS``: whether it is named. None names all allowed."""
    names = allowed if names is None else (names,) if isinstance(names, str) else names
    if not isinstance(names, Collection) or not all(
        isinstance(name, str) and name in allowed for name in names
    ):
        raise ValueError(f"{argument} must hold names out of {allowed}, not {names!r}.")
    return torch.tensor([name in names for name in PARAMETERS])


def parameters(state: Tensor) -> Tensor:
    """``(views, size)``: the sum of the varying and the constant part."""
    return state[:-1] + state[-1]


def trend_basis(views: int, knots: int = 24) -> Tensor:
    """``(views, n)``: orthonormal splines of up to so many knots, of six views or more each."""
    return torch.linalg.qr(even_spline_basis(max(2, min(knots, views // 6)), views)).Q


def project_out(modes: Tensor, columns: Tensor) -> Tensor:
    """The ``(views, size, n)`` columns less their parts along the orthonormal modes."""
    return columns - modes @ (modes.flatten(0, 1).T @ columns.flatten(0, 1))


def orthonormal(columns: Tensor) -> Tensor:
    """An orthonormal basis of the ``(views, size, n)`` columns."""
    values, mixes = torch.linalg.eigh(columns.flatten(0, 1).T @ columns.flatten(0, 1))
    kept = values > 1e-12 * values[-1:].clamp(min=1e-6)
    return columns @ (mixes[:, kept] / values[kept].sqrt())
