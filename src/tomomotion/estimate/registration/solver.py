"""The stages of a registration: search, refine, judge. Each takes estimates and returns others."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ... import _checks, losses
from ..._typing import ToPose
from ...progress import Monitor
from ..result import Fit, Status, status_codes
from . import convergence, covariance
from .detail import Detail
from .estimates import Estimates
from .gradient_descent import Loss, descend
from .levenberg_marquardt import Objective, minimise
from .multistart import Search
from .parameters import Rigid
from .problem import Problem
from .pyramid import build_pyramid
from .settings import CONVERGENCE, LevenbergMarquardtSettings, SearchSettings
from .similarity import Correlation, GradientCorrelation, MeanSquares

SIMILARITIES = {
    "ncc": Correlation(),
    "gradient_ncc": GradientCorrelation(),
    "mse": MeanSquares(),
    "detail": Detail(),
}


def built_in(loss: object) -> Correlation | None:
    """The similarity of this name or of this function of ``losses``; None for other functions."""
    for name, similarity in SIMILARITIES.items():
        if loss is getattr(losses, name, name) or (isinstance(loss, str) and loss == name):
            return similarity
    if isinstance(loss, str):
        raise ValueError(f"loss must be one of {tuple(SIMILARITIES)}, not {loss!r}.")
    if not callable(loss):
        raise TypeError(f"loss must be a name or a function, not {type(loss).__name__}.")
    return None


def search_settings(
    problem: Problem, starts: int, angle: float, distance: float | None
) -> SearchSettings:
    """The caller's options, checked."""
    angle = min(_checks.number(angle, "search_angle"), math.pi)
    settings = SearchSettings(_checks.integer(starts, "starts"), angle)
    if distance is None:
        return settings
    return replace(settings, distance=_checks.number(distance, "search_distance") / problem.radius)


class Solver:
    """Estimates ``parameters`` by one ``similarity``. It holds nothing that changes."""

    def __init__(self, parameters: Rigid, similarity: Correlation, settings: SearchSettings):
        self.parameters, self.problem = parameters, parameters.problem
        *coarse, final = build_pyramid(self.problem)
        self.search = Search([*coarse, final], similarity, settings)
        self.final = Objective(final, similarity, parameters)
        self.refinements = [Objective(c, similarity, c.rigid) for c in coarse[settings.levels :]]

    def start(self, initial: ToPose | Fit | None) -> Estimates:
        found = Estimates.start(self.parameters, initial)
        return found._replace(loss=self.search.objective(0)(found.state, found.groups).loss)

    def solve(
        self,
        estimates: Estimates,
        indices: Tensor,
        monitor: Monitor,
        hints: Tensor | None = None,
        starts: int | None = None,
        enough: float = CONVERGENCE.convincing,
    ) -> Estimates:
        """Search, refine and judge some groups, each one unit of work. See ``Search.run``."""
        if monitor.stopped:
            return estimates
        rows, starts = estimates.rows(indices), starts or self.search.settings.starts
        found = self.search.run(rows.initial, rows.groups, hints, starts, enough)
        state, loss, is_unique, threshold = found
        rows = rows._replace(state=state, loss=loss, is_unique=is_unique, threshold=threshold)
        estimates = estimates.updated(indices, rows)
        if estimates.report(self.parameters, monitor, "search", len(indices) / 2):
            return estimates
        for objective in (*self.refinements, self.final):
            solution = minimise(objective, state, rows.groups, LevenbergMarquardtSettings())
            state, loss, is_settled = solution
        rows = self.judge(self._hold_depth(rows._replace(state=state, loss=loss)), is_settled)
        estimates = estimates.updated(indices, rows)
        estimates.report(self.parameters, monitor, "refine", len(indices) / 2)
        return estimates

    def descend(
        self, estimates: Estimates, indices: Tensor, monitor: Monitor, loss: Loss, steps: int
    ) -> Estimates:
        """Run Adam on some groups: from the result of ``solve`` if they have one."""
        if monitor.stopped:
            return estimates
        rows = estimates.rows(indices)
        found = None if rows.score.isnan().any() else rows.state
        for state, value in descend(self.final, loss, rows.initial, found, rows.groups, steps):
            rows = rows._replace(state=state, loss=value)
            everything = estimates.updated(indices, rows)
            if everything.report(self.parameters, monitor, "adam", len(indices) / steps):
                break
        return estimates.updated(indices, self.judge(self._hold_depth(rows), None))

    def judge(self, rows: Estimates, is_settled: Tensor | None) -> Estimates:
        """Add score, covariance and status. ``is_settled`` defaults to a short Newton step."""
        state, groups, voxel = (
            rows.state,
            rows.groups,
            self.problem.resolution / self.problem.radius,
        )
        score, cov, newton, deviation = covariance.appraise(self.final, state, groups)
        if is_settled is None:
            is_settled = newton.norm(dim=1) <= voxel + 3 * deviation
        match = self.search.agreement(state, groups)
        mean = match.mean(1)
        # Detail that agrees only faintly is no evidence if the images as a whole differ.
        is_alike = (mean >= CONVERGENCE.convincing) | (score.mean(1) >= CONVERGENCE.least_score)
        is_precise = covariance.visible_deviation(self.parameters, cov, groups) <= voxel
        failures = {
            Status.POOR_MATCH: ~(is_alike & (mean >= rows.threshold)),
            Status.AMBIGUOUS: ~rows.is_unique,
            Status.UNDETERMINED: ~is_precise,
            Status.UNSETTLED: ~is_settled,
        }
        status = status_codes(failures)
        suspects = ((status == 0) & (mean < CONVERGENCE.beyond_doubt)).nonzero()[:, 0]
        if len(suspects) and not self.final.similarity.is_robust:
            is_biased = convergence.is_biased(self.search, state[suspects], groups[suspects])
            status[suspects] = status_codes({Status.BIASED: is_biased})
        own = status_codes({Status.POOR_MATCH: ~(match >= rows.threshold[:, None])})
        status = own.where(status[:, None] == 0, status[:, None])
        return rows._replace(
            score=score, covariance=cov, newton=newton, agreement=mean, status=status
        )

    def _hold_depth(self, rows: Estimates) -> Estimates:
        """Along parallel rays, put the reported translation back to its initial value."""
        change, state = rows.state - rows.initial, rows.state.clone()
        lever = rows.center - self.problem.pivot[rows.groups[:, 0]]
        shift = change[:, :, 3:4] + change[:, :, :3] @ lever[..., None]
        unseen = torch.eye(3).to(shift) - self.parameters.observable(rows.groups)[:, :3, :3]
        state[:, :, 3] -= (unseen @ shift)[..., 0]
        return rows._replace(state=state)
