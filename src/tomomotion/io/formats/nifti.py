"""NIfTI volumes."""

import gzip
import math
from pathlib import Path

import numpy as np

from ..files import FileError, check_length, check_volume, reading, require, suffix
from ..place import Stored


def read_volume(path: Path) -> Stored:
    """The scaled values, placed by the sform, or else the qform."""
    nibabel = require("nibabel", "Reading NIfTI")
    with reading(path):
        image = nibabel.load(path, mmap=False)
        if math.prod(image.shape[3:]) != 1:
            raise FileError(f"{path} has shape {image.shape}; it must hold one volume.")
        shape, itemsize = (*image.shape, 1, 1)[:3], image.get_data_dtype().itemsize
        check_volume(path, shape[::-1], itemsize)
        check_length(path, math.prod(shape) * itemsize, compressed=suffix(path) != ".nii")
        data = np.asarray(image.dataobj).reshape(shape).T
        if data.dtype == np.float64 and itemsize < 8:  # nibabel scales in double precision
            data = data.astype(np.float32)
        unit = image.header.get_xyzt_units()[0]
        return Stored(data, image.affine, "mm" if unit == "unknown" else unit)


def write_volume(path: Path, stored: Stored, compress: bool = False) -> None:
    """A single-file NIfTI-1, written a slice at a time."""
    nibabel = require("nibabel", "Writing NIfTI")
    data, header = stored.data, nibabel.Nifti1Header()
    header.set_data_dtype(data.dtype)
    header.set_data_shape(data.shape[::-1])
    header.set_qform(stored.affine, "scanner")
    header.set_sform(stored.affine, "scanner")
    header.set_xyzt_units("mm" if stored.unit in (None, "mm") else "unknown")
    with path.open("wb") as raw, gzip.GzipFile("", "wb", 1, raw) if compress else raw as file:
        header.write_to(file)
        for z in range(data.shape[0]):
            file.write(np.asarray(data[z], header.get_data_dtype()).tobytes())
