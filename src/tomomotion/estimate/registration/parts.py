"""Several rigid parts in the same images, by block coordinate descent.

Each part is registered in turn, with the shadows of those that have been found as further
regressors of its local correlation. So each explains only its own share of an overlap.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool3d

from ..._typing import Array
from ...geometry import PartMotion, Pose, Volume
from ...geometry.parts import Label, as_label, as_labels
from ...operators import Operator, check_operator
from ...progress import Monitor
from ..result import Fit, make_fit
from .estimates import Estimates, chunks
from .options import search_settings
from .parameters import Rigid
from .problem import Problem, as_prior
from .solver import Solver


class Parts:
    """The problem of each part, from the arguments of ``register``; the heaviest comes first."""

    def __init__(
        self,
        A: Operator,
        volume: Any,
        parts: Any,
        images: tuple[Array, Array | None, bool],
        initial: Any,
        search: tuple[int, float, float | None],
    ) -> None:
        check_operator(A)
        if isinstance(parts, Mapping):
            labels = [as_label(label) for label in parts]
        else:
            parts = as_labels(parts, A.volume)
            labels = [label for label in np.unique(parts).tolist() if label]
        if not labels:
            raise ValueError("parts holds no part; label each with a number of 1 or more.")
        self.A, self.projections = A, images[0]
        self.rest = PartMotion(dict.fromkeys(labels, Pose()), parts, A.volume)
        self.initial = _for_each(initial, labels)
        self.rigid: dict[Label, Rigid] = {}
        projections, mask, shared = A.as_projections(images[0], lazy=True), *images[1:]
        for label, x, grid in _bodies(A, volume, self.rest):
            if x.amin() == x.amax():
                raise ValueError(f"Part {label!r} does not differ from what surrounds it.")
            B, is_first = A.replace(volume=grid), not self.rigid
            problem = Problem(B, x, projections, mask, shared, self.initial[label], checks=is_first)
            self.rigid[label] = Rigid(problem)
        self.settings = {
            k: search_settings(each.problem, *search) for k, each in self.rigid.items()
        }
        self.order = sorted(labels, key=lambda label: -_mass(self.rigid[label].problem))
        self.device = problem.x.device

    def register(self, monitor: Monitor) -> Fit:
        """Search for each part, again for those that failed, and then refine them all."""
        found = {k: Estimates.start(self.rigid[k], self.initial[k]) for k in self.order}
        known = dict.fromkeys(self.order, -1)  # how much else had been found at the last search
        for stage in ("search", "search", "refine", "refine")[: 4 if len(found) > 1 else 1]:
            for label in self.order:
                others = {
                    k: rows for k, rows in found.items() if k != label and rows.converged.any()
                }
                count = sum(int(rows.converged.sum()) for rows in others.values())
                if monitor.stopped:
                    break
                if stage == "refine":
                    found[label] = self._refined(label, found[label], others)
                elif count > known[label] and not found[label].converged.all():
                    found[label], known[label] = self._searched(label, found[label], others), count
                loss = float(torch.stack([rows.loss for rows in found.values()]).mean())
                monitor.step(loss, self._motion(found), stage=stage, advance=0.25 / len(found))
        if not monitor.stopped:  # a mirror or an inversion affects all parts, so one can tell
            label = self.order[0]
            found[label] = self._solver(label, {}).diagnosed(found[label])
        return self._fit(found, monitor.history)

    def _solver(self, label: Label, others: dict[Label, Estimates]) -> Solver:
        placed = [(self.rigid[k].problem, rows.state, rows.converged) for k, rows in others.items()]
        return Solver.on_patches(self.rigid[label], self.settings[label], placed)

    def _searched(
        self, label: Label, found: Estimates, others: dict[Label, Estimates]
    ) -> Estimates:
        """Where a heavier part has been found, the search is centred on the same displacement."""
        solver, rigid, centre = self._solver(label, others), self.rigid[label], found.initial
        for k, rows in reversed(others.items()):
            before, after = (
                self.rigid[k].to_pose(s, rows.center) for s in (rows.initial, rows.state)
            )
            moved = rigid.to_state(after * before.inv * rigid.problem.start)
            is_carried = rows.converged & (self.initial[k] is self.initial[label])
            centre = moved.where(is_carried[:, None, None], centre)
        for chunk in chunks((~found.converged).nonzero()[:, 0]):
            rows = found.rows(chunk)._replace(initial=centre[chunk])
            rows = solver.searched(rows, None, self.settings[label].starts, None)
            found = found.updated(
                chunk, solver.refined(rows._replace(initial=found.initial[chunk]))
            )
        return found

    def _refined(self, label: Label, found: Estimates, others: dict[Label, Estimates]) -> Estimates:
        solver = self._solver(label, others)
        for chunk in chunks(torch.arange(len(found.groups), device=found.groups.device)):
            found = found.updated(chunk, solver.refined(found.rows(chunk)))
        return found

    def _motion(self, found: dict[Label, Estimates]) -> PartMotion:
        poses = {k: self.rigid[k].to_pose(found[k].state, found[k].center) for k in self.rigid}
        return self.rest.with_poses(poses).to(self.device)

    def _fit(self, found: dict[Label, Estimates], history: list[float]) -> Fit:
        status = torch.stack([rows.status.flatten() for rows in found.values()])
        score = torch.stack([rows.score.flatten() for rows in found.values()]).mean(0)
        fit = make_fit(
            self.projections,
            pose=self._motion(found),
            geometry=self.rigid[self.order[0]].problem.A.geometry.to(self.device),
            score=score,
            status=status.gather(0, (status != 0).int().argmax(0, keepdim=True))[0],
            history=history,
        )
        parts = {
            k: found[k].to_fit(rigid, self.projections, history) for k, rigid in self.rigid.items()
        }
        return replace(fit, parts=parts)


def _bodies(A: Operator, volume: Any, rest: PartMotion) -> Iterator[tuple[Label, Tensor, Volume]]:
    """Each part's values and grid.

    A bone displaces soft tissue, so a radiograph shows only the difference between the two. Where
    the volume holds that tissue, its median next to the part is taken off.
    """
    if rest.labels is None:
        for label, (x, grid, _) in zip(rest.poses, rest.split(volume, A.volume), strict=True):
            yield label, x, grid
        return
    x, is_free = as_prior(A, volume), torch.from_numpy(rest.labels == 0)
    for label, (box, grid, mask) in rest.pieces(A.volume):
        near = (max_pool3d(mask[None].float(), 3, 1, 1)[0] > 0) & is_free[box]
        around = x[box][near.to(x.device)]
        tissue = around.quantile(0.25) if len(around) else 0.0
        yield label, (x[box] - tissue).where(mask.to(x.device), 0), grid


def _for_each(initial: Any, labels: list[Label]) -> dict[Label, Any]:
    """One start for all parts, or a dict, motion or earlier result with one for each."""
    motion = getattr(initial, "pose", initial)
    poses = motion.poses if isinstance(motion, PartMotion) else motion
    if not isinstance(poses, Mapping):
        return dict.fromkeys(labels, initial)
    if unknown := [label for label in poses if label not in labels]:
        raise ValueError(f"initial has a pose for {unknown[0]!r}, but the parts are {labels}.")
    return {label: poses.get(label) for label in labels}


def _mass(problem: Problem) -> float:
    return float(problem.profiles[0].sum() * problem.A.volume.basis[0].det().abs())
