"""A volume's place as files state it: an affine map from ``(x, y, z)`` indices to positions."""

from typing import Any, NamedTuple

import numpy as np

from ..geometry import Volume
from .text import plain

_MILLIMETRES = {
    1e3: ("m", "meter", "metre"),
    10.0: ("cm", "centimeter", "centimetre"),
    1.0: ("mm", "millimeter", "millimetre"),
    1e-3: ("um", "micron", "micrometer", "micrometre", "u00b5m"),
    1e-6: ("nm", "nanometer", "nanometre"),
    1e-7: ("a", "angstrom"),
    25.4: ("inch",),
}


class Stored(NamedTuple):
    """A volume as a format's reader finds it.

    Attributes:
        data: ``(z, y, x)``.
        affine: ``(4, 4)``, from the index of a voxel to its centre, both as ``(x, y, z, 1)``;
            or None.
        unit: The name of the unit of length, if the file has one.
    """

    data: np.ndarray
    affine: Any
    unit: str | None


def in_millimetres(unit: str | None) -> float | None:
    """The length of a unit, or None if that is no known unit of length."""
    name = plain((unit or "").lower().replace("µ", "u").replace("å", "a")).removesuffix("s")
    return next((size for size, names in _MILLIMETRES.items() if name in names), None)


def make_affine(
    spacing: np.ndarray, origin: np.ndarray, axes: np.ndarray | None = None
) -> np.ndarray:
    """From the voxel's size, the first voxel's centre, and the axes as columns."""
    affine = np.eye(4)
    affine[:3, :3], affine[:3, 3] = (np.eye(3) if axes is None else axes) * spacing, origin
    return affine


def centred_affine(spacing: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The place of a volume whose file gives only the ``(x, y, z)`` size of a voxel."""
    return make_affine(spacing, -spacing * (np.array(shape[::-1]) - 1) / 2)


def to_affine(volume: Volume) -> np.ndarray:
    """The place of a volume at rest."""
    placed = volume.placed()
    edges = placed.basis[0].numpy(force=True)[::-1, ::-1]
    center = placed.center[0].numpy(force=True)[::-1]
    return make_affine(np.ones(3), center - edges @ (np.array(volume.shape[::-1]) - 1) / 2, edges)


def from_affine(affine: np.ndarray, shape: tuple[int, ...]) -> Volume:
    """The inverse of ``to_affine``."""
    center = affine[:3] @ [*(np.array(shape[::-1]) - 1) / 2, 1]
    return Volume(shape, center[::-1].copy(), affine[2::-1, 2::-1].copy())


def spacing_of(affine: np.ndarray) -> np.ndarray:
    """The ``(x, y, z)`` size of a voxel."""
    return np.linalg.norm(affine[:3, :3], axis=0)
