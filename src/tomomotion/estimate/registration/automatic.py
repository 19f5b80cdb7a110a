"""``loss="auto"``: the whole images where the volume explains them, and otherwise their patches."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..result import Status, status_code
from .estimates import Estimates
from .levenberg_marquardt import minimise
from .parameters import Rigid
from .settings import AUTOMATIC, CONVERGENCE, LevenbergMarquardtSettings, SearchSettings
from .similarity import Correlation
from .solver import LocalSolver, Solver


class AutomaticSolver(Solver):
    """Chooses for each group between a loss on the whole images and the local correlation.

    The first has the wider basin and uses all that the images hold, so it is faster and more
    precise where it applies. Anything that only the volume or only the image shows biases it.
    """

    def __init__(self, parameters: Rigid, similarity: Correlation, settings: SearchSettings):
        self.whole = Solver.on_whole_images(parameters, similarity, settings)
        super().__init__(parameters, self.whole.search, self.whole.objectives)

    @cached_property
    def local(self) -> Solver:
        return LocalSolver(self.parameters, self.search.settings)

    def searched(
        self, rows: Estimates, hints: Tensor | None, starts: int, peers: Estimates | None
    ) -> Estimates:
        """One round on the whole images, all on the patches, and then the others on the whole."""
        first, problem = self.search.settings.rounds[0], self.problem
        enough = self.whole.enough(peers)
        sides = zip(problem.A.geometry.det_shape, problem.pitch, strict=True)
        if min(n * pitch for n, pitch in sides) > AUTOMATIC.widest_field * problem.radius:
            return self._chosen(self.local.searched(rows, hints, starts, peers), enough)
        is_sure = peers is not None or hints is not None or starts < first
        rows = self.whole.searched(rows, hints, min(starts, first), peers)
        rows = self._chosen(rows, enough if is_sure else CONVERGENCE.flawless)
        if self.search.similarity.is_robust and starts > first:
            rows = self._faintly(rows, starts, peers)
        if len(rest := rows.is_local.nonzero()[:, 0]) == 0:
            return rows
        hints = torch.cat(
            [rows.initial[:, None] if hints is None else hints, rows.state[:, None]], 1
        )
        found = self._chosen(
            self.local.searched(rows.rows(rest), hints[rest], starts, peers), enough
        )
        rows = rows.updated(rest, found)
        match = self.local.search.agreement(found.state, self.search.sampled(found.groups)).mean(1)
        is_alone = peers is None and rows.groups.shape[1] == 1  # nothing else checks this view
        is_doubtful = match < (AUTOMATIC.doubtful if is_alone else found.threshold)
        if starts <= first or len(rest := rest[found.is_local & is_doubtful]) == 0:
            return rows
        found = self._chosen(self.whole.searched(rows.rows(rest), None, starts, peers), enough)
        hints = torch.stack([rows.state[rest], found.state], 1)
        if len(local := found.is_local.nonzero()[:, 0]):
            again = self.local.searched(found.rows(local), hints[local], 1, peers)
            is_unique = again.is_unique & rows.is_unique[rest[local]]
            found = found.updated(local, again._replace(is_unique=is_unique))
        return rows.updated(rest, found)

    def _faintly(self, rows: Estimates, starts: int, peers: Estimates | None) -> Estimates:
        """Stay with a robust loss where the volume explains the images, but their detail faintly.

        That is the mark of a noisy reconstruction, in which single patches are too small to tell.
        """
        if len(rest := rows.is_local.nonzero()[:, 0]) == 0:
            return rows
        rest = rest[~self._chosen(rows.rows(rest), CONVERGENCE.faint).is_local]
        if len(rest) == 0:
            return rows
        found = self.whole.searched(rows.rows(rest), rows.state[rest, None], starts, peers)
        match = self.search.agreement(found.state, self.search.sampled(found.groups)).mean(1)
        return rows.updated(rest, found._replace(is_local=match < found.threshold))

    def refined(self, rows: Estimates) -> Estimates:
        return self._by_choice(rows, lambda solver, own: solver.refined(rows.rows(own)))

    def judge(self, rows: Estimates, is_settled: Tensor | None) -> Estimates:
        def judge(solver: Solver, own: Tensor) -> Estimates:
            return solver.judge(rows.rows(own), None if is_settled is None else is_settled[own])

        return self._by_choice(rows, judge)

    def diagnosed(self, found: Estimates) -> Estimates:
        tested = self._by_choice(found, lambda solver, own: solver.diagnosed(found.rows(own)))
        mirrored = status_code(Status.MIRRORED)
        if found.groups.shape[1] > 1 or not (tested.status == mirrored).any():
            return tested
        together = self.whole.diagnosed(found).status  # the majority is that of all views
        return tested._replace(status=together.where(together == mirrored, tested.status))

    def _by_choice(
        self, rows: Estimates, stage: Callable[[Solver, Tensor], Estimates]
    ) -> Estimates:
        """Run a stage on the indices of each solver's own rows."""
        for is_local in (False, True):
            if len(own := (rows.is_local == is_local).nonzero()[:, 0]):
                rows = rows.updated(own, stage(self.local if is_local else self.whole, own))
        return rows

    def _chosen(self, rows: Estimates, agreement: float) -> Estimates:
        """Choose the whole images where the volume explains their fine detail and all the rest."""
        search, groups = self.search, self.search.sampled(rows.groups)
        briefly = LevenbergMarquardtSettings(3)
        misfit = minimise(search.objective(0), rows.state, groups, briefly).loss
        is_whole = misfit <= AUTOMATIC.misfit[search.similarity.is_robust]
        if len(close := is_whole.nonzero()[:, 0]):
            is_whole[close] = (
                search.agreement(rows.state[close], groups[close]).mean(1) >= agreement
            )
        threshold = rows.threshold.masked_fill(is_whole, min(agreement, CONVERGENCE.convincing))
        return rows._replace(is_local=~is_whole, threshold=threshold)
