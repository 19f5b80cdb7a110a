"""The problem at several resolutions, with volume and images blurred by the same amount."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ...geometry import Geometry, Volume, matrices
from ...losses.similarity import neighbours
from ...operators import Operator
from .scene import Scene

_COARSEST = 24
"""The number of pixels across the object, or the field of view, on the first level."""

_BLUR = 0.6
"""The standard deviation of a level's blur, in its pixels."""

_BATCH_PIXELS = {"cpu": 1 << 17}
_CACHE_PIXELS = 1 << 22


class Level:
    """The scene with pixels of size ``spacing`` at the object, or as it is if that is None."""

    def __init__(self, scene: Scene, spacing: float | None, finer: "Level | None" = None) -> None:
        self.scene, self.is_final = scene, spacing is None
        self.spacing = scene.resolution if spacing is None else spacing
        self.A, self.x, self.shape = scene.A, scene.x, scene.A.geometry.det_shape
        self._ratio = scene.vectors.new_ones(4, 1)
        self._cache: dict[int, Tensor] = {}
        if spacing is None:
            return
        self._filters = []
        for axis, (count, pitch) in enumerate(zip(self.shape, scene.pitch, strict=True)):
            ratio = max(1.0, spacing / pitch) if count > 1 else 1.0
            # One pixel is given up so that the blur of the outer ones stays on the detector.
            new = max(1, int(count / ratio - 1)) if ratio > 1 else count - 2 * (count > 4)
            self._filters.append(_gaussians(count, new, ratio, _BLUR * spacing / pitch).to(scene.x))
            self._ratio[2 + axis] = ratio
        self.shape = tuple(len(weights) for weights in self._filters)
        grid, self.x = _coarsened(finer or Level(scene, None), spacing)
        model = "joseph" if scene.A.kernels is None else scene.A.model
        self.A = Operator(grid, scene.A.geometry, model=model, kernels=scene.A.kernels)

    @property
    def pixels(self) -> int:
        return math.prod(self.shape)

    def batches(self, count: int) -> Iterator[slice]:
        """Runs of images that fit the processor's cache, or fill a GPU."""
        size = max(1, _BATCH_PIXELS.get(self.x.device.type, 1 << 22) // self.pixels)
        return (slice(start, start + size) for start in range(0, count, size))

    def project(self, state: Tensor, views: Tensor, groups: Tensor) -> Tensor:
        """``(n, rows, columns)`` simulated images, differentiable in the states."""
        vectors, _ = self.scene.seen_by_object(state, views, groups)
        return self._operator(vectors, views)(self.x).transpose(0, 1)

    def derivatives(self, state: Tensor, views: Tensor, groups: Tensor, dof: int) -> Tensor:
        """``(n, dof + 2, rows, columns)``: derivative images, the image, and room for the data."""
        vectors, arms = self.scene.seen_by_object(state, views, groups)
        tangents = self.scene.tangents(state, arms, dof) * self._ratio
        image, slopes = self._operator(vectors, views).derivatives(self.x, tangents)
        stack = vectors.new_empty(len(views), dof + 2, *self.shape)
        stack[:, :dof], stack[:, dof] = slopes.permute(2, 0, 1, 3), image.transpose(0, 1)
        return stack

    def target(self, views: Tensor) -> tuple[Tensor, Tensor | None]:
        """``(n, rows, columns)`` measured images and their weights."""
        if self.is_final:
            return self.scene.read(views)
        distinct, inverse = views.unique(return_inverse=True)
        wanted = distinct.tolist()
        if (len(self._cache) + len(wanted)) * self.pixels > _CACHE_PIXELS:
            self._cache = {view: self._cache[view] for view in wanted if view in self._cache}
        missing = [view for view in wanted if view not in self._cache]
        for part in Level(self.scene, None).batches(len(missing)):
            reduced = self._reduced(*self.scene.read(torch.tensor(missing[part])))
            self._cache.update(zip(missing[part], reduced, strict=True))
        stack = torch.stack([self._cache[view] for view in wanted])[inverse]
        return stack[:, 0], None if self.scene.mask is None else stack[:, 1]

    def noise(self, views: Tensor) -> Tensor:
        """Images of pure noise, as strong everywhere as the noise in ``target``.

        At the highest frequencies an image holds little but noise. Random signs make that white.
        """
        generator = torch.Generator().manual_seed(0)
        signs = torch.randn(self.scene.A.geometry.det_shape, generator=generator).sign()
        parts = []
        for part in Level(self.scene, None).batches(len(views)):
            images, weights = self.scene.read(views[part])
            rough, share = roughness(images, weights)
            parts.append(self._reduced(rough * signs.to(rough) / share**0.5, weights)[:, 0])
        return torch.cat(parts)

    def pivot_pixel(self, state: Tensor, views: Tensor, groups: Tensor) -> Tensor:
        """``(n, 2)``: where the pivot is seen, in pixels from the middle of the detector."""
        _, arms = self.scene.seen_by_object(state, views, groups)
        seen = matrices.from_vectors(arms * self._ratio, (1, 1), self.scene.is_cone)[:, :, 3]
        return (seen[:, :2] / seen[:, 2:]).flip(1).nan_to_num(0.0, 0.0, 0.0)

    def displacement(self, offset: Tensor, views: Tensor) -> Tensor:
        """How far the object moves when its shadow moves by ``(n, 2)`` pixels."""
        steps = (self.scene.vectors[views] * self._ratio)[:, 2:]
        return (offset[:, None] @ steps)[:, 0] * self.scene.shrink[views, None]

    def _reduced(self, images: Tensor, weights: Tensor | None) -> Tensor:
        down, across = self._filters
        if weights is None:
            return (down @ images @ across.T)[:, None]
        total, weight, share = (
            down @ part @ across.T for part in (images * weights, weights, (weights > 0).to(images))
        )
        # A pixel that lost much of its footprint no longer stands for the blurred image.
        trusted = weight * share**4 * (share > 0.05)
        return torch.stack([torch.where(share > 0.05, total / weight, 0), trusted], 1)

    def _operator(self, vectors: Tensor, views: Tensor) -> Operator:
        geometry = Geometry(vectors * self._ratio, self.shape, self.scene.is_cone)
        return self.A.replace(volume=self.A.volume[views], geometry=geometry)


def build_pyramid(scene: Scene) -> list[Level]:
    """Levels from the coarsest, doubling in resolution, to the scene itself."""
    height, width = (n * p for n, p in zip(scene.A.geometry.det_shape, scene.pitch, strict=True))
    if scene.A.geometry.det_shape[0] == 1:
        height = 0.0
    seen = [min(side, 2.6 * scene.radius) for side in (height, width)]
    spacings = [
        max(
            math.sqrt(math.prod(seen)) / _COARSEST,
            max(seen) / (3 * _COARSEST),
            math.sqrt(height * width) / (3 * _COARSEST),
            scene.pixel,
        )
    ]
    while spacings[-1] / 2 >= 1.3 * scene.resolution:
        spacings.append(spacings[-1] / 2)
    levels = [Level(scene, None)]
    for spacing in reversed(spacings):
        levels.insert(0, Level(scene, spacing, levels[0]))
    return levels


def roughness(images: Tensor, weights: Tensor | None) -> tuple[Tensor, float]:
    """The highest frequencies of ``(n, rows, columns)``, and their share of white noise's power."""
    share = 1.0
    for dim in (-2, -1):
        count = images.shape[dim] - 2
        if count < 1:
            continue
        inner = (images.narrow(dim, 1, count) * 2 - torch.add(*neighbours(images, dim))) / 4
        padding = (1, 1) if dim == -1 else (0, 0, 1, 1)
        images, share = torch.nn.functional.pad(inner, padding), share * 6 / 16
    if weights is not None:
        near_mask = torch.nn.functional.max_pool2d((weights == 0).to(images), 3, 1, 1)
        images = images * (1 - near_mask)
    return images, share


def _coarsened(finer: Level, spacing: float) -> tuple[Volume, Tensor]:
    grid, x, ratios = finer.A.volume, finer.x, []
    done = 0.0 if finer.is_final else finer.spacing
    for count, edge in zip(grid.shape, grid.basis[0].norm(dim=0).tolist(), strict=True):
        ratio = max(1.0, spacing / edge) if count > 1 else 1.0
        # The projector's linear interpolation adds a variance of a sixth of a voxel squared.
        variance = _BLUR**2 * (spacing**2 - done**2) / edge**2 - (ratio**2 - 1) / 6
        # The blur spills over the box, so the new grid has a margin.
        new = math.ceil(count / ratio) + 2 if count > 1 else 1
        margin = math.ceil(4 * ratio) if count > 1 else 0
        weights = _gaussians(count + 2 * margin, new, ratio, math.sqrt(variance))
        x = torch.tensordot(x, weights[:, margin : margin + count].to(x), dims=([0], [1]))
        ratios.append(ratio)
    return Volume(x.shape, grid.center, grid.basis * grid.basis.new_tensor(ratios)), x.contiguous()


def _gaussians(old: int, new: int, ratio: float, sigma: float) -> Tensor:
    """``(new, old)`` weights of samples ``ratio`` apart that share their middle with the old."""
    before, after = (torch.arange(n, dtype=torch.float64) - (n - 1) / 2 for n in (old, new))
    weights = (-0.5 * ((after[:, None] * ratio - before) / sigma).square()).softmax(1)
    return weights * (weights > 1e-7)  # subnormal numbers would slow the products down
