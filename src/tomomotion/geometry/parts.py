"""Motion of an object that consists of rigid parts."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _checks, arrays
from . import inputs
from .orbit import sub_volume
from .pose import Pose, as_pose
from .volume import Volume, as_volume

Label = int | str


class Piece(NamedTuple):
    """Where a part lies in a volume: the slices of a box, its grid, and the part's voxels in it."""

    box: tuple[Any, ...]
    grid: Volume
    mask: Tensor


class PartMotion:
    """A pose for each rigid part of an object, such as each bone of a joint.

    It goes into ``pose=`` like a ``Pose``, and ``motion[views]`` picks steps. Voxels whose label
    has no pose are left out, as label 0 is by ``register``. From ``align`` it has the pose of the
    bulk. All that lies beyond the grid of the labels has label 0.

    Args:
        poses: The pose of each part, by its label. Tensors keep their gradients.
        parts: Integer labels on the grid ``volume_geometry``. For parts that were cropped apart,
            it is a dict of their own grids, and the volume is then a dict of arrays.
        volume_geometry: The grid of the labels.
        rough: Whether the labels are no exact cut, as with those from ``align``. Then ``wls`` lets
            the data decide what moves with a part. It needs a pose for label 0.

    Attributes:
        poses: The poses.
        labels: The labels as a NumPy array, or None if the parts were cropped apart.
        grids: The grid of each part: that of the labels, or its own.
        rough: As given.

    Example:
        >>> labels = np.array([[[1, 1, 0, 2]]])
        >>> poses = {1: tm.Pose(), 2: tm.Pose((0, 5, 0))}
        >>> motion = tm.PartMotion(poses, labels, tm.Volume((1, 1, 4), (0, 0, 0), np.eye(3)))
        >>> motion.transform_point([(0, 0, -1.5), (0, 0, 1.5)]).tolist()
        [[[0.0, 0.0, -1.5], [0.0, 5.0, 1.5]]]
    """

    rough = False  # for pickles without it

    def __init__(
        self,
        poses: Mapping[Any, Any],
        parts: Any,
        volume_geometry: Any = None,
        *,
        rough: bool = False,
    ) -> None:
        if not isinstance(poses, Mapping) or not poses:
            raise TypeError("poses must be a dict with a pose for each part.")
        poses = {
            as_label(label): as_pose(pose, f"poses[{label!r}]") for label, pose in poses.items()
        }
        steps = _checks.steps(**{f"poses[{label!r}]": len(pose) for label, pose in poses.items()})
        self.poses = {k: p if len(p) == steps else p[[0] * steps] for k, p in poses.items()}
        self.labels: np.ndarray | None = None
        if isinstance(parts, Mapping):
            grids = {as_label(label): as_volume(grid) for label, grid in parts.items()}
        else:
            grid = as_volume(volume_geometry)
            self.labels = as_labels(parts, grid)
            grids = dict.fromkeys([0, *np.unique(self.labels).tolist()], grid)
        if missing := [label for label in poses if label not in grids]:
            raise ValueError(f"parts has no part {missing[0]!r}, but poses has.")
        self.grids = {label: grids[label].placed().to("cpu") for label in poses}
        if any(grid.num_steps > 1 for grid in self.grids.values()):
            raise ValueError("The grid of parts must stand still; put its motion into the poses.")
        if rough and (self.labels is None or 0 not in poses):
            raise ValueError("rough needs an array of labels as parts, and a pose for label 0.")
        self.rough = bool(rough)

    @property
    def requires_grad(self) -> bool:
        """Whether any tensor behind the poses asks for a gradient."""
        return any(pose.requires_grad for pose in self.poses.values())

    def transform_point(self, points: Any) -> Tensor:
        """Where each step takes ``(3,)`` or ``(n, 3)`` points; each goes with the nearest part."""
        from scipy.spatial import KDTree  # a slow import that few programs need

        labels, grid = self._labelled("transform_point")
        points = inputs.to_stack(points, "points", (3,))
        places = points.reshape(-1, 3).detach().cpu().double()
        found = _nearest(labels, grid, places)
        if (outside := ~np.isin(found, list(self.poses))).any():
            voxels = np.argwhere(np.isin(labels, list(self.poses)))
            nearest = KDTree(positions(grid, voxels)).query(places.numpy()[outside])[1]
            found[outside] = labels[tuple(voxels[nearest].T)]
        moved: Any = 0.0
        for label, pose in self.poses.items():
            own = pose.transform_point(points)
            is_own = torch.from_numpy(found == label).reshape(*points.shape[:-1], 1)
            moved = torch.where(is_own.to(own.device), own, moved)
        return moved

    def pieces(self, grid: Volume) -> Iterator[tuple[Label, Piece]]:
        """The parts that have voxels on ``grid``, which need not be that of the labels."""
        labels, own = self._labelled("A single volume")
        placed = grid.placed().to("cpu")
        pairs = (placed.center[:1], own.center), (placed.basis[:1], own.basis)
        if grid.shape != own.shape or not all(itertools.starmap(torch.allclose, pairs)):
            plane = np.indices((1, *grid.shape[1:])).reshape(3, -1).T
            places = (positions(placed, plane + np.array([z, 0, 0])) for z in range(grid.shape[0]))
            labels = np.stack([_nearest(labels, own, each) for each in places]).reshape(grid.shape)
        if not np.isin(labels, list(self.poses)).any():
            raise ValueError("None of the parts lies on the volume's grid.")
        for label in self.poses:
            mask = labels == label
            if mask.any():
                spans = (np.flatnonzero(mask.any(others)) for others in ((1, 2), (0, 2), (0, 1)))
                # A margin tells an object that ends from one that the volume's border has cut.
                box = tuple(slice(max(int(span[0]) - 2, 0), int(span[-1]) + 3) for span in spans)
                yield label, Piece((..., *box), sub_volume(grid, box), torch.from_numpy(mask[box]))

    def split(self, volume: Any, grid: Volume) -> Iterator[tuple[Tensor, Volume, Pose]]:
        """Each part of ``volume`` as a rigid body: ``(..., z, y, x)`` values, grid and pose."""
        if self.labels is None:
            if not isinstance(volume, Mapping) or set(self.poses) - set(volume):
                raise TypeError(f"volume must be a dict with an array for each of {[*self.poses]}.")
            for label, own in self.grids.items():
                yield on_grid(volume[label], own, f"volume[{label!r}]"), own, self.poses[label]
            return
        x = on_grid(volume, grid, "volume")
        for label, (box, own, mask) in self.pieces(grid):
            yield x[box].where(mask.to(x.device), 0), own, self.poses[label]

    def join(self, grid: Volume, make: Callable[[Volume, Pose], Tensor]) -> Tensor:
        """The transpose of ``split``: one volume, from ``make(grid, pose)`` for each part."""
        total = None
        for label, (box, own, mask) in self.pieces(grid):
            x = make(own, self.poses[label])
            total = x.new_zeros(*x.shape[:-3], *grid.shape) if total is None else total
            total[box] += x.where(mask.to(x.device), 0)
        assert total is not None
        return total

    def detach(self) -> PartMotion:
        """A copy of the present values, without gradients."""
        return self._mapped(Pose.detach)

    def to(self, device: torch.device | str) -> PartMotion:
        """This motion with its poses on another device."""
        return self._mapped(lambda pose: pose.to(device))

    def __len__(self) -> int:
        return len(next(iter(self.poses.values())))

    def __getitem__(self, key: Any) -> PartMotion:
        return self._mapped(lambda pose: pose[key])

    def __repr__(self) -> str:
        return f"PartMotion(parts={list(self.poses)}, steps={len(self)})"

    def with_poses(self, poses: Mapping[Label, Pose]) -> PartMotion:
        """The same parts with other poses, which all have one number of steps."""
        other = copy.copy(self)
        other.poses = {label: poses[label] for label in self.poses}
        return other

    def _mapped(self, function: Callable[[Pose], Pose]) -> PartMotion:
        return self.with_poses({label: function(pose) for label, pose in self.poses.items()})

    def _labelled(self, user: str) -> tuple[np.ndarray, Volume]:
        if self.labels is None:
            raise ValueError(
                f"{user} needs parts that share a grid, but these were cropped apart. "
                "Use each one's own pose, from motion.poses."
            )
        return self.labels, next(iter(self.grids.values()))


def as_label(label: Any) -> Label:
    if not isinstance(label, int | np.integer | str):
        raise TypeError(f"A part is named by an integer or a string, not by {label!r}.")
    return str(label) if isinstance(label, str) else int(label)


def as_labels(parts: Any, grid: Volume) -> np.ndarray:
    """A copy of ``parts`` on ``grid``, in the smallest type of integer that holds it."""
    parts = arrays.unwrap(parts)
    labels = parts.numpy(force=True) if isinstance(parts, Tensor) else np.asarray(parts)
    if labels.shape not in (grid.shape, grid.shape[grid.shape[0] == 1 :]):
        raise ValueError(f"parts must have the volume's shape {grid.shape}, not {labels.shape}.")
    is_number = labels.dtype.kind in "biuf" and np.isfinite(labels).all()
    if not (is_number and labels.min() >= 0 and (labels % 1 == 0).all()):
        raise ValueError("parts must hold whole numbers: 0 for no part, and 1 or more for each.")
    return labels.astype(np.min_scalar_type(int(labels.max()))).reshape(grid.shape)


def on_grid(volume: Any, grid: Volume, name: str) -> Tensor:
    x = arrays.as_tensor(volume, name)
    if x.shape[-3:] != grid.shape and (1, *x.shape[-2:]) == grid.shape:
        return x.unsqueeze(-3)
    if x.shape[-3:] != grid.shape:
        raise ValueError(f"{name} must have shape {grid.shape}, but has {tuple(x.shape)}.")
    return x


def positions(grid: Volume, voxels: np.ndarray) -> Tensor:
    """Where the ``(n, 3)`` indices of a grid that stands still lie."""
    offsets = torch.from_numpy(voxels - (np.array(grid.shape) - 1) / 2)
    return grid.center[0] + offsets @ grid.basis[0].T


def indices_of(grid: Volume, points: Tensor) -> np.ndarray:
    """The inverse of ``positions``."""
    offsets = torch.linalg.solve(grid.basis[0], (points - grid.center[0]).T).numpy()
    return offsets.T + (np.array(grid.shape) - 1) / 2


def _nearest(labels: np.ndarray, grid: Volume, points: Tensor) -> np.ndarray:
    """The label of the voxel that holds each point, and 0 outside the grid."""
    shape = np.array(grid.shape)[:, None]
    index = np.floor(indices_of(grid, points).T + 0.5).astype(np.int64)
    found = labels[tuple(index.clip(0, shape - 1))].astype(np.int64)
    return np.where(((index >= 0) & (index < shape)).all(0), found, 0)
