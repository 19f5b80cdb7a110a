"""The multi-start search for the local correlation, whose basin is only a few pixels wide."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ...arrays import send
from .band_pass import BandPassLevel
from .local_correlation import LocalCorrelation, inliers
from .multistart import Candidates, Search
from .parameters import reflected
from .pyramid import Level
from .settings import LOCAL, LOCAL_CONVERGENCE, SearchSettings

_LATTICE = 30_000  # the most translations that are tried for a start


class LocalSearch(Search):
    """The starts differ in rotation, and template matching finds the translation of each.

    That costs only a projection, so each start is the best of several rotations.

    Each looks within another range of ``initial``, up to twice the search distance. Otherwise the
    strongest bone nearby would attract them all.
    """

    levels: Sequence[BandPassLevel]
    thresholds = LOCAL_CONVERGENCE

    def __init__(self, levels: list[BandPassLevel], settings: SearchSettings) -> None:
        super().__init__(levels, LocalCorrelation(floor=0.2, prior=0.5, power=4), settings)

    def agreement(self, state: Tensor, groups: Tensor) -> Tensor:
        return inliers(self.levels[-1], state, groups)

    @cached_property
    def check_level(self) -> Level:
        return self.levels[-1]

    def with_twins(self, found: Candidates, initial: Tensor, groups: Tensor) -> Candidates:
        """One view of a nearly symmetric object looks the same with near and far exchanged."""
        if groups.shape[1] > 1:
            return found
        best = found.reordered(found.loss.argmin(1, keepdim=True)).state[:, 0]
        twins = self.rigid.mirrored(reflected(best, self.problem.rays[groups[:, 0]]))
        free = self.rigid.observable(groups)[:, None]  # a 2D scan must stay in its plane
        steps = self.rigid.step(best[:, None], twins)[..., None]
        new = self.narrow(self.rigid.moved(best[:, None], (free @ steps)[..., 0]), initial, groups)
        return Candidates(*(torch.cat(pair, 1) for pair in zip(found, new, strict=True)))

    def starts(self, initial: Tensor, groups: Tensor, first: int, stop: int) -> Tensor:
        tries = LOCAL.rotations if stop > 2 else 1
        power = 1.0 if first < self.settings.rounds[-1] else 0.4
        shift, rotation = self._sobol(first, stop, power, tries).to(initial).unbind(1)
        steps = torch.cat([0 * shift, rotation], 1) @ self.rigid.observable(groups)
        ranges = shift[: stop - first].norm(dim=1)
        ranges *= 2 * self.problem.radius * (ranges / (self.settings.distance + 1e-30)).sqrt()
        if first == 0:
            steps[:, : 2 * tries], ranges[1:2], ranges[:1] = 0, ranges.max(), 0
        ranges, chosen = ranges.repeat_interleave(tries), []
        for own, views in zip(self.rigid.moved(initial[:, None], steps), groups, strict=True):
            peaks = torch.zeros_like(ranges)
            for part in self.levels[0].batches(len(own)):
                peaks[part], shifts = self._best_shifts(own[part], views, ranges[part])
                own[part, :, 3] += shifts
            best = peaks.view(-1, tries).argmax(1)
            chosen.append(own[best + tries * torch.arange(len(best), device=best.device)])
        return torch.stack(chosen)

    def _best_shifts(self, states: Tensor, views: Tensor, ranges: Tensor) -> tuple[Tensor, Tensor]:
        """The highest cross-correlation over all views within ``ranges``, and its translation."""
        level, problem = self.levels[0], self.problem
        reach = min(math.ceil(ranges.max() / level.spacing), max(level.shape))
        shifts = level.spacing * self._lattice(views, reach)
        pivot = problem.pivot[views[0]] + states[0, :, 3]
        geometry = level.geometry(problem.vectors[views], views)
        offsets = geometry.project_point(pivot + shifts) - geometry.project_point(pivot)[:, None]
        offsets = offsets.nan_to_num(0, 0, 0).round().long().clamp(-2 * reach, 2 * reach)
        margin, total = int(offsets.abs().max()), states.new_zeros(())
        for view, offset in zip(views, send(offsets + margin, level.x.device), strict=True):
            simulated, measured = level.images(states, view.expand(len(states)), margin)
            shape = measured.shape[2:]
            template = _levelled(simulated, 1.0)
            template = torch.fft.rfft2(
                template / (template.norm(dim=(2, 3), keepdim=True) + 1e-20), shape
            )
            image = torch.fft.rfft2(_levelled(measured[:, :1] * measured[:, 1:2], 0.01))
            correlation = torch.fft.irfft2(template.conj() * image, shape)
            total = total + correlation[:, 0, offset[:, 0], offset[:, 1]]
        is_beyond = shifts.norm(dim=1) > ranges[:, None] + 1e-6 * level.spacing
        peaks, best = total.cpu().masked_fill(is_beyond, -torch.inf).max(1)
        return peaks, shifts[best]

    def _lattice(self, views: Tensor, reach: int) -> Tensor:
        """Points in a ball of radius ``reach``, along the directions that the views see well."""
        free = self.rigid.observable(views[None])[0, :3, :3]
        values, axes = torch.linalg.eigh(free @ self.problem.across(views[None])[0] @ free)
        axes = axes[:, values > 0.05]
        half = min(reach, round(_LATTICE ** (1 / axes.shape[1]) / 2))
        line = torch.linspace(-reach, reach, 2 * half + 1).to(axes)
        points = torch.cartesian_prod(*[line] * axes.shape[1]).reshape(-1, axes.shape[1])
        return points[points.norm(dim=1) <= reach] @ axes.T


def _levelled(images: Tensor, floor: float) -> Tensor:
    """Divide by the local contrast, which is taken as at least ``floor`` times the mean energy."""
    energy = pad(images.square(), [3] * 4)
    energy = avg_pool2d(avg_pool2d(energy, (7, 1), 1), (1, 7), 1)
    return images * (energy + floor * energy.mean((2, 3), keepdim=True) + 1e-30).rsqrt()
