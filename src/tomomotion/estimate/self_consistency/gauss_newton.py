"""Gauss-Newton steps for the volume and the motion together.

Alternating between reconstruction and registration stalls, because the volume absorbs most of any
motion that changes slowly from view to view. Here the motion is eliminated from the linearised
problem instead, at the cost of a small solve a view, and conjugate gradients run on the volume that
remains. Each of their steps then already includes the motion's best answer to it.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool3d

from ...geometry import Geometry
from ...operators import Operator
from ...reconstruct.filters import ramp_taps
from .motion_model import MotionModel, parameters
from .motion_prior import independent_samples, learn_prior
from .schur import schur_solver
from .support import Scale, enclose, transfer

Follower = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From a change of the residual, the change of state that answers it and what then remains."""


class Progress(NamedTuple):
    """What a step achieved."""

    loss: float  # the residual's norm over the data's, both filtered
    moved: Tensor  # (views,), how far the step moved the object's points, in pixels of the scale
    squares: Tensor  # (views,), of the residual
    samples: float  # the number of independent values that a view's residual is worth
    score: Tensor  # (views,), the correlation of the filtered data with their model


class _Direction(NamedTuple):
    """A change of the volume, and the changes that follow from it."""

    volume: Tensor
    image: Tensor  # of the residual, with the motion held
    state: Tensor
    residual: Tensor  # with the motion following


class JointProblem:
    """``min ‖F (A(θ) x − y)‖²`` on one scale, plus a prior on θ.

    ``F`` is the fourth root of the ramp filter. The full ramp, ``FᵀF = |f|``, would be best for the
    volume, but the views constrain one another most at low frequencies; half of it serves both, and
    still mutes scatter. Filtered images are held as ``(views, pixels)``.
    """

    def __init__(
        self,
        A: Operator,
        scale: Scale,
        model: MotionModel,
        state: Tensor,
        previous: "JointProblem | None" = None,
    ) -> None:
        self.scale, self.model, self.state = scale, model, state
        self.caps: Tensor = state.new_ones(model.size) if previous is None else previous.caps
        grid, self.coverage = enclose(A, scale, self._geometry(), carve=previous is not None)
        self.A: Operator = A.replace(volume=grid, geometry=scale.geometry, model="astra")
        self.x: Tensor = torch.zeros_like(self.coverage)
        if previous is not None:
            self.x = transfer(previous.x, previous.A.volume, grid) * (self.coverage > 0)

        y = scale.projections
        columns = torch.arange(y.shape[2], dtype=torch.float64)
        values, vectors = torch.linalg.eigh(ramp_taps(columns[:, None] - columns))
        self.root = (vectors * values**0.25 @ vectors.T).to(y)
        self.data = self._filter(y)

    def settle(self, iterations: int) -> float:
        """Improve the volume alone, and return the loss."""
        B, rest = self.A.replace(geometry=self._geometry()), self.model.rest()
        residual = self._filter(B(self.x)) - self.data
        self._minimise(residual, residual.new_ones(1), lambda image: (rest, image), iterations)
        return float(residual.norm() / self.data.norm())

    def step(self, iterations: int) -> Progress:
        """Linearise in the motion, and improve both with so many conjugate gradients."""
        residual, J = self._linearise()
        self._remove_flicker(residual)
        squares = residual.square().sum(1, keepdim=True)
        typical = squares.median().clamp(min=1e-8 * self.data.square().sum(1).mean())
        # A view that fits far worse than the rest counts for less.
        trust = (4 * typical / squares).clamp(max=1)
        shape = self.scale.geometry.det_shape
        samples = independent_samples(residual.unflatten(1, shape), J[:, 0].unflatten(1, shape))
        weights = samples * (trust / typical).double().cpu()

        def jt_times(image: Tensor) -> Tensor:
            return weights * (image[:, None] @ J.mT)[:, 0].double().cpu()

        def j_times(change: Tensor) -> Tensor:
            return (parameters(change).to(J)[:, None] @ J)[:, 0]

        def follow(image: Tensor) -> tuple[Tensor, Tensor]:
            change = solve(-jt_times(image))
            return change, image + j_times(change)

        hessian, gradient = weights[:, :, None] * (J @ J.mT).double().cpu(), jt_times(residual)
        caps = self.caps * (self.model.in_plane | (not self.scale.is_flat))
        prior = learn_prior(self.model, self.state, hessian, gradient, self.scale.pitch[1], caps)
        solve = schur_solver(self.model, hessian, prior)
        present = (hessian @ parameters(self.state)[:, :, None])[:, :, 0]
        change = solve(present - gradient) - self.state
        residual += j_times(change)
        change += self._minimise(residual, trust, follow, iterations)
        self.state = self.state + change

        travel = parameters(change) * self.model.radian[0] / self.model.radian
        return Progress(
            loss=float(residual.norm() / self.data.norm()),
            moved=travel.norm(dim=1) / self.scale.pitch[1],
            squares=residual.square().sum(1).cpu(),
            samples=samples,
            score=torch.cosine_similarity(self.data + residual, self.data).cpu(),
        )

    def discourage_negatives(self) -> None:
        """Clip the volume at zero, if the data allow that; later steps may undo it.

        Where few rays reach, negative voxels can stand in for motion.
        """
        if self.scale.projections.min() > -0.05:
            self.x.clamp_(min=0)
            self.settle(2)

    def without(self, doubtful: Tensor, cap: float) -> "JointProblem":
        """A copy that resets some parameters and caps their prior, with an empty volume."""
        other = copy.copy(self)
        other.caps = self.caps.where(~doubtful, cap)
        other.state = torch.cat([self.state[:-1] * ~doubtful, self.state[-1:]])
        other.x, other.data = torch.zeros_like(self.x), self.data.clone()
        return other

    def noise(self) -> Tensor:
        """``(views,)``: the part of the squared residual that white noise accounts for."""
        return self._filter(self.scale.noise).square().sum(1).cpu()

    def _linearise(self) -> tuple[Tensor, Tensor]:
        """The residual, and its ``(views, size, pixels)`` Jacobian."""
        model, now = self.model, parameters(self.state)
        tangents = model.tangents(self.A.geometry, now)
        images, derivatives = self.A.derivatives(self.x, tangents, pose=model.pose(now))
        J = images.new_empty(len(self.data), model.size, self.data.shape[1])
        for index, derivative in enumerate(derivatives):
            J[:, index] = self._filter(derivative)
        return self._filter(images) - self.data, J

    def _remove_flicker(self, residual: Tensor) -> None:
        """Take out of the data, and so the residual, what a flickering source adds to each view."""
        level = self.root.sum(0).repeat(self.scale.geometry.det_shape[0])
        offsets = residual @ level / level.square().sum()
        offsets -= offsets.median()
        self.data.addr_(offsets, level)
        residual.addr_(offsets, level, alpha=-1)

    def _minimise(
        self,
        residual: Tensor,
        trust: Tensor,
        follow: Follower,
        iterations: int,
    ) -> Tensor:
        """Conjugate gradients on ``x`` and, in place, ``residual``; returns the state's change.

        The faster voxel-driven backprojector only proposes directions. Conjugacy and step lengths
        come from the projections, so the cost falls although it is not the exact transpose.
        """
        B = self.A.replace(geometry=self._geometry())
        change, last, size, gain = self.model.rest(), None, 0.0, self._gain()
        for _ in range(iterations):
            gradient = B.T(self._unfilter(trust * residual))
            volume = gain * _smoothed(_smoothed(gain * gradient))
            volume /= volume.abs().max().clamp(min=1e-30)
            image = self._filter(B(volume))
            new = _Direction(volume, image, *follow(image))
            if last is not None:
                overlap = float((trust * image * last.residual).sum()) / size
                new = _Direction(*(a.sub(b, alpha=overlap) for a, b in zip(new, last, strict=True)))
            weighted = trust * new.image
            last, size = new, float((weighted * new.residual).sum())
            if not size > 0:
                break
            length = -float((weighted * residual).sum()) / size
            self.x.add_(new.volume, alpha=length)
            residual.add_(new.residual, alpha=length)
            change += length * new.state
        return change

    def _gain(self) -> Tensor:
        """The root of the preconditioner's diagonal.

        It favours voxels near matter. Together with the smoothing, this has the motion explain a
        misfit before streaks in the air can, which would then hold the motion where it is.
        """
        gain = (self.coverage > 0) / (self.coverage + 0.3)
        if self.x.any():
            matter = max_pool3d(self.x.abs()[None], 3, 1, 1)[0]
            gain *= 0.05 + (matter * (matter.sum() / matter.square().sum())).clamp(max=1)
        return gain.sqrt()

    def _geometry(self) -> Geometry:
        pose = self.model.pose(parameters(self.state))
        return self.scale.geometry.transformed(pose.inv).detach()

    def _filter(self, projections: Tensor) -> Tensor:
        return (projections @ self.root).transpose(0, 1).flatten(1)

    def _unfilter(self, image: Tensor) -> Tensor:
        """The transpose of ``_filter``."""
        rows = image.unflatten(1, self.scale.geometry.det_shape) @ self.root
        return rows.transpose(0, 1).contiguous()


def _smoothed(x: Tensor) -> Tensor:
    """A symmetric three-tap blur along each axis that removes no frequency altogether."""
    for dim, n in enumerate(x.shape):
        blurred = 0.64 * x
        blurred.narrow(dim, 1, n - 1).add_(x.narrow(dim, 0, n - 1), alpha=0.18)
        blurred.narrow(dim, 0, n - 1).add_(x.narrow(dim, 1, n - 1), alpha=0.18)
        x = blurred
    return x
