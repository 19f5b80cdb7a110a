"""The minimiser of penalised weighted least squares."""

from collections.abc import Sequence

from torch import Tensor

from ..operators import Operator
from .penalties import Penalty, inner
from .seams import Seam

Unknowns = list[Tensor]
"""Values for the volume, and then for each seam."""


class ConjugateGradients:
    """Polak-Ribière conjugate gradients, whose steps bend along the bound if there is one.

    The ``seams`` are further unknowns, free of penalty and bound. Only their effect on the residual
    is kept.
    """

    def __init__(
        self,
        A: Operator,
        voxel: float,
        w: Tensor,
        penalties: Sequence[Penalty],
        nonnegative: bool,
        x: Tensor,
        residual: Tensor,
        diagonal: Tensor,
        seams: Sequence[Seam] = (),
    ) -> None:
        self.A, self.voxel, self.w, self.seams = A, voxel, w, seams
        self.penalties, self.nonnegative = penalties, nonnegative
        self.x, self.residual = x, residual
        # The floor keeps voxels that few rays reach from soaking up the noise of those rays.
        floor = 0.3 * float(diagonal.mean()) + sum(each.diagonal for each in penalties)
        self.preconditioner = 1 / (diagonal + (floor or 1.0))
        self.previous: tuple[Unknowns, Unknowns, float] | None = None

    def cost(self) -> float:
        misfit = inner(self.w * self.residual, self.residual) / 2
        return misfit + sum(penalty.value(self.x) for penalty in self.penalties)

    def step(self) -> float:
        """Lower the cost, and return the norm of the change."""
        gradient = self._gradient()
        direction = [-self.preconditioner * gradient[0], *(-each for each in gradient[1:])]
        size = -_inner(direction, gradient)
        if size == 0:
            return 0.0
        if self.previous is not None:
            last_gradient, last_direction, last_size = self.previous
            keep = max(0.0, (size + _inner(direction, last_gradient)) / last_size)
            conjugate = [a + keep * b for a, b in zip(direction, last_direction, strict=True)]
            if self.nonnegative:
                is_held = (self.x <= 0) & ((conjugate[0] < 0) | (gradient[0] == 0))
                conjugate[0].masked_fill_(is_held, 0)
            if _inner(conjugate, gradient) < -0.1 * size:
                direction = conjugate
        self.previous = gradient, direction, size

        image, length = self._search(*direction)
        if self.nonnegative and (self.x + length * direction[0]).min() < 0:
            reach = length
            while _inner(bent := self._bent(direction, reach), gradient) > 0:
                reach /= 4
            direction = bent
            image, length = self._search(*direction)
            length = min(length, 1.0)
        self.x.add_(direction[0], alpha=length)
        self.residual.add_(image, alpha=length)
        return abs(length) * float(direction[0].norm())

    def _gradient(self) -> Unknowns:
        weighted = self.w * self.residual
        gradient = self.A.reverse(weighted).div_(self.voxel)
        for penalty in self.penalties:
            penalty.add_gradient(self.x, gradient)
        if self.nonnegative:
            gradient.masked_fill_((self.x <= 0) & (gradient > 0), 0)
        return [gradient, *(seam.reverse(weighted) for seam in self.seams)]

    def _bent(self, direction: Unknowns, length: float) -> Unknowns:
        """A step of this length, cut off where it would cross the bound."""
        volume, *seams = (length * each for each in direction)
        return [volume.maximum(-self.x), *seams]

    def _search(self, direction: Tensor, *matter: Tensor) -> tuple[Tensor, float]:
        """The projections of ``direction`` and the seams' ``matter``, and the best step."""
        image = self.A(direction).div_(self.voxel)
        for seam, own in zip(self.seams, matter, strict=True):
            image += seam(own)
        weighted = self.w * image
        slope, curvature = inner(weighted, self.residual), inner(weighted, image)
        length = 0.0
        for _ in range(3):
            x = self.x + length * direction
            terms = [(slope + length * curvature, curvature)]
            terms += [penalty.along(x, direction) for penalty in self.penalties]
            first, second = map(sum, zip(*terms, strict=True))
            length -= first / second if second > 0 else 0.0
            if all(penalty.is_quadratic for penalty in self.penalties):
                break
        return image, length


def _inner(a: Unknowns, b: Unknowns) -> float:
    return sum(map(inner, a, b))
