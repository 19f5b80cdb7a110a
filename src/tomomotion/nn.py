"""Motion as the parameters of a ``torch.nn.Module``."""

from typing import Any

import torch
from torch import Tensor

from . import _checks
from ._typing import Array, ToNumbers, ToPose
from .geometry import Pose, as_pose, even_spline_basis
from .operators import Operator, check_operator

__all__ = ["Motion"]


class Motion(torch.nn.Module):
    """An operator whose object moves, with that motion as learnable parameters.

    The ``state_dict`` holds ``translation``, ``rotation`` and ``center``, and not the operator.
    Translations are lengths and rotations radians, so give them separate learning rates.

    Args:
        A: The operator.
        knots: The number of poses to learn, joined by a cubic spline. 1 is a single pose for the
            whole scan. By default every view has its own.
        initial: The motion to start from, such as ``fit.pose``; a spline takes its best fit.
        center: The ``(3,)`` centre of rotation; by default the middle of the volume.

    Attributes:
        translation: The ``(knots, 3)`` parameter.
        rotation: The ``(knots, 3)`` parameter, of rotation vectors.

    Examples:
        >>> pg = astra.create_proj_geom("parallel3d", 1, 1, 8, 12, np.linspace(0, 3, 20))
        >>> motion = tm.nn.Motion(tm.operator(astra.create_vol_geom(8, 8, 8), pg), knots=4)
        >>> motion(tm.phantom.head(8)).square().sum().backward()
        >>> motion.translation.grad.shape, len(motion.pose)
        (torch.Size([4, 3]), 20)
    """

    center: Tensor
    basis: Tensor | None

    def __init__(
        self,
        A: Operator,
        *,
        knots: int | None = None,
        initial: ToPose | None = None,
        center: ToNumbers | None = None,
    ) -> None:
        super().__init__()
        check_operator(A)
        views = A.geometry.num_angles
        if knots is not None and _checks.integer(knots, "knots") > views:
            raise ValueError(f"knots must be between 1 and the {views} views, not {knots}.")
        center = Pose(center=A.volume.placed().center.mean(0) if center is None else center).center
        if center.shape != (1, 3):
            raise ValueError(f"center must have shape (3,), but has {tuple(center.shape)}.")
        start = Pose() if initial is None else as_pose(initial, "initial").detach()
        _checks.steps(views, initial=len(start))
        if start.center.ndim > 2:
            raise ValueError("initial must be one motion, not a batch of them.")

        start = start.to("cpu").about(center.detach().cpu())
        values = torch.cat([start.translation, start.rotation], 1).expand(views, 6)
        basis = None if knots is None else even_spline_basis(int(knots), views)
        if basis is not None:
            values = torch.linalg.lstsq(basis, values).solution
        values = values.to(torch.get_default_dtype())
        self.operator = A
        self.translation = torch.nn.Parameter(values[:, :3].contiguous().clone())
        self.rotation = torch.nn.Parameter(values[:, 3:].contiguous().clone())
        self.register_buffer("center", center[0].detach().cpu().clone())
        self.register_buffer("basis", basis, persistent=False)

    @property
    def pose(self) -> Pose:
        """The pose of each view for the present parameters, with gradients."""
        if self.basis is None:
            return Pose(self.translation, self.rotation, self.center)
        basis = self.basis.double()  # which autocast leaves alone
        return Pose(basis @ self.translation.double(), basis @ self.rotation.double(), self.center)

    def forward(self, volume: Array) -> Any:
        """``A(volume, pose=self.pose)``."""
        return self.operator(volume, pose=self.pose)

    def backproject(self, projections: Array) -> Any:
        """``A.T(projections, pose=self.pose)``."""
        return self.operator.T(projections, pose=self.pose)

    def extra_repr(self) -> str:
        return f"{self.operator!r}, knots={len(self.translation)}"
