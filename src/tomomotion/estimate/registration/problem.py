"""The data of one registration, checked, and its natural scales."""

from typing import Any

import torch
from torch import Tensor

from ... import _checks, arrays
from ..._typing import Array
from ...geometry import Volume, rotations
from ...operators import Operator, check_operator
from ..checks import check_projections, check_volume


class Problem:
    """A volume, its scan and the measured images.

    Attributes:
        groups: ``(groups, views)``, the views that share a pose.
        pivot: ``(views, 3)``, the object's centre of mass in the first view of each one's group.
        carried: The pose that the operator's volume already had.
        radius: The object's root-mean-square radius. Steps are measured in radii and radians, so
            that nothing depends on the unit of length.
        pitch: The height and width of a pixel, scaled to the object's distance.
        resolution: The coarser of a voxel and such a pixel.
    """

    def __init__(
        self, A: Operator, volume: Array, projections: Array, mask: Array | None, shared: bool
    ) -> None:
        check_operator(A)
        self.x = _as_prior(A, volume)
        self.data = A.as_projections(projections, lazy=True)
        self.device = self.x.device
        _checks.same_device(volume=self.x, projections=arrays.unwrap(projections))
        self.mask = None if mask is None else _as_mask(A, mask)
        self.carried = None if A.volume.pose is None else A.volume.pose.detach()
        self.A = A.replace(
            volume=A.volume.placed().to(self.device), geometry=A.geometry.detach().to(self.device)
        )
        self.vectors, self.is_cone = self.A.geometry.vectors, self.A.geometry.is_cone
        views = torch.arange(len(self.vectors), device=self.device)
        self.groups = views[None] if shared else views[:, None]

        grid = self.A.volume
        edges = grid.basis[0].norm(dim=0).tolist()
        self.voxel = min(e for e, n in zip(edges, grid.shape, strict=True) if n > 1)
        pivot, self.radius = _moments(grid, self.x)
        self.pivot = (pivot[:1] if shared else pivot).expand(len(views), 3)
        source, detector, v, u = self.vectors.unbind(1)
        rays = pivot - source if self.is_cone else source
        self.rays = torch.nn.functional.normalize(rays, dim=1, eps=1e-300)
        self.shrink = torch.ones_like(rays[:, 0])
        if self.is_cone:
            normal = torch.nn.functional.normalize(rotations.cross(u, v), dim=1, eps=1e-300)
            depth = (rays * normal).sum(1).abs().clamp(min=self.radius)
            self.shrink = depth / ((detector - source) * normal).sum(1).abs()
        self.pitch = [float((side.norm(dim=1) * self.shrink).median()) for side in (v, u)]
        sides = zip(self.pitch, self.A.geometry.det_shape, strict=True)
        self.pixel = min((pitch for pitch, n in sides if n > 1), default=self.voxel)
        self.resolution = max(self.voxel, self.pixel)
        self._check_images()

    def read(self, views: Tensor) -> tuple[Tensor, Tensor | None]:
        """``(views, rows, columns)`` images, zero where they are masked, and their weights."""
        images = arrays.read_views(self.data, views).detach().to(self.x).transpose(0, 1)
        if self.mask is None:
            return images, None
        picked = self.mask if self.mask.shape[1] == 1 else arrays.read_views(self.mask, views)
        weights = picked.to(self.x).transpose(0, 1).expand_as(images)
        return images.where(weights > 0, 0), weights

    def _check_images(self) -> None:
        for part in arrays.view_chunks(self.data.shape):
            images, weights = self.read(torch.arange(part.start, part.stop))
            if weights is not None:
                if not (weights.isfinite() & (weights >= 0)).all():
                    raise ValueError("mask must hold booleans, or finite weights of zero or more.")
                if (empty := weights.amax((1, 2)) == 0).any():
                    raise ValueError(
                        f"mask leaves no pixel of view {part.start + int(empty.nonzero()[0])}; "
                        "it must be true where pixels are to be used."
                    )
                inside = images.where(weights > 0, torch.inf).amin((1, 2), keepdim=True)
                images = images.where(weights > 0, inside)
            check_projections(images.transpose(0, 1), part.start)

    def across(self, groups: Tensor) -> Tensor:
        """``(groups, 3, 3)``: the mean projection onto the planes perpendicular to the rays."""
        rays = self.rays[groups]
        return torch.eye(3).to(rays) - rays.mT @ rays / groups.shape[1]


def _as_prior(A: Operator, volume: Any) -> Tensor:
    x = arrays.as_tensor(volume, "volume")
    try:
        x = A.as_volume(x).detach().contiguous()
    except ValueError as error:
        raise ValueError(f"{error} If it has a grid of its own, build A on that grid.") from None
    check_volume(x)
    faces = [x.select(d, end).flatten() for d in range(3) for end in (0, -1) if x.shape[d] > 1]
    if (air := torch.cat(faces).median()) < -0.5 * torch.linalg.vector_norm(x, 1) / x.numel():
        raise ValueError(
            f"volume must be zero in air, but is about {air:.4g} at its border. "
            "From Hounsfield units, use (1 + volume / 1000).clip(0)."
        )
    return x


def _moments(grid: Volume, x: Tensor) -> tuple[Tensor, float]:
    """The centre of mass at each step of the grid, and the root-mean-square radius."""
    planes = torch.linalg.vector_norm(x, 1, dim=2).double()
    lines = [planes.sum(1), planes.sum(0), torch.linalg.vector_norm(x, 1, dim=(0, 1)).double()]
    means, variances = [], []
    for mass in lines:
        place = torch.arange(len(mass)).to(mass) - (len(mass) - 1) / 2
        means.append(mass @ place / mass.sum())
        variance = mass @ (place - means[-1]).square() / mass.sum()
        variances.append(variance + (len(mass) > 1))
    radius = (grid.basis[0].square().sum(0) @ torch.stack(variances)).sqrt()
    return grid.center + grid.basis @ torch.stack(means), float(radius)


def _as_mask(A: Operator, mask: Any) -> Any:
    """``(rows, views or 1, columns)``, left in its own type or on disk until it is read."""
    mask = arrays.unwrap(mask)
    rows, columns = A.geometry.det_shape
    if not hasattr(mask, "shape"):
        mask = arrays.as_tensor(mask, "mask")
    if tuple(mask.shape) in ((rows, columns), (rows, 1, columns), A.range_shape[::2][-1:]):
        return arrays.as_tensor(mask, "mask").detach().reshape(-1, 1, columns)
    if tuple(mask.shape) != A.range_shape:
        raise ValueError(
            f"mask must have shape {A.range_shape} like the projections, or {(rows, columns)} for "
            f"all views, but has {tuple(mask.shape)}."
        )
    return A.as_projections(mask, "mask", lazy=True)
