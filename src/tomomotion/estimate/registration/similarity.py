"""The built-in losses as least-squares problems, from the derivative images.

Each takes a *stack* ``(n, size + 2, rows, columns)``: the Jacobian of the simulated images, those
images, and the measured ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ... import losses
from ...losses.similarity import neighbours, slope
from .gram import Gram, products
from .pyramid import Level, roughness


class Quadratic(NamedTuple):
    """A loss near a state, ``loss + gradient·step + ½ step·hessian·step``, for each of n states."""

    loss: Tensor
    gradient: Tensor
    hessian: Tensor


Linearised = tuple[Quadratic, Callable[[], Tensor]]
"""The Gauss-Newton model, and a function that gives the *influence* ``(n, size, rows, columns)``:
the gradient's derivative in each measured pixel, up to sign."""


class Correlation:
    """``"ncc"``, and the base of the other losses."""

    is_robust = False  # whether things that only one image shows leave the minimum in place

    @property
    def coarse(self) -> "Correlation":
        """The loss for the first level of the search, which needs a wide basin."""
        return self

    def __call__(self, simulated: Tensor, measured: Tensor, mask: Tensor | None) -> Tensor:
        """The loss of each of ``(rows, n, columns)`` images, for autograd."""
        return 1 - losses.ncc(simulated, measured, mask=mask, per_view=True)

    def linearise(self, level: Level, stack: Tensor, weights: Tensor | None) -> Linearised:
        # 1 − NCC is half the squared distance between the images, each centred and of length one.
        gram = Gram.of(stack, weights)
        g, ncc = gram.centred / gram.centred[:, -2:-1, -2:-1], gram.correlation
        gain = g[:, :-2, -2]
        gradient = ncc[:, None] * gain - g[:, :-2, -1] / g[:, -1:, -1].sqrt()
        hessian = g[:, :-2, :-2] - gain[:, :, None] * gain[:, None]

        def influence() -> Tensor:
            part = stack[:, :-1] - gram.means[:, :-1, None].to(stack)
            scale = gram.centred[:, -2:-1, -2:-1].sqrt() * gram.centred[:, -1:, -1:].sqrt()
            part = part[:, :-1].addcmul_(gain[..., None, None].to(part), part[:, -1:], value=-1)
            return _weighted(part, weights, scale * gram.total)

        return Quadratic(1 - ncc, gradient, hessian * ncc.clamp(min=0.3)[:, None, None]), influence

    def gradient_covariance(
        self, influence: Tensor, stack: Tensor, weights: Tensor | None
    ) -> Tensor:
        """``Σ σ² influence²``, with each pixel's own σ, since photon noise is far from uniform."""
        # The finest detail of the residual is noise; errors of the model are smoother.
        g = Gram.of(stack[:, -2:], weights).centred
        residual = stack[:, -1] - stack[:, -2] * (g[:, :1, 1:] / g[:, :1, :1]).to(stack)
        rough, fraction = roughness(residual, None if weights is None else weights[:, 0])
        return products(influence.mul_(rough[:, None])) / fraction

    def score(self, level: Level, images: Tensor, weights: Tensor | None) -> Tensor:
        """What ``fit.score`` reports for ``(n, 2, rows, columns)``."""
        return Gram.of(images, weights).correlation

    def edge_weights(self, measured: Tensor, inside: Tensor | float, dim: int) -> Tensor | float:
        """``inside`` at the inner pixels along ``dim``, less the edges that this loss ignores."""
        return inside


class MeanSquares(Correlation):
    """``"mse"``, which the solver divides by the variance of the measured image."""

    def __call__(self, simulated: Tensor, measured: Tensor, mask: Tensor | None) -> Tensor:
        return losses.mse(simulated, measured, mask=mask, per_view=True)

    def linearise(self, level: Level, stack: Tensor, weights: Tensor | None) -> Linearised:
        gram = Gram.of(stack, weights)
        g, scale = gram.raw / gram.centred[:, -1:, -1:], gram.centred[:, -1:, -1:] * gram.total
        loss = (g[:, -2, -2] + g[:, -1, -1]) / 2 - g[:, -2, -1]
        model = Quadratic(loss.relu(), g[:, :-2, -2] - g[:, :-2, -1], g[:, :-2, :-2])
        return model, lambda: _weighted(stack[:, :-2], weights, scale)


class GradientCorrelation(Correlation):
    """``"gradient_ncc"``: the mean NCC of the slopes along rows and along columns."""

    def __call__(self, simulated: Tensor, measured: Tensor, mask: Tensor | None) -> Tensor:
        return 1 - losses.gradient_ncc(simulated, measured, mask=mask, per_view=True)

    def linearise(self, level: Level, stack: Tensor, weights: Tensor | None) -> Linearised:
        slopes = self._slopes(stack, weights)
        parts = [Correlation().linearise(level, *each) for each in slopes.values()]

        def influence() -> Tensor:
            total = torch.zeros_like(stack[:, :-2])
            for dim, (_, own) in zip(slopes, parts, strict=True):
                (after, before), part = neighbours(total, dim), own() / len(parts)
                after += part
                before -= part
            return total

        if not parts:
            return super().linearise(level, stack, weights)
        terms = zip(*(model for model, _ in parts), strict=True)
        return Quadratic(*(torch.stack(each).mean(0) for each in terms)), influence

    def score(self, level: Level, images: Tensor, weights: Tensor | None) -> Tensor:
        pairs = self._slopes(images, weights).values() or [(images, weights)]
        return torch.stack([Gram.of(*pair).correlation for pair in pairs]).mean(0)

    def edge_weights(self, measured: Tensor, inside: Tensor | float, dim: int) -> Tensor:
        """Fades out at edges far steeper than the object's own, such as those of metal."""
        image, steepness = neighbours(measured, dim)[0], slope(measured, dim).abs() * (inside > 0)
        mass = (image - image.amin((2, 3), keepdim=True)) * inside + 1e-30
        typical = (mass / mass.sum((2, 3), keepdim=True) * steepness).sum((2, 3), keepdim=True)
        nearby = torch.nn.functional.max_pool2d(steepness, 3, 1, 1)
        return inside / (1 + (nearby / (2 * typical + 1e-30)) ** 4)

    def _slopes(self, stack: Tensor, weights: Tensor | None) -> dict[int, tuple[Tensor, Tensor]]:
        slopes = {}
        for dim in (dim for dim in (-2, -1) if stack.shape[dim] > 2):
            inside = 1.0 if weights is None else torch.minimum(*neighbours(weights, dim))
            slopes[dim] = slope(stack, dim), self.edge_weights(stack[:, -1:], inside, dim)
        return slopes


def _weighted(images: Tensor, weights: Tensor | None, divisor: Tensor) -> Tensor:
    """``images`` times their weights, over an ``(n, 1, 1)`` float64 ``divisor``."""
    factor = (1 / divisor[..., None]).clamp(max=torch.finfo(images.dtype).max).to(images)
    return images * (factor if weights is None else factor * weights)
