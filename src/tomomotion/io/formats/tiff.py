"""TIFF images, stacks and volumes, with ImageJ's or OME's spacing."""

import contextlib
import logging
import math
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..files import FileError, check_length, check_size, reading, require
from ..place import Stored, centred_affine, spacing_of
from ..stack import Stack, from_bytes, from_frames

_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")


def open_images(path: Path) -> Stack:
    """The pages of a file. Those in colour are turned grey."""
    with _open(path) as file:
        first = file.pages.first
        size = first.imagelength, first.imagewidth
        check_size(path, 1, *size)
        series = file.series[0]
        is_colour = series.axes.endswith("S")
        count = math.prod(series.shape[:-1] if is_colour else series.shape) // math.prod(size)
        is_whole = len(file.series) == 1 or count > 1
        if series.dataoffset is not None and is_whole and not is_colour:
            dtype = np.dtype(file.byteorder + series.dtype.char)
            return from_bytes(path, (count, *size), dtype, series.dataoffset)
        pages = [page for page in file.pages if page.shape == first.shape]
        for page in pages:
            check_length(
                path, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)))
            )
        if len(pages) * (each := math.prod(first.shape) // math.prod(size)) < count:
            raise FileError(f"{path} is truncated: it has {len(pages)} of its {count} images.")
        each = 1 if is_colour else each
        numbers, lock = [page.index for page in pages], threading.Lock()

    def frame(index: int, rows: slice) -> np.ndarray:
        page = pages[index // each]
        try:
            with lock, contextlib.closing(page.parent.filehandle) as handle:
                handle.open()
                image = page.asarray(maxworkers=1)
        except (ValueError, ImportError) as error:
            if "imagecodecs" not in str(error):
                raise
            image = _decode_with_pillow(path, numbers[index // each])
        image = image[..., :3].mean(-1) if is_colour else image
        return image.reshape(-1, *size)[index % each, rows]

    dtype = np.float32 if is_colour else first.dtype
    return from_frames(path, (len(pages) * each, *size), dtype, frame)


def _decode_with_pillow(path: Path, page: int) -> np.ndarray:
    """tifffile leaves LZW and JPEG to imagecodecs, which is too large to depend on."""
    with require("PIL.TiffImagePlugin", "Reading TIFF", "pillow").TiffImageFile(path) as image:
        image.seek(page)
        return np.asarray(image)


@contextlib.contextmanager
def _open(path: Path) -> Iterator[Any]:
    """Open a file. tifffile only logs a broken chain of pages, which here is an error."""
    tifffile = require("tifffile", "Reading TIFF")
    complaints = []

    def keep(record: logging.LogRecord) -> bool:
        if re.search(r"page offset|corrupted|truncated|failed to reshape", record.getMessage()):
            complaints.append(record.getMessage().rpartition("> ")[2])
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        with reading(path), tifffile.TiffFile(path) as file:
            if len(file.pages) and not complaints:
                yield file
            if complaints or not len(file.pages):
                raise FileError(f"{path} is truncated or damaged: {[*complaints, 'no pages'][0]}.")
    finally:
        logger.removeFilter(keep)


def read_place(path: Path, shape: tuple[int, ...]) -> tuple[np.ndarray, str | None] | None:
    """The affine and unit of a volume, if the file has a spacing."""
    with _open(path) as file:
        imagej, ome = file.imagej_metadata or {}, file.ome_metadata or ""
        pitch = 1 / np.array(file.pages.first.resolution, dtype=float).clip(1e-30)
        if "affine" in imagej:
            rows = np.array(imagej["affine"].split(), dtype=float).reshape(3, 4)
            return np.vstack([rows, [0, 0, 0, 1]]), imagej.get("unit")
        if "spacing" in imagej or "unit" in imagej:
            spacing = np.array([*pitch, imagej.get("spacing", 1)], dtype=float)
            return centred_affine(spacing, shape), imagej.get("unit")
        sizes = dict(re.findall(r'PhysicalSize(\w+)="([^"]*)"', ome))
        if {"X", "Y", "Z"} <= sizes.keys():
            spacing = np.array([sizes[axis] for axis in "XYZ"], dtype=float)
            return centred_affine(spacing, shape), sizes.get("XUnit", "um")
    return None


def write_volume(path: Path, stored: Stored) -> None:
    """An ImageJ stack, whose description also holds the affine."""
    tifffile = require("tifffile", "Writing TIFF")
    data, (dx, dy, dz) = stored.data, spacing_of(stored.affine).tolist()
    dtype = np.dtype(data.dtype.name if data.dtype.name in _IMAGEJ_TYPES else "float32")
    metadata = {
        "axes": "ZYX",
        "spacing": dz,
        "unit": stored.unit or "mm",
        "affine": " ".join(map(repr, stored.affine[:3].ravel().tolist())),
    }
    tifffile.imwrite(
        path,
        (np.asarray(data[z], dtype) for z in range(data.shape[0])),
        shape=data.shape,
        dtype=dtype,
        imagej=True,
        photometric="minisblack",
        resolution=(1 / dx, 1 / dy),
        metadata=metadata,
        # Beyond 4 GB, ImageJ's own files have one directory for all their images.
        truncate=math.prod(data.shape) * dtype.itemsize > 4e9,
    )
