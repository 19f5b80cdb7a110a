"""The search for the right basin: many starts on the coarsest level, the best few on the next."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .measures import pairs
from .pyramid import Level
from .solver import minimise
from .verdict import CONVINCING, FAINT, FLAWLESS, agreement

_SEARCH_LEVELS = 3
_SEARCH_VIEWS = 6
_ROUNDS = (24, 96, 192)
"""The starts tried by the end of each round. Any more come in a last one, in all orientations."""

_THOROUGH = 448
"""After so many starts, all orientations count as searched."""


class Candidates(NamedTuple):
    """``(groups, count)`` states in order of merit. An infinite loss marks an empty place."""

    state: Tensor
    loss: Tensor


class Found(NamedTuple):
    state: Tensor
    loss: Tensor
    is_unique: Tensor
    bar: Tensor
    """The agreement that the state needs, given how widely it was searched for."""


@dataclass
class Search:
    """How to search.

    Attributes:
        levels: The whole pyramid.
        measure: The loss. ``"detail"`` has too narrow a basin, so the first level uses NCC for it.
        starts: The most starting points to try for one group.
        angle: How far the starts are turned from the initial state, at most, before the last round.
        distance: How far they are shifted across the rays, at most.
        enough: The agreement that ends the search.
    """

    levels: list[Level]
    measure: str
    starts: int
    angle: float
    distance: float
    enough: float = CONVINCING

    def __post_init__(self) -> None:
        self.scene = self.levels[0].scene
        self.coarse_measure = "ncc" if self.measure == "detail" else self.measure
        self.last = min(len(self.levels), _SEARCH_LEVELS) - 1
        self.check_level = self.levels[self.last]
        if self.check_level.is_final:
            self.check_level = Level(self.scene, self.scene.resolution)

    def run(
        self,
        initial: Tensor,
        groups: Tensor,
        hints: Tensor | None = None,
        starts: int | None = None,
    ) -> Found:
        """Search in ever larger rounds, for those groups that have no convincing state yet.

        ``hints`` are ``(groups, count, 3, 5)`` states that are tried before any others.
        ``starts`` replaces the search's own limit; with a limit of 1, only the hints are tried.
        """
        limit = self.starts if starts is None else starts
        count = groups.shape[1]
        groups = groups[
            :, torch.arange(min(count, _SEARCH_VIEWS)) * count // min(count, _SEARCH_VIEWS)
        ]
        best = Candidates(
            initial[:, None].repeat(1, 3, 1, 1), initial.new_full((len(initial), 3), torch.inf)
        )
        is_convincing = torch.zeros_like(groups[:, 0], dtype=torch.bool)
        tried = 0
        while tried < limit and not is_convincing.all():
            todo = (~is_convincing).nonzero()[:, 0]
            if hints is not None:
                states, hints = hints, None
                tried += limit == 1
            else:
                stop = min([limit, *(end for end in _ROUNDS if end > tried)])
                states, tried = self.spread(initial[todo], groups[todo], tried, stop), stop
            new = self.descend(states, initial[todo], groups[todo])
            both = Candidates(*(torch.cat([a[todo], b], 1) for a, b in zip(best, new, strict=True)))
            kept = self._prune(both, initial[todo], groups[todo], self.last, 3, torch.inf)
            best.state[todo], best.loss[todo] = kept
            match = agreement(self.check_level, self.measure, kept.state[:, 0], groups[todo])
            enough = FLAWLESS if tried == _ROUNDS[0] and self.enough == CONVINCING else self.enough
            is_convincing[todo] = match.mean(1) >= enough
        bar = torch.full_like(best.loss[:, 0], self.enough)
        if tried >= _THOROUGH:
            bar[todo] = FAINT
        return Found(best.state[:, 0], best.loss[:, 0], self._is_unique(best, groups), bar)

    def spread(self, initial: Tensor, groups: Tensor, first: int, stop: int) -> Tensor:
        """Starts ``first`` to ``stop`` of a low-discrepancy sequence; start 0 is ``initial``."""
        points = torch.quasirandom.SobolEngine(8, scramble=True, seed=0).draw(
            stop, dtype=torch.float64
        )
        points = points[first:].to(initial)
        normal = torch.special.ndtri(points[:, :6].clamp(1e-6, 1 - 1e-6)).unflatten(1, (2, 3))
        reach = points[:, 6:, None] ** initial.new_tensor([[1.0], [0.4]])
        angle = self.angle if first < _ROUNDS[-1] else torch.pi
        limits = initial.new_tensor([[self.distance / self.scene.radius], [angle]])
        shift, turn = (normal / normal.norm(dim=2, keepdim=True) * reach * limits).unbind(1)
        shift = shift @ self.scene.across(groups) + self._centring(initial, groups)[:, None]
        steps = torch.cat([shift, turn.expand_as(shift)], 2) @ self.scene.freedom(groups, 6)
        if first == 0:
            steps[:, :1], steps[:, 1:2, 3:] = 0, 0
        return self.scene.moved(initial[:, None], steps)

    def _centring(self, initial: Tensor, groups: Tensor) -> Tensor:
        """The translation, in radii, that brings the shadows' centroids together."""
        level, scene, shifts = self.levels[0], self.scene, []
        for state, views, owners in pairs(level, initial, groups):
            measured, weights = level.target(views)
            shadow = _centroid(level.project(state, views, owners), weights)
            # An object that is mostly out of view has no telling shadow.
            pivot = level.pivot_pixel(state, views, owners)
            is_outside = (pivot.abs() > pivot.new_tensor(level.shape) / 2).any(1, keepdim=True)
            offset = _centroid(measured, weights) - pivot.where(is_outside, shadow)
            shifts.append(level.displacement(offset, views))
        mean = torch.cat(shifts).unflatten(0, groups.shape).mean(1)
        inverse = torch.linalg.pinv(scene.across(groups), rtol=0.05, hermitian=True)
        return (inverse @ mean[..., None])[..., 0] / scene.radius

    def descend(self, starts: Tensor, initial: Tensor, groups: Tensor) -> Candidates:
        """The best few states that ``(groups, count, 3, 5)`` starts lead to."""
        found = Candidates(starts, starts.new_zeros(starts.shape[:2]))
        found = self._improve(found, groups, 0, iterations=7, damping=1e-2)
        found = self._prune(found, initial, groups, 0, max(6, starts.shape[1] // 4), torch.inf)
        found = self._improve(found, groups, 0, iterations=20, damping=1e-3)
        for index in range(1, self.last + 1):
            found = self._prune(found, initial, groups, index - 1, 7 - 2 * index, 7 - 2 * index)
            found = self._improve(found, groups, index, iterations=15, damping=1e-5)
        return found

    def _improve(
        self, found: Candidates, groups: Tensor, index: int, iterations: int, damping: float
    ) -> Candidates:
        state, loss = found.state.clone(), found.loss.clone()
        owner, place = loss.isfinite().nonzero().unbind(1)
        state[owner, place], loss[owner, place], _ = minimise(
            self.levels[index],
            self.measure if index else self.coarse_measure,
            state[owner, place],
            groups[owner],
            iterations=iterations,
            damping=damping,
        )
        return Candidates(state, loss)

    def _prune(
        self,
        found: Candidates,
        initial: Tensor,
        groups: Tensor,
        index: int,
        keep: int,
        ratio: float,
    ) -> Candidates:
        """The best ``keep`` distinct states whose loss is within ``ratio`` times the lowest."""
        scene, across = self.scene, self.scene.across(groups)[:, None]
        # Of two states that fit about equally, as by a symmetry, the nearer one is meant.
        away = scene.distance(found.state, initial[:, None], across).clamp(max=1)
        order = ((found.loss + 1e-9) * (1 + away / 4)).argsort(dim=1, stable=True)[:, : 4 * keep]
        state, loss = _reordered(found, order)
        apart = scene.distance(state[:, :, None], state[:, None], across[:, None])
        is_copy = (apart < self.levels[index].spacing / scene.radius / 2).tril(-1).any(2)
        is_out = is_copy | ~loss.isfinite() | (loss > ratio * (loss[:, :1] + 1e-9))
        is_out[:, 0] = False
        order = is_out.int().argsort(dim=1, stable=True)[:, :keep]
        return _reordered(Candidates(state, loss.masked_fill(is_out, torch.inf)), order)

    def _is_unique(self, best: Candidates, groups: Tensor) -> Tensor:
        """Whether every clearly different state that was found fits clearly worse."""
        scene, level = self.scene, self.levels[self.last]
        apart = scene.distance(best.state, best.state[:, :1], scene.across(groups)[:, None])
        is_other = apart > 2 * level.spacing / scene.radius
        excess = (best.loss - best.loss[:, :1] - 1e-9) / best.loss[:, :1].clamp(min=1e-9)
        is_rival = is_other & (excess < 30 / (level.pixels * groups.shape[1]))
        # Noise adds the same to every loss and so makes them alike; the agreement is free of it.
        owner, place = (is_other & ~is_rival & (excess < 0.1)).nonzero().unbind(1)
        if len(owner):
            first, other = (
                agreement(self.check_level, self.measure, state, groups[owner]).mean(1)
                for state in (best.state[owner, 0], best.state[owner, place])
            )
            is_rival[owner, place] = other > first.clamp(max=1) - 0.03
        return ~is_rival.any(1)


def _reordered(found: Candidates, order: Tensor) -> Candidates:
    rows = torch.arange(len(order), device=order.device)[:, None]
    return Candidates(found.state[rows, order], found.loss[rows, order])


def _centroid(images: Tensor, weights: Tensor | None) -> Tensor:
    """``(n, 2)``: the centre of mass in pixels from the middle, over the darkest value in use."""
    used = torch.ones_like(images) if weights is None else (weights > 0).to(images)
    floor = images.where(used > 0, torch.inf).amin((1, 2), keepdim=True)
    mass = ((images - floor) * used).double()
    rows, columns = (torch.arange(n).to(mass) - (n - 1) / 2 for n in mass.shape[1:])
    moments = torch.stack([mass.sum(2) @ rows, mass.sum(1) @ columns], 1)
    return (moments / mass.sum((1, 2))[:, None]).nan_to_num(0.0, 0.0, 0.0)
