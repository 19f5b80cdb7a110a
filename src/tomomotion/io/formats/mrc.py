"""MRC tilt series and volumes. Their lengths are in ångströms."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..angles import read_angles, set_angles
from ..files import beside, check_length, check_volume, reading, require
from ..header import Header
from ..place import Stored, in_millimetres, make_affine, spacing_of
from ..stack import Stack, from_bytes
from ..text import read_text, to_number

SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali", ".rec", ".map")

_HEADER_BYTES = 1024
_IMOD_STAMP = 1146047817
_TYPES = ("int8", "int16", "uint16", "float32")


def _open(path: Path) -> tuple[Any, Stack]:
    """The main header and the sections. Microscopes write files that the standard forbids."""
    mrcfile = require("mrcfile", "Reading MRC")
    check_length(path, _HEADER_BYTES)
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with mrcfile.open(path, header_only=True, permissive=True) as file:
            main = file.header
        dtype = mrcfile.utils.data_dtype_from_header(main)
        stamp, flags = np.fromfile(path, main.nx.dtype, 2, offset=152)
    if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype(np.uint8)
    shape = main.nz, main.ny, main.nx
    return main, from_bytes(path, shape, dtype, _HEADER_BYTES + int(main.nsymbt))


def open_images(path: Path) -> Stack:
    """The sections of a file."""
    return _open(path)[1]


def _spacing(main: Any) -> np.ndarray:
    cell, samples = np.array(main.cella.tolist()), np.array([main.mx, main.my, main.mz])
    return np.where((cell > 0) & (samples > 0), cell / samples.clip(1), 1.0)


def read_header(path: Path, header: Header) -> None:
    """A tilt series, with its angles from a file beside it or from its extended header."""
    main, stack = _open(path)
    header.format, header.images = "MRC", lambda: stack
    header.default("log", False, "assumed for electrons")
    header.set("unit", "angstrom", "the MRC format")
    header.default("pixel_size", tuple(_spacing(main)[1::-1].tolist()), f"{path.name}: cell")
    tilts, pixel = _extended(path, main)
    if pixel and (_spacing(main)[:2] == 1).all() and not header.is_given("pixel_size"):
        header.set("pixel_size", (pixel, pixel), f"{path.name}: extended header")
    labels = b" ".join(main.label.tolist()).decode("latin-1")
    if found := re.search(r"Tilt axis (?:rotation )?angle\s*=\s*(-?\d+\.?\d*)", labels, re.I):
        _set_tilt_axis(header, float(found[1]), f"{path.name}: {found[0]}")

    names = [stem + end for end in (".rawtlt", ".tlt") for stem in (path.stem, path.name)]
    if header.has_angles:
        return
    if table := beside(path, *names):
        read_angles(header, table)
    elif tilts is not None and np.ptp(tilts) > 0:
        set_angles(header, tilts, "deg", f"{path.name}: extended header")
    elif log := beside(path, path.name + ".mdoc", path.stem + ".mdoc"):
        words = re.findall(r"^\s*TiltAngle\s*=\s*(\S+)", read_text(log), re.M | re.I)
        tilts = np.array([to_number(word, f"TiltAngle in {log}") for word in words])
        set_angles(header, tilts, "deg", f"{log.name}: TiltAngle")
    else:
        header.missing_angles = f", and there is no {names[0]} beside it"


def _set_tilt_axis(header: Header, degrees: float, source: str) -> None:
    """SerialEM measures the axis from the columns' direction, anticlockwise if rows run upwards."""
    if "axis" not in header.values:
        is_horizontal = 45 < degrees % 180 < 135
        header.set("axis", "horizontal" if is_horizontal else "vertical", source)
        # Higher rows see the axis at lower columns, and transposing the images reverses that.
        rest = math.radians((degrees + 45) % 90 - 45)
        header.default("roll", rest if is_horizontal else -rest, source)


def _extended(path: Path, main: Any) -> tuple[np.ndarray | None, float | None]:
    """The tilts and the pixel size that FEI's and SerialEM's software keep for each section."""
    count, kind, order = int(main.nz), bytes(main.exttyp).rstrip(b"\0"), main.nx.dtype.str[0]
    raw = np.fromfile(path, "u1", int(main.nsymbt), offset=_HEADER_BYTES)
    integers, reals = np.fromfile(path, order + "i2", 2, offset=128).tolist()

    def field(stride: int, offset: int, code: str) -> np.ndarray:
        return np.ndarray(count, order + code, raw, offset, (stride,)).astype(float)

    if kind in (b"FEI1", b"FEI2") and len(raw) >= 4:
        stride = int(raw[:4].view(order + "i4")[0])
        if stride >= 164 and len(raw) >= stride * count:
            return field(stride, 100, "f8"), field(stride, 156, "f8")[0] * 1e10
    elif (integers, reals) == (0, 32) and len(raw) >= 128 * count:
        metres = field(128, 44, "f4")[0]
        return field(128, 0, "f4"), float(f"{metres * 1e10:.7g}") if 0 < metres < 1e-3 else None
    elif kind in (b"SERI", b"") and reals & 1 and integers >= 2 and len(raw) >= integers * count:
        return field(integers, 0, "i2") / 100, None
    return None, None


def read_volume(path: Path) -> Stored:
    """The volume, whose axes may be stored in any order."""
    main, stack = _open(path)
    check_volume(path, (len(stack), *stack.shape), stack.dtype.itemsize)
    order = np.array([main.mapc, main.mapr, main.maps]) - 1
    axes = np.eye(3)[:, order if sorted(order) == [0, 1, 2] else [0, 1, 2]]
    edges = _spacing(main)[:, None] * axes
    origin = np.array(main.origin.tolist(), dtype=float)
    if not origin.any():
        origin = edges @ [main.nxstart, main.nystart, main.nzstart]
    return Stored(stack.read(), make_affine(np.ones(3), origin, edges), "angstrom")


def write_volume(path: Path, stored: Stored) -> None:
    """An MRC2014 volume, written a slice at a time."""
    mrcfile = require("mrcfile", "Writing MRC")
    data, scale = stored.data, (in_millimetres(stored.unit) or 1e-7) / 1e-7
    spacing = spacing_of(stored.affine)
    if not np.allclose(stored.affine[:3, :3] / spacing, np.eye(3)):
        warnings.warn(
            "MRC cannot hold a rotated or mirrored grid, so only the voxel size is kept. "
            "NIfTI, TIFF and HDF5 keep the orientation.",
            stacklevel=4,
        )
    dtype = np.dtype(data.dtype.name if data.dtype.name in _TYPES else "float32")
    with mrcfile.new_mmap(path, data.shape, mrcfile.utils.mode_from_dtype(dtype)) as file:
        file.voxel_size = tuple(scale * spacing)
        file.header.origin = tuple(scale * stored.affine[:3, 3])
        sums, low, high = np.zeros(2), math.inf, -math.inf
        with path.open("r+b") as raw:  # through the map, the whole volume would stay resident
            raw.seek(_HEADER_BYTES)
            for z in range(data.shape[0]):
                image = np.asarray(data[z], dtype)
                raw.write(image.tobytes())
                sums += image.mean(dtype=float), np.square(image, dtype=float).mean()
                low, high = min(low, image.min()), max(high, image.max())
        mean, square = sums / data.shape[0]
        file.header.dmin, file.header.dmax, file.header.dmean = low, high, mean
        file.header.rms = math.sqrt(max(0, square - mean**2))
