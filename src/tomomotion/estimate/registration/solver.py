"""The stages of a registration: search, refine, judge. Each takes estimates and returns others."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._typing import ToPose
from ...progress import Monitor
from ..result import Fit, Status, status_code, status_codes
from . import convergence, covariance
from .band_pass import BandPassLevel, Placed, build_band_pass_pyramid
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

    is_local = False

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
        peers: Estimates | None = None,
    ) -> Estimates:
        """Search, refine and judge some groups, each one unit of work. See ``Search.run``."""
        if monitor.stopped:
            return estimates
        starts = starts or self.search.settings.starts
        rows = self.searched(estimates.rows(indices), hints, starts, peers)
        estimates = estimates.updated(indices, rows)
        if not estimates.report(self.parameters, monitor, "search", len(indices) / 2):
            estimates = estimates.updated(indices, self.refined(rows))
            estimates.report(self.parameters, monitor, "refine", len(indices) / 2)
        return estimates

    def searched(
        self, rows: Estimates, hints: Tensor | None, starts: int, peers: Estimates | None
    ) -> Estimates:
        found = self.search.run(rows.initial, rows.groups, hints, starts, self.enough(peers))
        state, loss, is_unique, threshold = found
        rows = rows._replace(is_local=torch.full_like(is_unique, self.is_local))
        return rows._replace(state=state, loss=loss, is_unique=is_unique, threshold=threshold)

    def followed(self, rows: Estimates, hints: Tensor, peers: Estimates) -> Estimates:
        """Refine and judge the best of some ``hints``, which must match about as well as peers."""
        found = self.search.narrow(hints, rows.initial, self.search.sampled(rows.groups))
        state = found.reordered(found.loss.argmin(1, keepdim=True)).state[:, 0]
        is_unique, threshold = (
            torch.ones_like(rows.is_unique),
            torch.full_like(rows.loss, self.enough(peers)),
        )
        rows = rows._replace(state=state, is_unique=is_unique, threshold=threshold)
        return self.refined(rows._replace(is_local=is_unique & self.is_local))

    def enough(self, peers: Estimates | None) -> float:
        """The agreement to ask for: no more than the converged views of the same scan achieve."""
        thresholds, most = self.search.thresholds, self.search.enough
        if peers is None:
            return most
        is_good = peers.converged & (peers.is_local == self.is_local)
        usual = peers.agreement.where(is_good, torch.nan).nanmedian().nan_to_num(1.0)
        return max(thresholds.faint, min(most, float(usual) - thresholds.below_peers))

    def refined(self, rows: Estimates) -> Estimates:
        state, settings = rows.state, LevenbergMarquardtSettings()
        for objective in self.objectives:
            state, loss, is_settled = minimise(objective, state, rows.groups, settings)
        return self.judge(self._hold_depth(rows._replace(state=state, loss=loss)), is_settled)

    def diagnosed(self, found: Estimates) -> Estimates:
        """Test the finished estimates for faults of the input that affect many views alike."""
        found = convergence.refuse_mirrored(self.search, found)
        if self.is_local and not (found.status == status_code(Status.MIRRORED)).any():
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


class LocalSolver(Solver):
    """The solver for the local correlation."""

    is_local = True

    def __init__(
        self, parameters: Rigid, settings: SearchSettings, levels: Sequence[BandPassLevel] = ()
    ) -> None:
        self.levels = levels or build_band_pass_pyramid(parameters.problem)
        final = Objective(self.levels[-1], LocalCorrelation(), parameters)
        super().__init__(parameters, LocalSearch(self.levels, settings), [final])

    def among(self, others: Sequence[Placed]) -> "LocalSolver":
        """The same, given the shadows of some other parts."""
        levels = [level.among(others) for level in self.levels]
        return LocalSolver(self.parameters, self.search.settings, levels)
