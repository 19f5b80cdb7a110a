"""Adam (Kingma and Ba, 2015) with a learning rate that decays to zero."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class AdamSettings:
    """The constants of ``adam``.

    Attributes:
        betas: The decay rates of the first and second moments of the gradient.
        decay: Step ``k`` of ``n`` has the learning rate ``cos(π k / 2n) ** decay``; 2 is the usual
            cosine annealing.
        epsilon: Only guards against 0/0. The usual 1e-8 would freeze a loss that is small merely
            because of its unit.
    """

    betas: tuple[float, float] = (0.9, 0.999)
    decay: float = 2.0
    epsilon: float = 1e-100


def adam(
    objective: Callable[[Tensor], Tensor], start: Tensor, iterations: int, settings: AdamSettings
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield the loss, the position at which it was taken, and the next one, for each iteration.

    The first step has length one in every coordinate, so the caller scales those to its needs.

    Args:
        objective: Takes the position and returns its loss, of any shape. Like the closure of a
            torch optimiser it calls ``backward`` itself, and so may do that in parts.
        start: The first position, in float64. It is left as it is.
        iterations: The length of the schedule. Leave the loop to stop sooner.
        settings: The constants.
    """
    position = start.detach().clone().requires_grad_()
    optimiser = torch.optim.Adam([position], betas=settings.betas, eps=settings.epsilon)
    for iteration in range(iterations):
        optimiser.zero_grad()
        with torch.enable_grad():
            loss = objective(position).detach()
        before = position.detach().clone()
        rate = math.cos(math.pi / 2 * iteration / iterations) ** settings.decay
        optimiser.param_groups[0]["lr"] = rate
        optimiser.step()
        yield loss, before, position.detach().clone()
