"""IMOD's alignment of a tilt series: a transform in ``.xf`` and an angle in ``.tlt`` for each view.

A line ``A11 A12 A21 A22 DX DY`` takes the pixel at ``(column, row)`` from an image's centre to
``A (column, row) + D`` from the centre of the aligned image, whose axis runs along the columns.
"""

from pathlib import Path

import numpy as np

from ...geometry import Geometry
from ..angles import read_angles
from ..files import FileError, beside
from ..header import Header
from ..orbit import circle_frames, from_xyz, to_xyz
from ..text import read_table


def read_header(path: Path, header: Header) -> None:
    """A parallel beam about z, from the angles alone or from the transforms with their angles."""
    header.format = "IMOD"
    is_transforms = path.suffix.lower() == ".xf"
    if not header.has_angles:
        table = beside(path, f"{path.stem}.tlt", f"{path.stem}.rawtlt") if is_transforms else path
        if table is None:
            raise FileError(f"{path} has no {path.stem}.tlt beside it. Give the angles.")
        read_angles(header, table)
    if not is_transforms:
        return
    lines = read_table(path).numbers()
    if lines.shape[1] != 6:
        raise FileError(f"{path} must have six numbers a line, not {lines.shape[1]}.")
    if (singular := np.linalg.det(lines[:, :4].reshape(-1, 2, 2)) == 0).any():
        raise FileError(f"The transform of view {singular.argmax()} in {path} is singular.")

    def build(header: Header) -> Geometry:
        if len(header["angles"]) != len(lines):
            raise FileError(f"{path} has {len(lines)} views, but {len(header['angles'])} angles.")
        header.default("pixel_size", (1.0, 1.0), "assumed")
        frames = circle_frames(header["angles"])
        # For the centre, a column and a row: the steps across the axis and along it.
        steps = lines[:, [4, 5, 0, 2, 1, 3]].reshape(-1, 3, 2) * header["pixel_size"][1]
        vectors = np.concatenate([frames[:, :1], steps @ frames[:, 1:]], 1)
        return from_xyz(vectors, header["shape"], is_cone=False)

    header.build = build


def _tilts(geometry: Geometry) -> np.ndarray:
    source, detector = to_xyz(geometry)[:, :2].swapaxes(0, 1)
    x, y, z = (source - detector if geometry.is_cone else source).T
    if (np.abs(z) > np.hypot(x, y)).any():
        raise ValueError("IMOD's files need a geometry that turns about z.")
    return np.unwrap(np.arctan2(x, -y))


def tilts_text(geometry: Geometry) -> str:
    """The angle of each view about z, in degrees."""
    return "".join(f"{angle:10.4f}\n" for angle in np.degrees(_tilts(geometry)))


def transforms_text(geometry: Geometry) -> str:
    """The transforms. They cannot hold a tilt of the rays out of the plane of rotation."""
    if geometry.is_cone:
        raise ValueError(
            "IMOD's .xf describes only a parallel beam. Write ASTRA's vectors instead."
        )
    vectors, across = to_xyz(geometry), circle_frames(_tilts(geometry))[:, 1]
    along = np.cross(vectors[:, 0], across)
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    steps = vectors[:, 1:] @ np.stack([across, along], 2)
    areas = np.linalg.det(steps[:, 1:])
    steps[:, :, 1] *= np.sign(areas)[:, None]  # IMOD rotates images, but does not mirror them
    lines = (steps / np.sqrt(np.median(np.abs(areas)))).reshape(-1, 6)[:, [2, 4, 3, 5, 0, 1]]
    return "".join(("{:12.7f}" * 4 + "{:12.3f}" * 2 + "\n").format(*line) for line in lines)
