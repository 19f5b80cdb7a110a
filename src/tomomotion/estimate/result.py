"""What every estimator returns."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..geometry import Geometry, Pose


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """An estimate of motion or geometry.

    The arrays are torch tensors if the projections were, and NumPy arrays otherwise.

    Attributes:
        pose: The motion of the object, for ``A(x, pose=fit.pose)``.
        geometry: The corrected projection geometry with the volume at rest, so that
            ``operator(vg, fit.geometry)`` needs no pose.
        score: ``(views,)``, how well each view is explained; higher is better. Each estimator
            names its measure.
        converged: ``(views,)`` booleans, false for the views whose estimate should not be trusted.
        history: The loss as the estimate advanced; the same values that the callback saw.
        covariance: ``(steps, n, n)`` for ``pose.translation``, ``pose.rotation`` and any further
            parameters, or None if the estimator has none.
    """

    pose: Pose
    geometry: Geometry
    score: Any
    converged: Any
    history: list[float] = field(default_factory=list)
    covariance: Any = None

    @property
    def std(self) -> Any:
        """``(steps, n)`` standard deviations: the roots of the diagonal of ``covariance``."""
        if self.covariance is None:
            return None
        return self.covariance.diagonal(0, -2, -1) ** 0.5

    def to(self, device: torch.device | str) -> "Fit":
        """This result with its tensors on another device."""
        names = ("pose", "geometry", "score", "converged", "covariance")
        values = {name: getattr(self, name) for name in names}
        return replace(self, **{k: v.to(device) for k, v in values.items() if hasattr(v, "to")})

    def __repr__(self) -> str:
        score = torch.as_tensor(self.score).median()
        return (
            f"Fit({int(self.converged.sum())} of {len(self.converged)} views converged, "
            f"median score {score:.6g})"
        )


def make_fit(
    projections: Any,
    *,
    pose: Pose,
    geometry: Geometry,
    score: Tensor,
    converged: Tensor,
    history: list[float],
    covariance: Tensor | None = None,
) -> Fit:
    """A result without gradients, in the kind of array that the caller's projections were."""

    def convert(array: Tensor) -> Any:
        if isinstance(projections, Tensor):
            return array.detach().to(projections.device)
        return array.numpy(force=True)

    spread = None if covariance is None else convert(covariance)
    return Fit(
        pose.detach(), geometry.detach(), convert(score), convert(converged), list(history), spread
    )
