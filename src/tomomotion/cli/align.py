"""Find a scan's axis and motion, and write a sharp volume and a report."""

import argparse
import dataclasses
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import Fit, Geometry, Pose, Volume, align, operator
from ..io import Scan, read_volume, write_geometry, write_motion, write_volume
from ..io.orbit import is_about_z, shifted, transposed
from . import report
from .outputs import add_output_arguments, staged
from .result import Exit, Result, fit_facts, value_facts
from .scans import (
    add_scan_arguments,
    count,
    input_files,
    is_reversed,
    load_scan,
    mask_on,
    projections_on,
)
from .slices import cut, cut_anew, find_detail
from .volumes import Reconstructor, add_volume_arguments

_FORMATS = ("tif", "nii", "nii.gz", "mrc", "h5", "mha")
_PARAMETERS = ("across", "along", "depth", "roll", "tilt", "spin")
_GEOMETRIES = ("geometry.txt", "geometry.xml", "imod.xf", "imod.tlt")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_arguments(parser, "DIR", "the folder for the results")
    parser.add_argument("--format", choices=_FORMATS, default="tif", help="of the volume")
    parser.add_argument(
        "--save-projections",
        action="store_true",
        help="also write projections.mha, the line integrals that the geometry files describe",
    )
    group = parser.add_argument_group("alignment")
    group.add_argument(
        "--free", nargs="*", choices=_PARAMETERS, help="what may vary over the views"
    )
    group.add_argument("--knots", type=count, metavar="N", help="ask for a spline through N poses")
    group.add_argument("--resolution", type=count, metavar="N", help="the columns to work on")
    group.add_argument(
        "--parts",
        type=Path,
        metavar="FILE",
        help="labels of rigid parts that move apart, drawn on the volume of an earlier run",
    )
    group.add_argument(
        "--deformable",
        action="store_true",
        help="also find a smooth deformation, such as breathing",
    )
    add_volume_arguments(parser)
    add_scan_arguments(parser)


def run(options: argparse.Namespace) -> Result:
    scan, volume_name = load_scan(options), f"volume.{options.format}"
    names = ["fit.npz", "motion.csv", *_GEOMETRIES, "projections.mha", volume_name, "report.html"]
    inputs = [*input_files(scan, options), *filter(None, [options.parts])]
    with staged(options.output, names, inputs, options.overwrite) as stage:
        reconstruct = Reconstructor(scan, options)
        fit = _estimate(scan, reconstruct, options)
        fit.save(stage / "fit.npz")
        write_motion(stage / "motion.csv", fit, names=scan.names)
        _write_geometries(stage, scan, fit.geometry, options.save_projections)

        with reconstruct.whole(fit.pose, stage) as volume:
            write_volume(stage / volume_name, volume, reconstruct.scan.volume, unit=scan.unit)
            point = find_detail(volume)
            after = cut(volume, point)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they would be about the geometry before alignment
            before = (
                cut_anew(reconstruct, point)
                if options.method == "fdk"
                else cut(reconstruct(None), point)
            )

        is_good = bool(fit.converged.all()) and not is_reversed(scan)
        values = {**scan.values, **reconstruct.values}
        written = [name for name in names if (stage / name).exists()]
        page = report.render(
            scan,
            fit,
            slices=report.Slices(before, after, point, values["voxel_size"].value),
            values=values,
            is_good=is_good,
            warnings=options.warnings(),
            command=options.command,
            files=written,
        )
        (stage / "report.html").write_text(page, encoding="utf-8", errors="backslashreplace")

    facts = {
        "files": [options.output / name for name in (*written, "report.html")],
        "axis": fit.axis and dataclasses.asdict(fit.axis),
        **fit_facts(fit),
        "values": value_facts(values),
    }
    text = f"{fit.summary()}\nThe report is {options.output / 'report.html'}."
    return Result(text, facts, Exit.GOOD if is_good else Exit.DOUBTFUL)


def _estimate(scan: Scan, reconstruct: Reconstructor, options: argparse.Namespace) -> Fit:
    is_same = reconstruct.scan is scan
    y = reconstruct.projections if is_same else projections_on(reconstruct.device, scan)
    names = "free", "knots", "resolution", "deformable"
    settings = {name: getattr(options, name) for name in names}
    mask = mask_on(reconstruct.device, scan)
    A = operator(reconstruct.scan.volume, scan.geometry)  # the voxels set how finely to align
    if options.parts is not None:
        settings["parts"] = _read_labels(options.parts, A.volume)
    return align(A, y, mask=mask, progress=options.progress, **settings).to("cpu")


def _read_labels(path: Path, grid: Volume) -> np.ndarray:
    labels = read_volume(path, spacing=1).data  # drawing programs seldom keep the voxels' size
    if labels.shape != grid.shape:
        raise ValueError(
            f"--parts has {labels.shape} voxels, but the volume has {grid.shape}. Draw the labels "
            "on the volume that align writes with the same flags, or give --voxels."
        )
    return labels


def _write_geometries(stage: Path, scan: Scan, geometry: Geometry, with_images: bool) -> None:
    """ASTRA's and RTK's describe ``scan.projections``, and IMOD's the images as they are stored."""
    write_geometry(stage / "geometry.txt", geometry)
    is_whole = scan.projections.shape[::2] == scan.values["shape"].value
    origin = scan.values["origin"].value if is_whole and "origin" in scan.values else None
    # RTK's reconstructions expect the gantry to turn about y.
    upright = Pose(rotation=(0, 0, -math.pi / 2)) * geometry if is_about_z(geometry) else geometry
    try:
        write_geometry(stage / "geometry.xml", upright, origin=origin)
    except ValueError as error:
        warnings.warn(f"geometry.xml is not written. {error}", stacklevel=1)
    if geometry.is_parallel and is_about_z(geometry):
        for name in ("imod.xf", "imod.tlt"):
            write_geometry(stage / name, _as_stored(scan, geometry))
    if with_images:
        _write_projections(stage / "projections.mha", scan, origin)


def _as_stored(scan: Scan, geometry: Geometry) -> Geometry:
    """The geometry of the images before they were transposed, cropped and binned."""
    images = scan.projections
    scale = torch.tensor([1, 1, *images.binning])[:, None]
    parts = zip(
        images.stack.shape,
        (images.rows, images.columns),
        images.shape[::2],
        images.binning,
        strict=True,
    )
    centre = [(whole - used * step) / 2 - kept.start for whole, kept, used, step in parts]
    fine = geometry.replace(vectors=geometry.vectors / scale, det_shape=images.stack.shape)
    whole = shifted(fine, *centre)
    return transposed(whole) if scan.values.get("axis", ("",))[0] == "horizontal" else whole


class _ByView:
    """Projections as ``(views, rows, columns)``, which stay on disk."""

    def __init__(self, projections: Any) -> None:
        rows, views, columns = projections.shape
        self.shape, self.dtype = (views, rows, columns), projections.dtype
        self._projections = projections

    def __getitem__(self, view: int) -> np.ndarray:
        return self._projections[:, view]


def _write_projections(path: Path, scan: Scan, origin: tuple[float, float] | None) -> None:
    images = _ByView(scan.projections)
    sides = np.array([1, *scan.geometry.vectors[0, 2:].norm(dim=1).tolist()])
    center = (
        np.zeros(3) if origin is None else (0, *origin) + sides * (np.array(images.shape) - 1) / 2
    )
    write_volume(path, images, Volume(images.shape, center, np.diag(sides)))
