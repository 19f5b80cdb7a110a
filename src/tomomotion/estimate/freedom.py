"""Which motions an estimate from the scan alone may use, and least squares within them."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..geometry import even_spline_basis
from .checks import check_count
from .gantry import PARAMETERS, Gantry

CONSTANT = ("across", "roll", "tilt")
"""The parameters whose mean the data determine: the axis's offset, roll and tilt. A constant shift
along the axis, spin or depth only moves or scales the reconstruction."""

_TREND = 24  # the most knots of the trend
_DEPTH, _TILT = PARAMETERS.index("depth"), PARAMETERS.index("tilt")


class Prior(NamedTuple):
    """``(6,)`` standard deviations; zero holds a parameter."""

    spread: Tensor  # of the varying part
    jitter: Tensor  # of the varying part about its trend, no larger than the spread
    reach: Tensor  # of the constant part


class Freedom:
    """Motion as a part that varies by view, plus a part that is constant in the gantry's frame.

    A *state* is ``(views + 1, 6)``: the varying part of each view, then the constant part. The
    varying part never moves or scales the object as a whole, which fixes the gauge.

    With ``for_sharpness`` it also has no mean tilt, and does not move the object as a whole even
    where that takes the help of a held depth. A measure of sharpness would use the one to hide
    cone-beam artefacts, and the other to push edges out of the volume.

    Attributes:
        varies: ``(6,)`` booleans, the parameters that may change by view.
        constant: ``(6,)`` booleans, those that may have a constant part.
        trend: ``(views, n)``, an orthonormal basis of what changes slowly from view to view.
    """

    def __init__(
        self,
        gantry: Gantry,
        free: Any,
        constant: Any,
        knots: int | None,
        for_sharpness: bool = False,
    ) -> None:
        self.gantry = gantry
        self.varies = _chosen(PARAMETERS if free is None else free, PARAMETERS, "free")
        self.constant = _chosen(CONSTANT if constant is None else constant, CONSTANT, "constant")
        if constant is None and free is not None:
            self.constant &= self.varies
        self.varies[_DEPTH] &= gantry.geometry.is_cone
        self.constant[_TILT] &= not for_sharpness
        if not (self.varies | self.constant).any():
            raise ValueError("free and constant leave nothing that this scan can determine.")

        views = len(gantry.geometry)
        # (views, 6, 6): the parameters of a shift and a turn of the object, in its own axes.
        self._rigid = gantry.directions.new_zeros(views, 6, 6)
        self._rigid[:, :3, :3], self._rigid[:, 3:, 3:] = gantry.directions.split(3, 1)
        means = torch.eye(6).to(self._rigid)[:, [_DEPTH, _TILT] if for_sharpness else [_DEPTH]]
        self._fixed = torch.cat([self._rigid, means.expand(views, 6, -1)], 2)
        if not (self.varies[_DEPTH] if for_sharpness else gantry.geometry.is_cone):
            self._fixed[:, _DEPTH] = 0
        self.trend = trend_basis(views, _TREND)
        self._spline = None
        if knots is not None:
            if check_count(knots, "knots", least=2) > views:
                raise ValueError(f"knots must not exceed the {views} views, but is {knots}.")
            self._spline = even_spline_basis(knots, views)

    def rest(self) -> Tensor:
        """The state of no motion."""
        return self._rigid.new_zeros(len(self._rigid) + 1, 6)

    def projection(self, varying: Tensor, constant: Tensor) -> Callable[[Tensor], Tensor]:
        """The map from parameters to the nearest state that uses only those which are flagged."""
        metric = torch.eye(6).to(self._rigid).expand_as(self._rigid)
        spread = 1e2 * varying.to(metric)
        return self.solver(metric, Prior(spread, spread, 1e3 * constant.to(metric)))

    def in_place(self, active: Tensor) -> Callable[[Tensor], Tensor]:
        """The map that rids parameters of what moves the whole object through the active ones.

        In less than a full turn, a constant part does some of that, and no prior may hold it.
        """
        gauge = self._gauge(active & self.varies)
        return lambda motion: _without(gauge, motion[..., None])[..., 0]

    def solver(self, curvature: Tensor, prior: Prior) -> Callable[[Tensor], Tensor]:
        """The map from ``b`` to the state that minimises ``½ θᵀ H θ − bᵀ θ`` plus the prior.

        ``curvature`` is ``(views, 6, 6)``, each view's ``H``.
        """
        spread, jitter = prior.spread * self.varies, prior.jitter * self.varies
        reach, gauge = prior.reach * self.constant, self._gauge(spread > 0)
        if self._spline is None:
            local, slow = posterior(curvature, jitter), (spread**2 - jitter**2).sqrt()
            smooth = self.trend[:, None, None] * slow.diag()[:, slow > 0, None]
            smooth = _without(gauge, smooth.flatten(2))
        else:
            local, smooth = torch.zeros_like(curvature), self._smooth_basis(spread, gauge)
            gauge = gauge[..., :0]
        basis = torch.cat([reach.diag().expand(len(curvature), 6, 6), smooth], 2)

        # The views couple only through a few columns: coefficients, then Lagrange multipliers.
        coupling = torch.cat([curvature @ basis, gauge], 2)
        response = local @ coupling
        count = basis.shape[2]
        schur = -coupling.flatten(0, 1).T @ response.flatten(0, 1)
        schur[:count, :count] += basis.flatten(0, 1).T @ coupling.flatten(0, 1)[:, :count]
        schur.diagonal()[:count] += 1
        factors = torch.linalg.lu_factor(schur)

        def solve(b: Tensor) -> Tensor:
            right = -b.flatten() @ response.flatten(0, 1)
            right[:count] += b.flatten() @ basis.flatten(0, 1)
            shared = torch.linalg.lu_solve(*factors, right[:, None])[:, 0]
            varying = (local @ b[:, :, None])[:, :, 0] - response @ shared
            return torch.cat(
                [varying + basis[..., 6:] @ shared[6:count], (reach * shared[:6])[None]]
            )

        return solve

    def _gauge(self, active: Tensor) -> Tensor:
        """``(views, 6, n)``: orthonormal motions of the whole object, in active parameters."""
        modes = _span(self._fixed)
        held = modes[:, ~active].flatten(0, 1)
        shares, mixes = torch.linalg.eigh(held.T @ held)
        return modes @ mixes[:, shares < 0.01] * active[:, None]

    def _smooth_basis(self, spread: Tensor, gauge: Tensor) -> Tensor:
        """``(views, 6, n)``: splines of the object's pose, scaled to have a unit prior."""
        assert self._spline is not None
        basis = (self._rigid[..., None] * self._spline[:, None, None]).flatten(2)
        basis = _without(gauge, basis * (spread > 0)[:, None])
        return _span(_span(basis) / spread.where(spread > 0, 1.0)[:, None]) * spread[:, None]


def trend_basis(views: int, knots: int) -> Tensor:
    """``(views, n)``: orthonormal splines of up to so many knots, of six views or more each."""
    return torch.linalg.qr(even_spline_basis(max(2, min(knots, views // 6)), views)).Q


def parameters(state: Tensor) -> Tensor:
    """``(views, 6)``: the sum of both parts."""
    return state[:-1] + state[-1]


def posterior(curvature: Tensor, spread: Tensor) -> Tensor:
    """``(H + diag(spread)⁻²)⁻¹``, also where the spread is zero."""
    outer = spread[:, None] * spread
    return outer * torch.linalg.inv(outer * curvature + torch.eye(6).to(curvature))


def _without(modes: Tensor, columns: Tensor) -> Tensor:
    """The ``(views, 6, n)`` columns less their parts along the orthonormal modes."""
    return columns - modes @ (modes.flatten(0, 1).T @ columns.flatten(0, 1))


def _span(columns: Tensor) -> Tensor:
    """An orthonormal basis of the ``(views, 6, n)`` columns."""
    if columns.shape[2] == 0:
        return columns
    values, mixes = torch.linalg.eigh(columns.flatten(0, 1).T @ columns.flatten(0, 1))
    kept = values > 1e-12 * values[-1].clamp(min=1e-6)
    return columns @ (mixes[:, kept] / values[kept].sqrt())


def _chosen(names: Any, allowed: tuple[str, ...], argument: str) -> Tensor:
    names = (names,) if isinstance(names, str) else names
    if not isinstance(names, Collection) or not all(
        isinstance(name, str) and name in allowed for name in names
    ):
        raise ValueError(f"{argument} must hold names out of {allowed}, not {names!r}.")
    return torch.tensor([name in names for name in PARAMETERS])
