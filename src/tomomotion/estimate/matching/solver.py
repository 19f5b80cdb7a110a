"""Levenberg-Marquardt on many states at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from .measures import Quadratic, linearise
from .pyramid import Level

_LONGEST_STEP = 0.35
_LEAST_DAMPING = 1e-10


class Solution(NamedTuple):
    state: Tensor
    loss: Tensor
    at_rest: Tensor


def newton_step(model: Quadratic, free: Tensor, damping: Tensor | float = _LEAST_DAMPING) -> Tensor:
    """The step to the minimum of the damped model.

    The damping is the same in all directions. Scaling it by the Hessian's diagonal, as is usual,
    would let early steps run off in depth, which the images hardly show.
    """
    scale = model.hessian.diagonal(0, 1, 2).amax(1).clamp(min=1e-100)
    system = free @ model.hessian @ free + (damping * scale)[:, None, None] * torch.eye(
        free.shape[1]
    ).to(free)
    step = -free @ torch.linalg.solve_ex(system, free @ model.gradient[..., None]).result
    return step[..., 0].nan_to_num(0.0, 0.0, 0.0)


def minimise(
    level: Level,
    measure: str,
    state: Tensor,
    groups: Tensor,
    *,
    dof: int = 6,
    iterations: int,
    damping: float = 1e-6,
) -> Solution:
    """Improve each state on its own group of views, dropping it from the batch once at rest."""
    scene, state = level.scene, state.clone()
    free = scene.freedom(groups, dof)
    model = linearise(level, measure, state, groups, dof)
    dampings, stretch = torch.full_like(model.loss, damping), torch.ones_like(model.loss)
    at_rest = torch.zeros_like(model.loss, dtype=torch.bool)
    # A gain of this share of the loss is a step of a few standard deviations of the estimate.
    significant = min(5e-3, 10 / (level.pixels * groups.shape[1]))
    negligible, shortest = (significant, 1e-4) if level.is_final else (5e-3, 1e-2)
    shortest *= level.spacing / scene.radius

    active = torch.arange(len(state), device=state.device)
    for iteration in range(iterations + 1):
        here = Quadratic(*(part[active] for part in model))
        full = newton_step(here, free[active])
        step = newton_step(here, free[active], dampings[active])
        is_close = _gain(here, full) <= negligible * here.loss
        is_close |= full.norm(dim=1) <= shortest
        # So small a step needs no trial.
        last = full * (full.norm(dim=1, keepdim=True) <= 0.02)
        state[active[is_close]] = scene.moved(state[active[is_close]], last[is_close])
        at_rest[active[is_close]] = True
        active, step = active[~is_close], step[~is_close]
        if len(active) == 0 or iteration == iterations:
            break

        here = Quadratic(*(part[active] for part in model))
        step = _limited(step)
        promised = _gain(here, step)
        trial = scene.moved(state[active], _limited(step * stretch[active, None]))
        there = linearise(level, measure, trial, groups[active], dof)
        is_better = there.loss < here.loss
        for part, new in zip((state, *model), (trial, *there), strict=True):
            part[active[is_better]] = new[is_better]

        # Where the images differ for other reasons than the pose, the model's curvature is too
        # high and its steps too short. The slope left at the end of a step says by how much.
        left = (there.gradient * step).sum(1) / (here.gradient * step).sum(1)
        longer = (stretch[active] / (1 - left).clamp(min=0.25)).nan_to_num(1.0).clamp(1, 4)
        was_stretched = stretch[active] > 1.2
        stretch[active] = torch.where(is_better & (dampings[active] < 1e-3), longer, 1.0)
        raised = torch.where(was_stretched, dampings[active], (10 * dampings[active]).clamp(1e-3))
        dampings[active] = torch.where(is_better, dampings[active] / 10, raised).clamp(
            _LEAST_DAMPING
        )
        is_tiny = (promised <= negligible * here.loss) | (step.norm(dim=1) <= shortest)
        is_stuck = ~is_better & ~was_stretched & is_tiny
        at_rest[active[is_stuck]] = True
        active = active[~is_stuck]
    return Solution(state, model.loss, at_rest)


def _gain(model: Quadratic, step: Tensor) -> Tensor:
    """The fall in the loss that the model predicts."""
    return -((model.gradient + (model.hessian @ step[..., None])[..., 0] / 2) * step).sum(1)


def _limited(step: Tensor) -> Tensor:
    return step * (_LONGEST_STEP / step.norm(dim=1, keepdim=True)).clamp(max=1)
