"""Adam on any differentiable loss, by autograd through the operator."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ... import losses
from .measures import Quadratic, pairs
from .pyramid import Level

Loss = Callable[[Tensor, Tensor], Tensor]

PAPER_RATES = (0.14,) * 3 + (math.radians(2),) * 3
"""The paper's step sizes, 10 mm and 2°, with the first in radii of a head."""


def evaluate(level: Level, loss: str | Loss, state: Tensor, groups: Tensor) -> Tensor:
    """Each group's mean loss. If the states need a gradient, that of the sum is accumulated."""
    values = []
    for states, views, owners in pairs(level, state, groups):
        simulated = level.project(states, views, owners).transpose(0, 1)
        measured, weights = level.target(views)
        mask = None if weights is None else weights.transpose(0, 1)
        value = _per_view(loss, simulated, measured.transpose(0, 1), mask)
        if state.requires_grad:
            value.sum().backward()
        values.append(value.detach().double())
    return torch.cat(values).unflatten(0, groups.shape).mean(1)


def whitened_rates(level: Level, model: Quadratic) -> Tensor:
    """``(groups, 6, 6)`` steps, as columns, that each change the image as half a pixel does."""
    values, axes = torch.linalg.eigh(model.hessian)
    relative = (values / values[:, -1:]).nan_to_num(1.0).clamp(min=1e-3)
    return axes * relative.rsqrt()[:, None] * (level.spacing / level.scene.radius / 2)


def adam(
    level: Level,
    loss: str | Loss,
    start: Tensor,
    groups: Tensor,
    rates: Tensor,
    iterations: int,
    report: Callable[[Tensor, Tensor], bool],
) -> None:
    """At each step ``report`` gets the best states met and their losses, and may ask to stop."""
    scene = level.scene
    rates = scene.freedom(groups, 6) @ rates
    position = start.new_zeros(len(start), 6, 1, requires_grad=True)
    # Adam's usual epsilon would freeze a loss that is small only because of its unit.
    optimiser = torch.optim.Adam([position], lr=1.0, betas=(0.8, 0.95), eps=1e-100)
    best, lowest = start, torch.full_like(start[:, 0, 0], torch.inf)
    for iteration in range(iterations):
        optimiser.zero_grad()
        with torch.enable_grad():
            moved = scene.moved(start, (rates @ position)[..., 0])
            state = moved.detach().requires_grad_()
            value = evaluate(level, loss, state, groups)
            if state.grad is None or not (value.isfinite().all() and state.grad.isfinite().all()):
                raise ValueError(
                    "loss must give a finite value and gradient in its first argument."
                )
            moved.backward(state.grad)
        best = torch.where((value < lowest)[:, None, None], state.detach(), best)
        lowest = torch.minimum(value, lowest)
        if report(best, lowest):
            break
        optimiser.param_groups[0]["lr"] = math.cos(math.pi / 2 * iteration / iterations) ** 4
        optimiser.step()


def _per_view(loss: str | Loss, simulated: Tensor, measured: Tensor, mask: Tensor | None) -> Tensor:
    if isinstance(loss, str):
        value = getattr(losses, loss)(simulated, measured, mask=mask, per_view=True)
        return value if loss == "mse" else 1 - value
    if mask is not None:
        simulated, measured = simulated * mask, measured * mask
    values = [loss(a, b) for a, b in zip(simulated.split(1, 1), measured.split(1, 1), strict=True)]
    if not all(isinstance(value, Tensor) and value.numel() == 1 for value in values):
        raise TypeError("loss must return a tensor with one element, computed with torch.")
    if simulated.requires_grad and not values[0].requires_grad:
        raise ValueError("loss has no gradient in its first argument; do not detach it.")
    return torch.stack([value.reshape(()) for value in values])
