"""One registration from start to finish: the estimates so far, and the stages that improve them."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ...geometry import Geometry, Pose, rotations
from ...progress import Monitor
from ..checks import initial_pose
from ..result import Fit, make_fit
from . import descent
from .measures import appraise, linearise
from .mirror import is_from_behind, is_mirrored
from .search import Search
from .solver import minimise, newton_step
from .verdict import CONVINCING, agreement, is_biased

_CHUNK = 32


class Job:
    """The estimate for every group of views. Each stage takes the indices of some groups."""

    def __init__(self, search: Search, initial: Any, *, shared: bool, dof: int = 6) -> None:
        self.search, self.scene, self.dof = search, search.scene, dof
        self.levels, self.measure = search.levels, search.measure
        views = torch.arange(self.scene.count, device=self.scene.device)
        self.groups = views[None] if shared else views[:, None]
        count = len(self.groups)
        start = initial_pose(initial, count, self.scene.pivot[self.groups[:, 0]])
        given = getattr(initial, "pose", initial)
        center = given.center.detach() if isinstance(given, Pose) else torch.zeros(1, 3)
        self.center = center.to(self.scene.pivot).expand(count, 3).clone()
        self.initial = self.scene.to_state(start, self.groups)
        if dof == 9 and isinstance(initial, Fit):
            self.initial[:, :, 4] = self._source_shift(initial)
        self.state = self.initial.clone()
        self.loss = linearise(
            self.levels[0], search.coarse_measure, self.state, self.groups, 6
        ).loss
        self.score = self.state.new_full(self.groups.shape, torch.nan)
        self.converged = torch.zeros_like(self.groups, dtype=torch.bool)
        self.is_unique = torch.ones_like(self.groups[:, 0], dtype=torch.bool)
        self.bar = torch.full_like(self.loss, CONVINCING)
        self.agreement = torch.zeros_like(self.loss)
        self.covariance = self._ignorance().repeat(count, 1, 1)

    def chunks(self, indices: Tensor | None = None) -> tuple[Tensor, ...]:
        everything = torch.arange(len(self.groups), device=self.scene.device)
        indices = everything if indices is None else indices
        return indices.tensor_split(-(-len(indices) // _CHUNK)) if len(indices) else ()

    def report(self, monitor: Monitor, stage: str, work: float) -> bool:
        pose = self.scene.to_pose(self.state, self.groups, self.center)
        return monitor.step(float(self.loss.mean()), pose, stage=stage, advance=work)

    def solve(
        self,
        monitor: Monitor,
        indices: Tensor,
        hints: Tensor | None = None,
        starts: int | None = None,
    ) -> None:
        """Search, refine and judge. Each group counts as one unit of the monitor's work.

        ``hints`` and ``starts`` are those of ``Search.run``.
        """
        if monitor.stopped:
            return
        groups = self.groups[indices]
        found = self.search.run(self.initial[indices], groups, hints, starts)
        self.state[indices], self.loss[indices] = found.state, found.loss
        self.is_unique[indices], self.bar[indices] = found.is_unique, found.bar
        if self.report(monitor, "search", len(indices) / 2):
            return
        first = min(self.search.last + 1, len(self.levels) - 1)
        for level in self.levels[first:]:
            self.state[indices], self.loss[indices], at_rest = minimise(
                level,
                self.measure,
                self.state[indices],
                groups,
                dof=self.dof if level.is_final else 6,
                iterations=30,
            )
        self._hold_depth(indices)
        self.judge(indices, at_rest)
        self.report(monitor, "refine", len(indices) / 2)

    def retry(self, monitor: Monitor, indices: Tensor, hints: Tensor, starts: int) -> None:
        """``solve`` again from other states, keeping the old result unless the new is better."""
        records = (self.loss, self.state, self.score, self.covariance, self.converged, self.bar)
        old = [record[indices] for record in records]
        was_unique = self.is_unique[indices]
        self.solve(monitor, indices, hints, starts)
        # A local search meets no rivals, so only a clearly better fit lifts an ambiguity.
        is_worse = self.loss[indices] > old[0] * torch.where(was_unique, 1.001, 0.9)
        for record, values in zip(records, old, strict=True):
            record[indices[is_worse | monitor.stopped]] = values[is_worse | monitor.stopped]
        self.is_unique[indices[is_worse]] = was_unique[is_worse]

    def descend(
        self, monitor: Monitor, indices: Tensor, loss: Any, iterations: int, *, polish: bool
    ) -> None:
        """Run Adam: to ``polish`` the present states, or from the initial ones."""
        if monitor.stopped:
            return
        level, groups, start = self.levels[-1], self.groups[indices], self.initial[indices]
        rates = start.new_tensor(descent.PAPER_RATES).diag().expand(len(start), 6, 6)
        if polish:
            found = self.state[indices]
            before, after = (descent.evaluate(level, loss, s, groups) for s in (start, found))
            fine = descent.whitened_rates(level, linearise(level, self.measure, found, groups, 6))
            is_better = (after <= before)[:, None, None]
            start, rates = found.where(is_better, start), fine.where(is_better, rates)

        def report(state: Tensor, value: Tensor) -> bool:
            self.state[indices], self.loss[indices] = state, value
            return self.report(monitor, "adam", len(indices) / iterations)

        descent.adam(level, loss, start, groups, rates, iterations, report)
        self._hold_depth(indices)
        self.judge(indices, None)

    def judge(self, indices: Tensor, at_rest: Tensor | None) -> Tensor:
        """Set score, covariance and ``converged``, and return the Newton step that remains.

        If the solver does not say whether it is ``at_rest``, the length of that step does.
        """
        scene, state, groups = self.scene, self.state[indices], self.groups[indices]
        model, scatter, self.score[indices] = appraise(
            self.levels[-1], self.measure, state, groups, self.dof
        )
        free = scene.freedom(groups, self.dof)
        values, axes = torch.linalg.eigh(free @ model.hessian @ free)
        is_seen = values > 1e-11 * values[:, -1:]
        inverse = (axes * torch.where(is_seen, 1 / values, 0)[:, None]) @ axes.mT
        blind = (axes * ~is_seen[:, None]) @ axes.mT
        from_noise = inverse @ scatter @ inverse
        covariance = from_noise + blind @ self._ignorance() @ blind
        self.covariance[indices] = covariance

        # Depth is left out: no view shows it well, and the covariance says how badly.
        visible = free[:, :6, :6].clone()
        visible[:, :3, :3] = scene.across(groups) @ visible[:, :3, :3]
        rigid = covariance[:, :6, :6]
        if self.dof == 9:  # the source's freedom loosens the pose without moving the image
            rigid = (
                rigid
                - covariance[:, :6, 6:] @ covariance[:, 6:, 6:].pinverse() @ covariance[:, 6:, :6]
            )
        allowed = scene.resolution / scene.radius
        is_sound = _trace(visible @ rigid @ visible.mT) <= allowed**2
        step = newton_step(model, free)
        if at_rest is None:
            slack = 3 * _trace(from_noise).sqrt()
            at_rest = step.norm(dim=1) <= allowed + slack
        match = agreement(self.search.check_level, self.measure, state, groups)
        is_sound &= at_rest & self.is_unique[indices] & (match.mean(1) >= self.bar[indices])
        # Detail that agrees only faintly is no evidence if the images as a whole differ.
        is_sound &= (match.mean(1) >= CONVINCING) | (self.score[indices].mean(1) >= 0.5)
        self.agreement[indices] = match.mean(1)
        suspects = (is_sound & (match.mean(1) < 0.99)).nonzero()[:, 0]
        if len(suspects) and self.measure != "detail":
            is_sound[suspects] = ~is_biased(
                self.search.check_level, state[suspects], groups[suspects]
            )
        self.converged[indices] = is_sound[:, None] & (match >= self.bar[indices, None])
        return step

    def refuse_mirrored(self) -> None:
        """Take ``converged`` from views that the mirrored object explains clearly better.

        The worst match is tried first, and all others only if it fails. A majority speaks for all.
        A pose that several views share is not tested.
        """
        if self.groups.shape[1] > 1:
            return

        def failing(indices: Tensor) -> Tensor:
            parts = (each[indices] for each in (self.state, self.initial, self.groups))
            return indices[is_mirrored(self.search, *parts)]

        is_doubtful = (self.agreement < 0.99) | is_from_behind(self.scene, self.state, self.groups)
        views = (self.converged[:, 0] & is_doubtful).nonzero()[:, 0]
        if len(views) == 0:
            return
        if len(found := failing(views[self.agreement[views].argmin(), None])) == 0:
            return
        others = self.converged[:, 0].index_fill(0, found, False).nonzero()[:, 0]
        found = torch.cat([found, *map(failing, self.chunks(others))])
        self.converged[found if 2 * len(found) <= self.converged.sum() else slice(None)] = False
        warnings.warn(
            f"The mirror image of volume fits view {int(found[0])} clearly better than volume "
            "does. Check the directions of det_u and det_v, and the order of the axes.",
            stacklevel=3,
        )

    def result(self, monitor: Monitor, projections: Any, *, covariance: bool = True) -> Fit:
        scene = self.scene
        pose = scene.to_pose(self.state, self.groups, self.center)
        owners = torch.arange(scene.count, device=scene.device) % len(self.groups)
        vectors, _ = scene.seen_by_object(
            self.state[owners], self.groups.flatten(), self.groups[owners, :1]
        )
        geometry = Geometry(vectors, scene.A.geometry.det_shape, scene.is_cone)
        return make_fit(
            projections,
            pose=pose,
            geometry=geometry if scene.carried is None else scene.carried.inv * geometry,
            score=self.score.flatten(),
            converged=self.converged.flatten(),
            history=monitor.history,
            covariance=self._pose_covariance(pose) if covariance else None,
        )

    def _source_shift(self, fit: Fit) -> Tensor | float:
        """What an earlier fit with nine degrees of freedom added to the nominal sources."""
        scene = self.scene
        if fit.covariance is None or tuple(fit.covariance.shape) != (scene.count, 9, 9):
            return 0.0
        pose = fit.pose if scene.carried is None else fit.pose * scene.carried
        return (pose * fit.geometry).src_pos.to(scene.device) - scene.vectors[:, 0]

    def _hold_depth(self, indices: Tensor) -> None:
        """Along parallel rays, put the reported translation back to its initial value."""
        scene, groups = self.scene, self.groups[indices]
        change = self.state[indices] - self.initial[indices]
        lever = self.center[indices] - scene.pivot[groups[:, 0]]
        shift = change[:, :, 3:4] + change[:, :, :3] @ lever[..., None]
        unseen = torch.eye(3).to(shift) - scene.freedom(groups, 6)[:, :3, :3]
        self.state[indices, :, 3] -= (unseen @ shift)[..., 0]

    def _pose_covariance(self, pose: Pose) -> Tensor:
        """From steps about the pivot to the parameters that the caller sees."""
        scene = self.scene
        change = scene.radius * torch.eye(self.dof).to(self.state).repeat(len(self.state), 1, 1)
        lever = self.state[:, :, :3] @ (self.center - scene.pivot[self.groups[:, 0]])[..., None]
        change[:, :3, 3:6] = -rotations.cross_matrix(lever[..., 0])
        change[:, 3:6, 3:6] = torch.linalg.inv(rotations.turn_rates(pose.rotation))
        covariance = change @ self.covariance @ change.mT
        return (covariance + covariance.mT) / 2

    def _ignorance(self) -> Tensor:
        """The covariance of the unknown: the size of the object, or about half a turn."""
        return 9 * torch.eye(self.dof).to(self.state)


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(0, 1, 2).sum(1)
