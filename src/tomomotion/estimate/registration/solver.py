"""The stages of a registration: search, refine, judge. Each takes estimates and returns others."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._typing import ToPose
from ...progress import Monitor
from ..result import Fit, Status, status_codes
from . import convergence, covariance
from .band_pass import Placed, build_band_pass_pyramid
from .estimates import Estimates
from .gradient_descent import Loss, descend
from .levenberg_marquardt import Objective, minimise
from .local_correlation import LocalCorrelation
from .local_search import LocalSearch
from .multistart import Search
from .parameters import Rigid
from .pyramid import build_pyramid
from .settings import LevenbergMarquardtSettings, SearchSettings
from .similarity import Correlation


class Solver:
    """Estimates ``parameters`` by a ``search`` and then some ``objectives``. It never changes."""

    def __init__(self, parameters: Rigid, search: Search, objectives: list[Objective]) -> None:
        self.parameters, self.problem = parameters, parameters.problem
        self.search, self.objectives, self.final = search, objectives, objectives[-1]

    @staticmethod
    def on_whole_images(
        parameters: Rigid, similarity: Correlation, settings: SearchSettings
    ) -> "Solver":
        *coarse, final = build_pyramid(parameters.problem)
        objectives = [Objective(c, similarity, c.rigid) for c in coarse[settings.levels :]]
        objectives.append(Objective(final, similarity, parameters))
        return Solver(parameters, Search([*coarse, final], similarity, settings), objectives)

    @staticmethod
    def on_patches(
        parameters: Rigid, settings: SearchSettings, others: Sequence[Placed] = ()
    ) -> "Solver":
        """With the local correlation, given the shadows of some ``others``."""
        *levels, last = build_band_pass_pyramid(parameters.problem, others)
        final = Objective(last, LocalCorrelation(), parameters)
        return Solver(parameters, LocalSearch(levels, settings), [final])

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
        enough: float | None = None,
    ) -> Estimates:
        """Search, refine and judge some groups, each one unit of work. See ``Search.run``."""
        if monitor.stopped:
            return estimates
        starts = starts or self.search.settings.starts
        rows = self.searched(estimates.rows(indices), hints, starts, enough)
        estimates = estimates.updated(indices, rows)
        if not estimates.report(self.parameters, monitor, "search", len(indices) / 2):
            estimates = estimates.updated(indices, self.refined(rows))
            estimates.report(self.parameters, monitor, "refine", len(indices) / 2)
        return estimates

    def searched(
        self, rows: Estimates, hints: Tensor | None, starts: int, enough: float | None
    ) -> Estimates:
        enough = enough or self.search.thresholds.convincing
        found = self.search.run(rows.initial, rows.groups, hints, starts, enough)
        state, loss, is_unique, threshold = found
        return rows._replace(state=state, loss=loss, is_unique=is_unique, threshold=threshold)

    def refined(self, rows: Estimates) -> Estimates:
        state, settings = rows.state, LevenbergMarquardtSettings()
        for objective in self.objectives:
            state, loss, is_settled = minimise(objective, state, rows.groups, settings)
        return self.judge(self._hold_depth(rows._replace(state=state, loss=loss)), is_settled)

    def diagnosed(self, found: Estimates) -> Estimates:
        """Test the finished estimates for faults of the input that affect many views alike."""
        found = convergence.refuse_mirrored(self.search, found)
        if 2 * found.is_poor.sum() > len(found.groups) and isinstance(self.search, LocalSearch):
            return convergence.refuse_inverted(self.search, found)
        return found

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
        state, groups, thresholds = rows.state, rows.groups, self.search.thresholds
        voxel = self.final.level.spacing / self.problem.radius
        score, cov, newton, deviation = covariance.appraise(self.final, state, groups)
        if is_settled is None:
            is_settled = newton.norm(dim=1) <= voxel + 3 * deviation
        match = self.search.agreement(state, groups)
        mean, is_seen = match.mean(1), match >= thresholds.one_view * rows.threshold[:, None]
        # Detail that agrees only faintly is no evidence if the images as a whole differ.
        is_alike = (mean >= thresholds.convincing) | (score.mean(1) >= thresholds.least_score)
        is_majority = 2 * is_seen.sum(1) > groups.shape[1]
        is_precise = covariance.visible_deviation(self.parameters, cov, groups) <= voxel
        failures = {
            Status.POOR_MATCH: ~(is_alike & (mean >= rows.threshold) & is_majority),
            Status.AMBIGUOUS: ~rows.is_unique,
            Status.UNDETERMINED: ~is_precise,
            Status.UNSETTLED: ~is_settled,
        }
        status = status_codes(failures)
        suspects = ((status == 0) & (mean < thresholds.beyond_doubt)).nonzero()[:, 0]
        if len(suspects) and not self.final.similarity.is_robust:
            is_biased = convergence.is_biased(self.search, state[suspects], groups[suspects])
            status[suspects] = status_codes({Status.BIASED: is_biased})
        own = status_codes({Status.POOR_MATCH: ~is_seen})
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
