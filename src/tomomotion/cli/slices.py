"""Three perpendicular slices through a volume, for the report."""

from typing import Any

import numpy as np

from .. import Volume
from .volumes import Reconstructor

_SEARCHED = 64  # slices along z, among which the most detailed is sought

Point = tuple[int, int, int]


def find_detail(volume: Any) -> Point:
    """The voxel whose three slices cross the most edges, with a preference for the middle."""
    levels = np.arange(0, volume.shape[0], -(-volume.shape[0] // _SEARCHED))
    weights = [np.hanning(side + 2)[1:-1] ** 2 for side in volume.shape]
    of_z, of_y, of_x = np.zeros((3, max(volume.shape)))
    for z in levels:
        image = np.asarray(volume[z], dtype=float)
        down, across = (np.diff(image, axis=a, prepend=image.take([0], a)) ** 2 for a in (0, 1))
        of_z[z] = weights[1] @ (down + across) @ weights[2]
        of_y[: len(image)] += weights[0][z] * across @ weights[2]
        of_x[: len(image.T)] += weights[0][z] * weights[1] @ down
    pairs = zip((of_z, of_y, of_x), weights, strict=True)
    z, y, x = (int((edges[: len(weight)] * weight).argmax()) for edges, weight in pairs)
    return z, y, x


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
