"""The minimiser of penalised weighted least squares."""

from collections.abc import Sequence

from torch import Tensor

from ..operators import Operator
from .penalties import Penalty, inner


class ConjugateGradients:
    """Polak-Ribière conjugate gradients, whose steps bend along the bound if there is one."""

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
    ) -> None:
        self.A, self.voxel, self.w = A, voxel, w
        self.penalties, self.nonnegative = penalties, nonnegative
        self.x, self.residual = x, residual
        # The floor keeps voxels that few rays reach from soaking up the noise of those rays.
        floor = 0.3 * float(diagonal.mean()) + sum(each.diagonal for each in penalties)
        self.preconditioner = 1 / (diagonal + (floor or 1.0))
        self.previous: tuple[Tensor, Tensor, float] | None = None

    def cost(self) -> float:
        misfit = inner(self.w * self.residual, self.residual) / 2
        return misfit + sum(penalty.value(self.x) for penalty in self.penalties)

    def step(self) -> float:
        """Lower the cost, and return the norm of the change."""
        gradient = self.A.reverse(self.w * self.residual).div_(self.voxel)
        for penalty in self.penalties:
            penalty.add_gradient(self.x, gradient)
        if self.nonnegative:
            gradient.masked_fill_((self.x <= 0) & (gradient > 0), 0)
        direction = -self.preconditioner * gradient
        size = -inner(direction, gradient)
        if size == 0:
            return 0.0
        if self.previous is not None:
            last_gradient, last_direction, last_size = self.previous
            keep = max(0.0, (size + inner(direction, last_gradient)) / last_size)
            conjugate = direction + keep * last_direction
            if self.nonnegative:
                conjugate.masked_fill_((self.x <= 0) & ((conjugate < 0) | (gradient == 0)), 0)
            if inner(conjugate, gradient) < -0.1 * size:
                direction = conjugate
        self.previous = gradient, direction, size

        image, length = self._search(direction)
        if self.nonnegative and (self.x + length * direction).min() < 0:
            reach = length
            while inner(bent := (reach * direction).maximum(-self.x), gradient) > 0:
                reach /= 4
            direction = bent
            image, length = self._search(direction)
            length = min(length, 1.0)
        self.x.add_(direction, alpha=length)
        self.residual.add_(image, alpha=length)
        return abs(length) * float(direction.norm())

    def _search(self, direction: Tensor) -> tuple[Tensor, float]:
        """The projections of ``direction``, and the best step along it."""
        image = self.A(direction).div_(self.voxel)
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
