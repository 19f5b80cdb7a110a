"""The sandwich estimate ``H⁻¹ cov(g) H⁻¹`` of what noise in the images does to a state."""

import torch
from torch import Tensor

from ...arrays import fetch
from ...geometry import rotations
from .levenberg_marquardt import Objective, newton_step
from .parameters import RIGID, ROTATION, SOURCE, TRANSLATION, Rigid
from .settings import LevenbergMarquardtSettings
from .similarity import Quadratic

UNSEEN = 1e-9
"""A step whose eigenvalue is below this fraction of the Hessian's largest is unobservable."""
UNKNOWN_VARIANCE = 9.0
"""The variance of an unobservable step: the size of the object, or about half a turn."""


def appraise(objective: Objective, state: Tensor, groups: Tensor) -> tuple[Tensor, ...]:
    """Each view's score; each state's covariance, Newton step, and mean deviation by noise."""
    (level, similarity, parameters), parts = objective, []
    for pair in level.pairs(state, groups):
        stack, weights = level.stack(parameters, *pair)
        model, influence = similarity.linearise(level, stack, weights)
        noise = similarity.gradient_covariance(influence(), stack, weights) / groups.shape[1]
        parts.append((*model, noise, similarity.score(level, stack[:, -2:], weights)))
    joined = fetch(*map(torch.cat, zip(*parts, strict=True)))
    *terms, score = (each.unflatten(0, groups.shape) for each in joined)
    *means, noise = (each.mean(1) for each in terms)
    model, free = Quadratic(*means), parameters.observable(groups)
    values, axes = torch.linalg.eigh(free @ model.hessian @ free)
    is_seen = values > UNSEEN * values[:, -1:]
    inverse = (axes * torch.where(is_seen, 1 / values, 0)[:, None]) @ axes.mT
    covariance = inverse @ noise @ inverse
    unseen = UNKNOWN_VARIANCE * (axes * ~is_seen[:, None]) @ axes.mT
    newton = newton_step(model, free, LevenbergMarquardtSettings.least_damping)
    return score, covariance + unseen, newton, _trace(covariance).sqrt()


def visible_deviation(parameters: Rigid, covariance: Tensor, groups: Tensor) -> Tensor:
    """The pose's root-mean-square deviation, without depth, which no single view shows well."""
    visible = parameters.observable(groups)[:, RIGID, RIGID].clone()
    visible[:, TRANSLATION] = parameters.problem.across(groups) @ visible[:, TRANSLATION]
    rigid, coupling = covariance[:, RIGID, RIGID], covariance[:, RIGID, SOURCE]
    if coupling.numel():  # a free source loosens the pose without moving the image
        rigid = rigid - coupling @ covariance[:, SOURCE, SOURCE].pinverse() @ coupling.mT
    return _trace(visible @ rigid @ visible.mT).relu().sqrt()


def in_pose_units(covariance: Tensor, radius: float, lever: Tensor, rotation: Tensor) -> Tensor:
    """From steps about the pivot to the translation at ``lever`` from it and a rotation vector."""
    change = radius * torch.eye(covariance.shape[1]).to(lever).repeat(len(lever), 1, 1)
    change[:, TRANSLATION, ROTATION] = -rotations.cross_matrix(lever)
    change[:, ROTATION, ROTATION] = torch.linalg.inv(rotations.turn_rates(rotation))
    covariance = change @ covariance @ change.mT
    return (covariance + covariance.mT) / 2


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(0, 1, 2).sum(1)
