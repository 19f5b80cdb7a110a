"""DICOM files, and series of slices as volumes."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files import FileError, check_length, check_size, check_volume, reading, require, suffix
from ..place import Stored, make_affine
from ..stack import Stack, concatenate, from_frames

SUFFIXES = (".dcm", ".dicom", ".ima")

_UNEVEN = 0.02  # of the step: more than the rounding of positions explains


def is_dicom(path: Path) -> bool:
    """By its name, its preamble or, without one, its first tag."""
    if suffix(path) in SUFFIXES:
        return True
    if not path.is_file() or path.name.upper() == "DICOMDIR":
        return False
    with path.open("rb") as file:
        start = file.read(132)
    return start[128:] == b"DICM" or (start[:2] == b"\x08\0" and start[3:4] == b"\0")


@contextlib.contextmanager
def quietly(where: object) -> Iterator[None]:
    """Most devices break some rule on text fields, which pydicom warns of as it parses them."""
    with reading(where), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def read_tags(path: Path, pixels: bool = False) -> Any:
    """A file's data set."""
    pydicom = require("pydicom", "Reading DICOM")
    with quietly(path):
        tags = pydicom.dcmread(path, force=True, stop_before_pixels=not pixels)
        if "TransferSyntaxUID" not in tags.file_meta:
            uid, is_implicit = pydicom.uid, tags.original_encoding[0]
            syntax = uid.ImplicitVRLittleEndian if is_implicit else uid.ExplicitVRLittleEndian
            tags.file_meta.TransferSyntaxUID = syntax
        return tags


def lookup(tags: Any, name: str, default: Any = None, frame: int = 0) -> Any:
    """A tag's numbers. An enhanced image keeps them in the functional groups of each frame."""
    groups = [
        *tags.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1],
        *tags.get("SharedFunctionalGroupsSequence", []),
    ]
    items = [item for group in groups for tag in group if tag.VR == "SQ" for item in tag.value]
    for item in (*items, tags):
        if item.get(name) not in (None, ""):
            return np.array(item.get(name), dtype=float)
    if default is None:
        raise FileError(f"{tags.filename} lacks {name}.")
    return np.array(default, dtype=float)


def count_frames(tags: Any) -> int:
    """The number of images in a file."""
    return int(tags.get("NumberOfFrames") or 1)


def open_images(tags: Any, cache: Any) -> Stack:
    """The frames of a file in its stated units. ``cache`` is from ``make_cache``."""
    path = Path(tags.filename)
    with quietly(path):
        if "Rows" not in tags:
            raise FileError(f"{path} holds no image, or is truncated.")
        shape = count_frames(tags), int(tags.Rows), int(tags.Columns)
        check_size(path, *shape)
        syntax = tags.file_meta.TransferSyntaxUID
        if not syntax.is_compressed:
            needed = shape[0] * shape[1] * shape[2] * (tags.BitsAllocated // 8)
            check_length(path, needed, compressed=syntax.is_deflated)

    def frame(index: int, rows: slice) -> np.ndarray:
        with quietly(path):
            slope = lookup(tags, "RescaleSlope", 1, index)
            intercept = lookup(tags, "RescaleIntercept", 0, index)
            return cache(path).reshape(shape)[index, rows] * slope + intercept

    return from_frames(path, shape, np.float32, frame)


def make_cache() -> Any:
    """A reader of pixels that remembers its last file, since all frames are decoded together."""
    return functools.lru_cache(1)(lambda path: read_tags(path, pixels=True).pixel_array)


def read_volume(paths: Sequence[Path]) -> Stored:
    """Slices in the order of their positions, in the patient's coordinates (LPS)."""
    where = paths[0].parent if len(paths) > 1 else paths[0]
    files = [read_tags(path) for path in paths]
    with quietly(where):
        files = [
            tags
            for tags in files
            if "LOCALIZER" not in tags.get("ImageType", ())
            and not str(tags.get("Modality")).startswith(("RT", "SR", "PR", "REG"))
        ]
        series = {str(tags.get("SeriesInstanceUID")) for tags in files}
        if len(series) != 1:
            raise FileError(f"{where} holds {len(series)} series of slices; give the files of one.")
        cache = make_cache()
        stack = concatenate([open_images(tags, cache) for tags in files])
        check_volume(where, (len(stack), *stack.shape), 4)
        frames = [(tags, index) for tags in files for index in range(count_frames(tags))]
        positions, axes = (
            np.array([lookup(tags, name, frame=index) for tags, index in frames])
            for name in ("ImagePositionPatient", "ImageOrientationPatient")
        )
        height, width = lookup(files[0], "PixelSpacing")
        thickness = lookup(files[0], "SliceThickness", 1)
    if np.ptp(axes, axis=0).max() > 1e-3:
        raise FileError(f"The slices in {where} are not parallel.")
    across, down = axes[0].reshape(2, 3)
    order = np.argsort(positions @ np.cross(across, down), kind="stable")
    step = _even_step(positions[order], [stack.names[i] for i in order], where)
    step = thickness * np.cross(across, down) if step is None else step
    edges = np.stack([width * across, height * down, step], 1)  # sheared by a tilted gantry
    return Stored(stack.read(order), make_affine(np.ones(3), positions[order[0]], edges), "mm")


def _even_step(positions: np.ndarray, names: list[str], where: Path) -> np.ndarray | None:
    if len(positions) == 1:
        return None
    lengths = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    usual = np.sort(lengths)[(len(lengths) - 1) // 2]
    worst = int(np.argmax(np.abs(lengths - usual)))
    if abs(lengths[worst] - usual) >= _UNEVEN * usual:
        raise FileError(
            f"In {where}, {names[worst]} and {names[worst + 1]} are {lengths[worst]:g} mm apart, "
            f"and the others {usual:g}: a slice is missing or repeated."
        )
    return (positions[-1] - positions[0]) / len(lengths)
