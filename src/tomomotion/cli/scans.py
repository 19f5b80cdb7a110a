"""The flags that describe a scan, and opening it with them."""

import argparse
import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import backend
from ..io import Scan
from ..io.conjugates import SETTINGS
from ..io.formats.vectors import KINDS
from ..io.scan import open_scan
from ..io.stack import Stack
from ..io.text import to_number

_RESIDENT_BYTES = 1 << 29  # projections up to this size are read once, and kept in memory


def number(word: str) -> float:
    """A number, which may have a decimal comma."""
    return to_number(word, "The value")


def count(word: str) -> int:
    """A positive integer."""
    if int(word) < 1:
        raise ValueError(word)
    return int(word)


def degrees(word: str) -> float:
    """An angle, in radians."""
    return math.radians(number(word))


def sizes(word: str) -> list[float]:
    """Such as ``0.2`` or ``0.2x0.1``."""
    return [number(part) for part in re.split("[x×]", word)]


def span(word: str) -> slice:
    """Such as ``10:90``, ``:-1`` or ``::2``."""
    parts = [int(part) if part else None for part in word.split(":")]
    if len(parts) not in (2, 3) or parts[2:] == [0]:
        raise ValueError(word)
    return slice(*parts)


_SWITCH = {"action": argparse.BooleanOptionalAction}
_FILES = {"nargs": "+", "metavar": "FILE"}
_FLAGS: dict[str, dict[str, tuple[str, dict[str, Any]]]] = {
    "files, if they are not found": {
        "flats": ("images of the open beam", _FILES),
        "darks": ("images without the beam", _FILES),
        "images": ("the projections of a header", _FILES),
        "geometry": ("ASTRA's vectors, matrices, RTK's XML or IMOD's .xf", _FILES),
        "kind": ("what the geometry's numbers are", {"choices": KINDS}),
        "entry": ("which scan of a NeXus file", {}),
    },
    "geometry, in place of the header's": {
        "angles": ("a file, or the first and last view's degrees", {"metavar": "FILE|FIRST:LAST"}),
        "reverse": ("negate the angles", {"action": "store_true"}),
        "pixel_size": ("on the detector; or HEIGHTxWIDTH", {"type": sizes, "metavar": "MM"}),
        "source_to_axis": ("for a cone beam", {"type": number, "metavar": "MM"}),
        "source_to_detector": ("for a cone beam", {"type": number, "metavar": "MM"}),
        "axis": ("how the axis lies in the images", {"choices": ("vertical", "horizontal")}),
        "axis_offset": ("of the axis from the centre", {"type": number, "metavar": "PIXELS"}),
        "row_offset": ("of the orbit's plane, likewise", {"type": number, "metavar": "PIXELS"}),
        "roll": ("of the axis in the images", {"type": degrees, "metavar": "DEGREES"}),
    },
    "corrections": {
        "air": ("the value where there is no object", {"type": number, "metavar": "VALUE"}),
        "log": ("whether to take the logarithm", _SWITCH),
        "invert": ("whether the values run the other way", _SWITCH),
        "bad_pixels": ("an image that is non-zero at bad pixels", {"metavar": "FILE"}),
        "rings": ("remove the stripes that become rings", {"action": "store_true"}),
        "binning": ("average N × N pixels", {"type": count, "default": 1, "metavar": "N"}),
        "rows": ("keep these rows", {"type": span, "metavar": "START:STOP"}),
        "columns": ("keep these columns", {"type": span, "metavar": "START:STOP"}),
        "views": ("keep these views", {"type": span, "metavar": "START:STOP[:STEP]"}),
    },
}


def add_scan_arguments(parser: argparse.ArgumentParser) -> None:
    """The scan's path, and a flag for each argument of ``read_scan``."""
    parser.add_argument(
        "scan", nargs="+", metavar="SCAN", help="a folder, a header, a stack, or images"
    )
    for title, flags in _FLAGS.items():
        group = parser.add_argument_group(title)
        for name, (purpose, settings) in flags.items():
            group.add_argument("--" + name.replace("_", "-"), help=purpose, **settings)


def scan_values(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments for ``read_scan``."""
    return {name: getattr(options, name) for flags in _FLAGS.values() for name in flags}


def load_scan(options: argparse.Namespace) -> Scan:
    """The scan, checked against its images."""
    scan = open_scan(options.scan, verify=True, **scan_values(options))
    for warning in scan.warnings:
        warnings.warn(warning, stacklevel=1)
    return scan


def is_reversed(scan: Scan) -> bool:
    """Whether the images contradict the direction of the angles."""
    return "direction" in scan.values and scan.values["direction"].value == "contradicted"


def is_off_centre(scan: Scan) -> bool:
    """Whether the images put the axis elsewhere than the geometry does. If so, this warns."""
    measured, used = (
        scan.values.get(name, (0.0,))[0] for name in ("measured_offset", "axis_offset")
    )
    allowed = SETTINGS.tolerance * max(scan.projections.binning)
    if "measured_offset" not in scan.values or isinstance(measured, str):
        return False
    if is_off := abs(measured - used) > allowed:
        warnings.warn(
            f"The images put the axis {measured:+.2f} pixels off centre, not {used:+.2f}. "
            f"Use `tomomotion align`, or give --axis-offset {measured:g}.",
            stacklevel=1,
        )
    return is_off


def input_files(scan: Scan, options: argparse.Namespace) -> list[Path]:
    """The files that no output may replace."""
    stacks = [value for value, _ in scan.values.values() if isinstance(value, Stack)]
    named = [*options.scan, *(options.geometry or ()), options.angles, options.bad_pixels]
    return [*(file for stack in stacks for file in stack.files), *map(Path, filter(None, named))]


def add_device_argument(parser: argparse.ArgumentParser) -> None:
    """``--device``."""
    parser.add_argument("--device", help="cpu, cuda or cuda:N; by default a GPU if there is one")


def choose_device(name: str | None, needed_bytes: int) -> torch.device:
    """The device that was named, or else a GPU that works and has room."""
    if name is not None and not re.fullmatch(r"cpu|cuda(:\d+)?", name):
        raise ValueError(f"--device must be cpu, cuda or cuda:N, not {name!r}.")
    if name == "cpu" or (name is None and not torch.cuda.is_available()):
        return torch.device("cpu")
    device = torch.device(name or "cuda")
    try:
        if (device.index or 0) >= min(backend.cuda_device_count(), torch.cuda.device_count()):
            raise RuntimeError("There is no such GPU.")
        if name is None and 2 * needed_bytes > torch.cuda.mem_get_info(device)[0]:
            raise RuntimeError("The scan does not fit in its memory.")
    except RuntimeError as error:
        if name is not None:
            raise ValueError(f"--device {name} cannot be used. {error}") from error
        warnings.warn(f"The GPU is not used. {error}", stacklevel=1)
        return torch.device("cpu")
    return device


def size_in_bytes(scan: Scan) -> int:
    """Of the projections."""
    return math.prod(scan.projections.shape) * scan.projections.dtype.itemsize


def projections_on(device: torch.device, scan: Scan) -> Any:
    """The line integrals for work on ``device``. On the CPU, large ones stay on disk."""
    if device.type != "cpu":
        return torch.from_numpy(np.asarray(scan.projections)).to(device)
    return scan.projections if size_in_bytes(scan) > _RESIDENT_BYTES else scan.projections[:]


def mask_on(device: torch.device, scan: Scan) -> torch.Tensor | None:
    """The pixels that were measured, unless that is all of them."""
    mask = scan.mask
    return None if mask.all() else torch.from_numpy(mask).to(device)
