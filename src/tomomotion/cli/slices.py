"""Three perpendicular slices through a volume, for the report."""

from typing import Any

import numpy as np

from .. import Volume
from .volumes import Reconstructor

_SEARCHED = 64  # slices along z, among which the most detailed is sought

Point = tuple[int, int, int]


def find_detail(volume: Any) -> Point:
    """The voxel whose three slices have the most edges, within the central half of the volume."""
    box = [slice(side // 4, side - side // 4) for side in volume.shape]
    levels = range(volume.shape[0])[box[0]][:: -(-volume.shape[0] // (2 * _SEARCHED))]
    along_z, plane = [], 0
    for z in levels:
        image = np.asarray(volume[z, box[1], box[2]], dtype=float)
        energy = sum(np.diff(image, axis=a, prepend=image.take([0], a)) ** 2 for a in (0, 1))
        along_z.append(np.sum(energy))
        plane = plane + energy
    y, x = (box[1 + axis].start + int(np.sum(plane, 1 - axis).argmax()) for axis in (0, 1))
    return levels[int(np.argmax(along_z))], y, x


def cut(volume: Any, point: Point) -> list[np.ndarray]:
    """The slices of an array, which may be on disk."""
    z, y, x = point
    return [np.array(image) for image in (volume[z], volume[:, y], volume[:, :, x])]


def cut_anew(reconstruct: Reconstructor, point: Point) -> list[np.ndarray]:
    """The slices of the scan as it is described, each reconstructed by itself."""
    whole, images = reconstruct.scan.volume, []
    for axis, index in enumerate(point):
        shape = [1 if other == axis else side for other, side in enumerate(whole.shape)]
        center = whole.center + (index - (whole.shape[axis] - 1) / 2) * whole.basis[:, :, axis]
        images.append(reconstruct(None, Volume(shape, center, whole.basis)).squeeze(axis))
    return images
