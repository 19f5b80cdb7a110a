"""The reconstruction that ``align`` and ``reconstruct`` share."""

import argparse
import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from .. import Pose, Volume, fdk, operator, wls
from ..io import Scan, Value
from ..io.files import require
from .scans import add_device_argument, choose_device, count, number, projections_on, size_in_bytes

_RESIDENT_BYTES = 1 << 29  # a larger volume is made on disk, slab by slab
_VOXELS_PER_VIEW = 4  # a finer grid than this shows only the streaks between the views
_FEWEST_VOXELS = 256


def add_volume_arguments(parser: argparse.ArgumentParser) -> None:
    """How to reconstruct."""
    group = parser.add_argument_group("reconstruction")
    group.add_argument(
        "--voxels",
        type=count,
        metavar="N",
        help=f"the most voxels across the volume; by default {_VOXELS_PER_VIEW} for each view, "
        f"or {_FEWEST_VOXELS} if that is more, and never more than the images have pixels",
    )
    group.add_argument(
        "--method",
        choices=("fdk", "wls"),
        default="fdk",
        help="filtered backprojection, or non-negative least squares for few views or a wedge",
    )
    windows = "ram-lak", "shepp-logan", "cosine", "hamming", "hann"
    group.add_argument("--window", choices=windows, default="ram-lak", help="of fdk's filter")
    group.add_argument(
        "--pad", type=number, default=0.5, help="fdk's fade beyond the detector, in its widths"
    )
    group.add_argument("--iterations", type=count, default=30, metavar="N", help="of wls")
    add_device_argument(parser)


class Reconstructor:
    """A scan at the resolution of the volume, on the device that will do the work.

    Attributes:
        scan: The scan, binned to the volume's voxels.
        values: What was chosen, and why.
    """

    def __init__(self, scan: Scan, options: argparse.Namespace) -> None:
        views, across = len(scan.geometry), sorted(scan.volume.shape)[1]
        most = options.voxels or max(_FEWEST_VOXELS, _VOXELS_PER_VIEW * views)
        factor = math.ceil(across / most)
        self.scan, self._options = scan.binned(factor), options
        self._volume_bytes = 4 * math.prod(self.scan.volume.shape)
        self.device = choose_device(options.device, size_in_bytes(scan) + self._volume_bytes)
        self.projections = projections_on(self.device, self.scan)
        reason = "--voxels" if options.voxels else f"{views} views resolve no more; see --voxels"
        settings = f"{options.window}, padded by {options.pad:g}"
        self.values = {
            "volume": Value(self.scan.volume.shape, "the field of view, as (z, y, x)"),
            "voxel_size": Value(
                tuple(self.scan.volume.basis[0].norm(dim=0).tolist()),
                "a pixel, seen at the axis" if factor == 1 else f"{factor} pixels: {reason}",
            ),
            "method": Value(
                options.method,
                settings if options.method == "fdk" else f"{options.iterations} iterations",
            ),
            "device": Value(str(self.device), "given" if options.device else "chosen"),
        }

    def __call__(self, pose: Pose | None, grid: Volume | None = None, out: Any = None) -> Any:
        """The volume, as a NumPy array or in ``out``. Only fdk takes another ``grid``."""
        options, A = self._options, operator(grid or self.scan.volume, self.scan.geometry)
        if options.method == "wls":
            settings = {"iterations": options.iterations, "progress": options.progress}
            x = wls(A, self.projections, pose=pose, nonnegative=True, **settings)
        else:
            settings = {"window": options.window, "pad": options.pad, "out": out}
            progress = grid is None and options.progress
            x = fdk(A, self.projections, pose, progress=progress, **settings)
        return x.numpy(force=True) if isinstance(x, torch.Tensor) else x

    @contextlib.contextmanager
    def whole(self, pose: Pose | None, scratch: Path) -> Iterator[Any]:
        """The whole volume. A large one lies in a file in ``scratch`` meanwhile."""
        if self._volume_bytes <= _RESIDENT_BYTES or self._options.method == "wls":
            yield self(pose)
            return
        # Unlike a memory map, an HDF5 dataset does not stay resident once it is read.
        with require("h5py", "A large volume").File(scratch / "slabs.partial", "w") as file:
            yield self(pose, out=file.create_dataset("volume", self.scan.volume.shape, "float32"))
