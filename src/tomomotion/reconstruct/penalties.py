"""Penalties on the volume, for ``wls``."""

import math
from typing import NamedTuple, Protocol

from torch import Tensor


class Penalty(Protocol):
    """A smooth, convex function of the volume."""

    @property
    def diagonal(self) -> float:
        """A typical diagonal element of its Hessian, for the preconditioner."""

    @property
    def is_quadratic(self) -> bool:
        """Whether one Newton step ends a line search."""

    def value(self, x: Tensor) -> float: ...

    def add_gradient(self, x: Tensor, out: Tensor) -> None: ...

    def along(self, x: Tensor, direction: Tensor) -> tuple[float, float]:
        """The slope along ``direction``, and the second derivative of a majorising parabola."""


class Huber(NamedTuple):
    """``strength · Σ ψ(differences between neighbours)``; ``ψ(t)`` is ``t²/2`` up to ``knee``."""

    strength: float
    knee: float = math.inf

    @property
    def diagonal(self) -> float:
        return 6 * self.strength

    @property
    def is_quadratic(self) -> bool:
        return self.knee == math.inf

    def value(self, x: Tensor) -> float:
        steps = ((t, t.clamp(-self.knee, self.knee)) for t in _differences(x))
        return self.strength * sum(inner(slope, t - slope / 2) for t, slope in steps)

    def add_gradient(self, x: Tensor, out: Tensor) -> None:
        for dim, t in enumerate(_differences(x)):
            slope = t.clamp_(-self.knee, self.knee).mul_(self.strength)
            out.narrow(dim, 1, t.shape[dim]).add_(slope)
            out.narrow(dim, 0, t.shape[dim]).sub_(slope)

    def along(self, x: Tensor, direction: Tensor) -> tuple[float, float]:
        slope = curvature = 0.0
        for t, d in zip(_differences(x), _differences(direction), strict=True):
            scaled = d if self.is_quadratic else d * (self.knee / t.abs()).clamp_(max=1)
            slope, curvature = slope + inner(scaled, t), curvature + inner(scaled, d)
        return self.strength * slope, self.strength * curvature


def inner(a: Tensor, b: Tensor) -> float:
    return float((a * b).sum())


def _differences(x: Tensor) -> list[Tensor]:
    return [x.diff(dim=dim) for dim in range(3)]
