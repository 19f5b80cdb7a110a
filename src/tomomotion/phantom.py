"""Test objects that can be drawn on any grid, as attenuation per millimetre."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from ._typing import ToShape, ToVolume
from .geometry import as_volume

__all__ = ["head", "spine"]

_AIR, _FAT, _FLUID, _BRAIN, _MUSCLE = 0.0, 0.018, 0.020, 0.0208, 0.021
_MARROW, _BONE, _ENAMEL = 0.027, 0.042, 0.060


def head(grid: ToShape | ToVolume = 128) -> Tensor:
    """A head with skull, sinuses, jaw, teeth and neck, and no plane of symmetry.

    Args:
        grid: A number of voxels or a ``(z, y, x)`` shape, which then covers a cube of 256 mm; or a
            volume geometry in millimetres, which may be any part of that cube.

    Returns:
        A float32 volume in 1/mm. The crown points to +z and the face to +y.

    Examples:
        >>> tm.phantom.head((16, 32, 32)).shape
        torch.Size([16, 32, 32])
    """
    canvas = _Canvas(grid, size=256.0)
    paint = canvas.ellipsoid

    paint(_FAT, (-58, -14, 1), (52, 46, 44))
    paint(_FAT, (-32, 38, 0), (56, 50, 52), tilt=(0, 0, 12))
    paint(_FAT, (26, -4, 0), (76, 94, 75), tilt=(3, 0, 0))
    paint(_FAT, (-12, 88, 1), (22, 15, 11), tilt=(0, 0, 20))
    paint(_MUSCLE, (-58, -16, 1), (46, 38, 37))
    paint(_BONE, (27, -4, 0), (70, 88, 69), tilt=(3, 0, 0))
    paint(_BRAIN, (30, -5, 1), (61, 80, 62), tilt=(3, 0, 0))
    paint(_BRAIN, (-18, -42, 2), (16, 30, 42))

    for side, shift in ((-1, 0.0), (1, 3.0)):
        paint(_FLUID, (38 + shift, -4, 12 * side), (10, 30 - shift, 6), tilt=(12 * side, 0, 10))
        paint(_FAT, (2 - shift, -6, 73 * side), (22, 13, 7))
        paint(_BONE, (-14, -10 + shift, 38 * side), (10, 11, 27), tilt=(-30 * side, 0, 0))
        paint(_AIR, (-14, -18 + shift, 51 * side), (5, 5 + shift / 2, 7))
        paint(_BONE, (4, 66, 30 * side), (21, 22, 21))
        paint(_FAT, (4, 71, 30 * side), (17, 21, 17))
        paint(_FLUID, (4, 74, 30 * side), (11, 11, 11))
        paint(_BONE, (-28, 60, 24 * side), (18, 19, 17))
        paint(_AIR if side < 0 else _FLUID, (-28, 60, 24 * side), (14, 15, 13))
        paint(_BONE, (-16, 36, 50 * side), (4, 28, 4), tilt=(10 * side, 0, 0))
        paint(_BONE, (-44, 16 + shift, 40 * side), (28, 11, 4), tilt=(0, 0, -15))
        paint(_BONE, (-68, 44, 22 * side), (8, 33, 5), tilt=(32 * side, 0, 0))
    paint(_AIR, (-20, 66, 1), (17, 24, 5))
    paint(_AIR, (34, 77, -7), (8, 3, 13))
    paint(_AIR, (-58, 12, -1), (34, 6, 9))

    for tooth, angle in enumerate(np.linspace(-1.4, 1.4, 10)):
        if tooth != 2:
            paint(_ENAMEL, (-53, 44 + 32 * math.cos(angle), 26 * math.sin(angle)), (8, 3.5, 3.5))
    for level, z in enumerate((-46, -64, -82)):
        paint(_BONE, (z, -12, level), (7, 11, 14), tilt=(5 * level, 0, 0))
        paint(_MARROW, (z, -12, level), (4, 8, 10))
        paint(_BONE, (z - 3, -36, level), (4, 12, 4), tilt=(0, 0, 15))

    paint(_BONE, (52, -44, 27), (4, 5, 4))
    paint(_BONE, (22, 24, -33), (3, 3, 6))
    paint(_MARROW, (60, 22, 20), (9, 12, 10), tilt=(30, 20, 0))
    paint(_FAT, (72, -30, -42), (7, 8, 7))
    return canvas.image


def spine(grid: ToShape | ToVolume = 128) -> Tensor:
    """Three vertebrae in soft tissue, with a tungsten wire of 0.127 mm along the spinal canal.

    The wire is parallel to z and 40 mm long, at y = -6 mm and x = 1 mm. It keeps its mass on a grid
    too coarse to resolve it, so that its image shows the resolution of a reconstruction.

    Args:
        grid: A number of voxels or a ``(z, y, x)`` shape, which then covers a cube of 64 mm; or a
            volume geometry in millimetres, which may be any part of that cube.

    Returns:
        A float32 volume in 1/mm.

    Examples:
        >>> tm.phantom.spine(tm.Volume(8, (0, -6, 1), 0.05 * np.eye(3))).shape  # the wire
        torch.Size([8, 8, 8])
    """
    canvas = _Canvas(grid, size=64.0)
    paint = canvas.ellipsoid

    paint(_FLUID, (0, 0, 0), (28, 26, 24), power=4)
    for level, z in enumerate((-15, 0, 15)):
        tilt = (6 * level - 5, 3 * level - 4, 5 - 4 * level)
        paint(_BONE, (z, -6, 1), (3, 8, 8.5), tilt=tilt, power=4)
        paint(_BONE, (z - 2, -17, 1 + level / 2), (2.5, 6, 1.5), tilt=(tilt[0], 0, 25))
        for side in (-1, 1):
            paint(_BONE, (z + side, -6, 1 + 12 * side), (2, 2, 6.5), tilt=(-20 * side, 10, 0))
        paint(_BONE, (z, 8, 0), (5.5, 9, 11), tilt=tilt, power=6)
        paint(_MARROW, (z, 8, 0), (4.3, 7.8, 9.8), tilt=tilt, power=6)
        paint(_FLUID, (z + 1, 10 - 2 * level, 4 * level - 4), (1.5, 2, 2))
    paint(_FLUID, (0, -6, 1), (24, 5, 5.5), power=8)
    canvas.wire(6.0, y=-6.0, x=1.0, radius=0.0635, length=40.0)
    return canvas.image


class _Canvas:
    """A volume that shapes are painted on, each over the ones before, with soft edges."""

    def __init__(self, grid: Any, size: float) -> None:
        if isinstance(grid, Real | Sequence | np.ndarray):
            sizes = np.atleast_1d(np.asarray(grid))
            if sizes.shape not in ((1,), (3,)) or sizes.dtype.kind not in "iu" or sizes.min() < 1:
                raise ValueError(f"grid must be one or three positive integers, not {grid!r}.")
            shape = tuple(np.broadcast_to(sizes, 3))
            center, self.steps = np.zeros(3), size / np.array(shape)
        else:
            volume = as_volume(grid)
            basis = volume.basis.cpu().numpy()
            shape, center, self.steps = (
                volume.shape,
                volume.center[0].cpu().numpy(),
                basis[0].diagonal(),
            )
            if volume.pose is not None or not np.allclose(basis, np.diag(np.abs(self.steps))):
                raise ValueError(
                    "grid must be at rest and along the axes; move it when projecting."
                )
        self.axes = [
            float(middle) + step * (torch.arange(n, dtype=torch.float32) - (n - 1) / 2)
            for n, middle, step in zip(shape, center, self.steps, strict=True)
        ]
        self.image = torch.zeros([int(n) for n in shape], dtype=torch.float32)

    def ellipsoid(
        self,
        value: float,
        center: Sequence[float],
        radii: Sequence[float],
        tilt: Sequence[float] = (0, 0, 0),
        power: int = 2,
    ) -> None:
        """Paint an ellipsoid, tilted in degrees; a higher ``power`` flattens it into a drum."""
        frame = Rotation.from_rotvec(-np.radians(tilt)).as_matrix()
        reach = np.abs(frame) @ np.asarray(radii) + self.steps
        box, offsets = [], []
        for dim, axis in enumerate(self.axes):
            inside = ((axis - center[dim]).abs() <= reach[dim]).nonzero()
            if len(inside) == 0:
                return
            box.append(slice(int(inside[0]), int(inside[-1]) + 1))
            offsets.append((axis[box[-1]] - center[dim]).view([-1] + [1] * (2 - dim)))

        z, y, x = (
            sum(frame[j, i] / radii[i] * offsets[j] for j in range(3)) + torch.tensor(1e-4)
            for i in range(3)
        )
        across = torch.hypot(y, x)
        level = (z.abs() ** power + across**power) ** (1 / power)
        slope = torch.hypot(
            (z.abs() / level) ** (power - 1) / radii[0],
            (across / level) ** (power - 1) * torch.hypot(y / radii[1], x / radii[2]) / across,
        )
        # The distance to the surface, to first order, gives the share of a voxel that lies inside.
        width = float(np.prod(self.steps)) ** (1 / 3)
        share = (0.5 - (level - 1) / (slope * width)).nan_to_num(1.0).clamp(0, 1)
        self.image[tuple(box)].lerp_(torch.tensor(value, dtype=torch.float32), share)

    def wire(self, value: float, y: float, x: float, radius: float, length: float) -> None:
        """Add a wire along z, by spreading points that fill its section over the nearest voxels."""
        count = 16 + math.ceil(min(16 * radius**2 / (self.steps[1] * self.steps[2]), 4000))
        index = torch.arange(count, dtype=torch.float32)[:, None]
        distance, angle = radius * ((index + 0.5) / count).sqrt(), index * math.pi * (3 - 5**0.5)
        rows = (1 - (self.axes[1] - y - distance * angle.sin()).abs() / self.steps[1]).relu()
        columns = (1 - (self.axes[2] - x - distance * angle.cos()).abs() / self.steps[2]).relu()
        section = rows.T @ columns * (math.pi * radius**2 / count / self.steps[1:].prod())
        along = (0.5 + (length / 2 - self.axes[0].abs()) / self.steps[0]).clamp(0, 1)
        self.image.addcmul_(along[:, None, None], section, value=value)
