"""Levels that hold one octave of detail, in a window around the volume's shadow.

Projection commutes with blurring, so the volume is filtered once in place of every simulated image.
That also removes the faces at which a scan or a crop has cut the object, whose shadows are in no
radiograph. The window makes the cost independent of how much else the image shows.
"""

import math
import statistics
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...arrays import send_like
from ...geometry import Geometry, Volume
from ...operators import Operator
from ..resample import resample, resampling_matrix
from .parameters import Rigid
from .problem import Problem, corners
from .pyramid import Level, roughness
from .settings import BAND_PASS, PYRAMID

Placed = tuple[Problem, Tensor, Tensor]
"""Another part of the object, its state for each group, and whether that is known."""


class BandPassLevel(Level):
    """The difference of two Gaussians of volume and images, with pixels of size ``spacing``.

    Attributes:
        block: The rows and columns of a block. Windows start and end at whole blocks, so that sums
            over blocks do not depend on the window.
    """

    def __init__(
        self, problem: Problem, spacing: float, is_final: bool, others: Sequence[Placed]
    ) -> None:
        self.problem, self.spacing, self.is_final = problem, spacing, is_final
        self.rigid, self.ratio = Rigid(problem), problem.vectors.new_ones(4, 1)
        counts, self._filters = problem.A.geometry.det_shape, []
        widths = BAND_PASS.final_widths if is_final else BAND_PASS.widths
        side = (BAND_PASS.final_block if is_final else BAND_PASS.block) * (2 if 1 in counts else 1)
        self.block = tuple(side if count > 1 else 1 for count in counts)
        for axis, (count, pitch) in enumerate(zip(counts, problem.pitch, strict=True)):
            self.ratio[2 + axis] = step = max(1.0, spacing / pitch) if count > 1 else 1.0
            new = self.block[axis] * math.ceil(count / step / self.block[axis])
            pair = (_blur(count, new, step, width * spacing / pitch) for width in widths)
            self._filters.append(torch.stack(list(pair)).to(problem.x.dtype))
        self.shape = tuple(each.shape[1] for each in self._filters)
        grid, self.x = band_passed(problem, spacing, widths)
        model = "joseph" if problem.A.kernels is None else problem.A.model
        self.A = Operator(grid, problem.A.geometry, model=model, kernels=problem.A.kernels)
        self._others = [(BandPassLevel(p, spacing, is_final, ()), s, k) for p, s, k in others]
        self._corners = corners(grid).expand(len(problem.vectors), -1, -1)
        self._regions: dict[int, tuple[list[int], Tensor]] = {}

    @property
    def pixels(self) -> int:
        """About how many the shadow covers."""
        return math.prod(
            min(n, math.ceil(2.6 * self.problem.radius / self.spacing)) for n in self.shape
        )

    def stack(
        self, parameters: Rigid, state: Tensor, views: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        vectors, centred = parameters.vectors(state, views)
        A, measured = self._windowed(vectors, views, 0)
        tangents = parameters.tangents(state, centred + (A.geometry.vectors - vectors))
        image, jacobian = A.derivatives(self.x, tangents)
        stack = torch.cat([jacobian.permute(2, 0, 1, 3), image.transpose(0, 1)[:, None]], 1)
        return torch.cat([stack, measured[:, :1]], 1), measured[:, 1:]

    def images(self, state: Tensor, views: Tensor, margin: int = 0) -> tuple[Tensor, Tensor]:
        """Simulated ``(n, 1, rows, columns)``, and what ``_filtered`` gives, in the same windows.

        The second has a ``margin`` of further pixels on each side.
        """
        A, measured = self._windowed(self.rigid.vectors(state, views)[0], views, margin)
        return A(self.x).transpose(0, 1)[:, None], measured

    def _windowed(self, vectors: Tensor, views: Tensor, margin: int) -> tuple[Operator, Tensor]:
        """The operator onto windows of one size that hold the shadows, and the measured images."""
        geometry = self.geometry(vectors, views)
        whole, block = vectors.new_tensor(self.shape), vectors.new_tensor(self.block)
        seen = geometry.project_point(self._corners[views]) + whole / 2
        if geometry.is_curved:  # a shift along the tangent would leave the cylinder
            seen[..., 1] = torch.inf
        low = seen.where(seen.isfinite(), 0).amin(1).clamp(min=0).minimum(whole - block)
        low, high = (low / block).floor() * block, seen.amax(1).minimum(whole)
        size = ((high - low).amax(0) / block).ceil().clamp(min=1) * block
        low = low.minimum(whole - size)
        boxes = torch.cat([low - margin, low + size + margin], 1).long().tolist()
        windows = [self._window(*each) for each in zip(views.tolist(), boxes, strict=True)]
        geometry = _cropped(geometry, low, size.long().tolist())
        return self.A.replace(volume=self.A.volume[views], geometry=geometry), torch.stack(windows)

    def _window(self, view: int, box: list[int]) -> Tensor:
        """Part of a filtered image, from a cached region that grows as the shadow moves."""
        known, region = self._regions.get(view, (box, None))
        union = [*map(min, known[:2], box[:2]), *map(max, known[2:], box[2:])]
        if region is None or union != known:
            if sum(each.numel() for _, each in self._regions.values()) > 4 * PYRAMID.gpu_batch:
                self._regions.clear()
            known = [
                n + BAND_PASS.slack * sign for n, sign in zip(union, (-1, -1, 1, 1), strict=True)
            ]
            region = torch.cat([self._filtered(view, known), *self._other_shadows(view, known)])
            self._regions[view] = known, region
        top, left, bottom, right = (n - known[i % 2] for i, n in enumerate(box))
        return region[:, top:bottom, left:right]

    def _other_shadows(self, view: int, box: list[int]) -> list[Tensor]:
        """The sum of the other parts' band-passed images in a box, if there are any."""
        views, group = (
            self.problem.groups.flatten()[view, None],
            view // self.problem.groups.shape[1],
        )
        shadows = []
        for level, state, is_known in self._others:
            vectors, _ = level.rigid.vectors(state[group, None], views)
            whole, low = self.geometry(vectors, views), vectors.new_tensor([box[:2]])
            geometry = _cropped(whole, low, [box[2] - box[0], box[3] - box[1]])
            shadows.append(level.A.replace(geometry=geometry)(level.x) * bool(is_known[group]))
        return [torch.stack(shadows).sum(0).transpose(0, 1)] if shadows else []

    def _filtered(self, view: int, box: list[int]) -> Tensor:
        """``(3, rows, columns)``: the measured detail and its weights, zero off the detector.

        The third image is the variance of the noise in the first. The filter is applied to the
        differences between neighbours, so that steps can be taken out: otherwise the halo of a
        collimator's edge would drown all else.
        """
        filters, parts, padding = [], [], list[int]()
        for pair, start, stop in zip(self._filters, box[:2], box[2:], strict=True):
            used = pair[:, max(start, 0) : stop]
            first, last = used.any(0).any(0).nonzero()[[0, -1], 0].tolist()
            filters.append(used[:, :, first : last + 1])
            parts.append(slice(first, last + 1))
            padding = [max(-start, 0), max(stop - pair.shape[1], 0), *padding]
        image, mask = self.problem.image(view)
        limit = BAND_PASS.steepest[self.is_final] * _usual_slope(image, mask)
        lag = max(3, round(BAND_PASS.penumbra * max(image.shape)))
        image, mask = image[parts[0], parts[1]], None if mask is None else mask[parts[0], parts[1]]
        slopes = [_without_steps(_slopes(image, mask, dim), dim, limit, lag) for dim in (0, 1)]
        down, across = (each / each.sum(2, keepdim=True).clamp(min=1e-20) for each in filters)
        steps = [send_like((each[1] - each[0]).cumsum(1)[:, :-1], image) for each in (down, across)]
        down, across, *filters = (send_like(each, image) for each in (down, across, *filters))
        detail = steps[0] @ slopes[0] @ across[0].T
        detail += down[1] @ slopes[1] @ steps[1].T
        rough, fraction = roughness(image[None], None if mask is None else mask[None])
        overlaps = [(each[:, None] * each).sum(3).amax(2) for each in (down, across)]
        gain = overlaps[0] * overlaps[1]
        noise = rough[0].clamp(-limit, limit).square() * (
            (gain[0, 0] + gain[1, 1] - 2 * gain[0, 1]) / fraction
        )
        down, across = filters[0][1], filters[1][1].T
        if mask is None:
            weight = coverage = down.sum(1, keepdim=True) * across.sum(0)
        else:
            weight, coverage = down @ mask @ across, down @ mask.sign() @ across
        # A pixel that lost much of its footprint no longer stands for the filtered image.
        return pad(torch.stack([detail, weight * coverage**3, down @ noise @ across]), padding)


def build_band_pass_pyramid(problem: Problem, others: Sequence[Placed]) -> list[BandPassLevel]:
    """Up to three levels from the coarsest to that of the voxels, and the last in a finer band."""
    counts, grid = problem.A.geometry.det_shape, problem.A.volume
    sides = [n * pitch for n, pitch in zip(counts, problem.pitch, strict=True) if n > 1]
    seen = [min(side, 2.6 * problem.radius) for side in sides]
    extent = max(math.sqrt(math.prod(seen)) if len(seen) > 1 else 0.0, max(seen, default=0) / 3)
    edges = grid.basis[0].norm(dim=0).tolist()
    voxel = statistics.geometric_mean(e for e, n in zip(edges, grid.shape, strict=True) if n > 1)
    finest = max(problem.pixel, voxel, extent / BAND_PASS.finest)
    ratio = max(1.0, extent / BAND_PASS.coarsest / finest)
    steps = min(2, math.ceil(math.log2(ratio) - 0.25))
    spacings = [finest * ratio ** (k / max(steps, 1)) for k in range(steps, -1, -1)]
    levels = [BandPassLevel(problem, spacing, False, others) for spacing in spacings]
    return [*levels, BandPassLevel(problem, finest, True, others)]


def band_passed(problem: Problem, spacing: float, widths: Sequence[float]) -> tuple[Volume, Tensor]:
    """The volume's detail, on a grid that ends where the object was cut and elsewhere beyond it."""
    grid, x = problem.A.volume, problem.x
    filters, steps, shifts = [], [], []
    for dim, edge in enumerate(grid.basis[0].norm(dim=0).tolist()):
        count, mass = x.shape[dim], problem.profiles[dim]
        step = max(1.0, spacing / edge) if count > 1 else 1.0
        (first, is_low_cut), (last, is_high_cut) = _end(mass), _end(mass.flip(0))
        last, is_cut = max(first, count - 1 - last), (is_low_cut, is_high_cut)
        margin = BAND_PASS.margin * spacing / edge
        low, high = first - 0.5 - margin * (not is_cut[0]), last + 0.5 + margin * (not is_cut[1])
        new, shift = max(1, round((high - low) / step)), (low + high - count + 1) / 2
        extra = math.ceil(4 * margin) + 1
        index = torch.arange(-extra, count + extra)
        source = index.clamp(first, last)  # beyond a cut, the object goes on as it ended
        is_used = ((index >= first) | is_cut[0]) & ((index <= last) | is_cut[1])
        pair = []
        for width in widths:
            # The projector's linear interpolation adds a variance of a sixth of a voxel squared.
            sigma = math.sqrt(max((width * spacing / edge) ** 2 - step**2 / 6, 0.01))
            weights = resampling_matrix(len(index), new, step=step, shift=shift, sigma=sigma)
            pair.append(weights.new_zeros(new, count).index_add(1, source, weights * is_used))
        filters.append(pair)
        steps.append(step)
        shifts.append(shift)
    fine, coarse = (resample(x, *each) for each in zip(*filters, strict=True))
    center = grid.center + grid.basis @ grid.basis.new_tensor(shifts)
    detail = fine.sub_(coarse).contiguous()
    return Volume(detail.shape, center, grid.basis * grid.basis.new_tensor(steps)), detail


def _end(mass: Tensor) -> tuple[int, bool]:
    """The first slice of the object, and whether it was cut there rather than tapering off."""
    first = int(mass.nonzero()[0])
    near = mass[first : first + 5]
    if first == 0 or near[0] >= BAND_PASS.cut * near.max():
        return first, True
    is_cut = bool(near[1] >= BAND_PASS.cut * near.max())  # resampling leaves a partial slice
    return first + is_cut, is_cut


def _cropped(geometry: Geometry, low: Tensor, shape: list[int]) -> Geometry:
    """The windows of one ``shape`` whose first pixels are ``(views, 2)`` pixels ``low``."""
    vectors = geometry.vectors.clone()
    middle = low + (low.new_tensor(shape) - low.new_tensor(geometry.det_shape)) / 2
    vectors[:, 1] += (middle[:, None] @ vectors[:, 2:])[:, 0]
    return geometry.replace(vectors=vectors, det_shape=shape)


def _slopes(image: Tensor, mask: Tensor | None, dim: int) -> Tensor:
    """The differences along ``dim`` between pixels that are in use."""
    slopes = image.diff(dim=dim)
    if mask is None:
        return slopes
    return slopes * (
        mask.narrow(dim, 0, slopes.shape[dim]) * mask.narrow(dim, 1, slopes.shape[dim]) > 0
    )


def _without_steps(slopes: Tensor, dim: int, limit: Tensor, lag: int) -> Tensor:
    """Fade out slopes that exceed those ``lag`` away on both sides by more than ``limit``.

    A blade or a wire makes such steps. The outline of a body does not, since it keeps rising.
    """
    padded = pad(slopes.abs(), (lag, lag) if dim else (0, 0, lag, lag))
    before, after = (padded.narrow(dim, start, slopes.shape[dim]) for start in (0, 2 * lag))
    ratio = slopes / before.maximum(after).mul_(2).add_(limit)
    return slopes / ratio.square_().add_(1)


def _usual_slope(image: Tensor, mask: Tensor | None) -> Tensor:
    """The geometric mean of the differences that are not zero, over some rows, weighted by mass."""
    rows = slice(None, None, math.ceil(len(image) / 64))
    image, mask = image[rows], None if mask is None else mask[rows]
    slopes = _slopes(image, mask, 1).abs()
    mass = (image[:, 1:] - image.amin()) * (slopes > 0) + 1e-30
    return ((mass * slopes.clamp(min=1e-30).log()).sum() / mass.sum()).exp()


def _blur(old: int, new: int, step: float, sigma: float) -> Tensor:
    """A Gaussian's weights, which add up to less than one where it reaches over the ends."""
    extra = math.ceil(4 * sigma + (new * step - old) / 2)
    weights = resampling_matrix(old + 2 * extra, new, step=step, sigma=sigma)[:, extra:-extra]
    return weights / weights.sum(1).max()
