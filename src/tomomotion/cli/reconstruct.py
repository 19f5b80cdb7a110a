"""Reconstruct a scan, as it is described or with the motion that align found."""

import argparse
import warnings
from pathlib import Path

import torch

from .. import Deformation, Fit, Pose
from ..io import Scan, write_volume
from ..io.files import existing, suffix
from ..io.header import describe
from ..io.volumes import WRITERS
from .outputs import add_output_arguments, staged
from .result import Exit, Result, value_facts
from .scans import add_scan_arguments, input_files, is_off_centre, is_reversed, load_scan
from .volumes import Reconstructor, add_volume_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_arguments(parser, "FILE", f"the volume: {', '.join(WRITERS)}")
    parser.add_argument("--fit", type=Path, metavar="FILE", help="the fit.npz that align wrote")
    add_volume_arguments(parser)
    add_scan_arguments(parser)


def run(options: argparse.Namespace) -> Result:
    output = options.output
    if suffix(output) not in WRITERS:
        raise ValueError(f"--output must end in one of {', '.join(WRITERS)}, unlike {output.name}.")
    scan = load_scan(options)
    fit = None if options.fit is None else _load_fit(options.fit, scan)
    is_doubtful = is_off_centre(scan) if fit is None else not fit.converged.all()
    with staged(
        output.parent, [output.name], input_files(scan, options), options.overwrite
    ) as stage:
        reconstruct = Reconstructor(scan, options)
        with reconstruct.whole(None if fit is None else fit.pose, stage) as volume:
            write_volume(stage / output.name, volume, reconstruct.scan.volume, unit=scan.unit)
    shape, size = (reconstruct.values[name] for name in ("volume", "voxel_size"))
    return Result(
        f"Wrote {output}: {describe('', shape.value)} voxels of {size.value[2]:.4g} {scan.unit} "
        f"({size.source}).",
        {"files": [output], "values": value_facts({**scan.values, **reconstruct.values})},
        Exit.DOUBTFUL if is_doubtful or is_reversed(scan) else Exit.GOOD,
    )


def _load_fit(path: Path, scan: Scan) -> Fit:
    """A fit that corrects this scan's geometry, at any binning or crop."""
    fit = Fit.load(existing(path))
    if len(fit.geometry) != len(scan.geometry):
        raise ValueError(f"{path} is for {len(fit.geometry)} views, not {len(scan.geometry)}.")
    bulk = fit.parts[0].pose if fit.parts and 0 in fit.parts else fit.pose
    bulk = bulk.pose if isinstance(bulk, Deformation) else bulk
    if not isinstance(bulk, Pose):
        raise ValueError(f"{path} does not say how the bulk of the object moves. Use align's.")
    ours, theirs = (bulk.inv * scan.geometry).vectors[:, 0], fit.geometry.vectors[:, 0]
    if not torch.allclose(ours, theirs, rtol=0, atol=1e-5 * float(theirs.abs().max())):
        raise ValueError(f"{path} is for another geometry. Give the flags that align was given.")
    if not fit.converged.all():
        warnings.warn(f"{int((~fit.converged).sum())} views of {path} are doubtful.", stacklevel=1)
    return fit
