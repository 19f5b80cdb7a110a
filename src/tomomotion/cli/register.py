"""Find the pose of a volume in radiographs."""

import argparse
from pathlib import Path

import numpy as np
import torch

from .. import Fit, Pose, operator, plot, register
from ..io import Scan, Value, VolumeFile, read_volume, write_geometry, write_motion
from ..io.header import tabulate
from .figures import to_png
from .outputs import add_output_arguments, staged
from .result import Exit, Result, fit_facts, value_facts
from .scans import (
    add_device_argument,
    add_scan_arguments,
    choose_device,
    input_files,
    load_scan,
    mask_on,
    projections_on,
    size_in_bytes,
    sizes,
)

_NAMES = ("fit.npz", "motion.csv", "geometry.txt", "overlay.png")
_WATER = 0.02  # per millimetre, at diagnostic energies
_AIR_HU = -500  # a volume that goes below this is in Hounsfield units


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("volume", metavar="VOLUME", help="a CT: a file, or a folder of slices")
    add_output_arguments(parser, "DIR", "the folder for the results")
    group = parser.add_argument_group("registration")
    group.add_argument("--shared", action="store_true", help="one pose serves all views")
    group.add_argument("--loss", help="as in tm.register")
    group.add_argument("--spacing", type=sizes, metavar="MM", help="of the voxels; or ZxYxX")
    group.add_argument(
        "--hounsfield",
        action=argparse.BooleanOptionalAction,
        help=f"whether the volume is in HU; by default if it goes below {_AIR_HU}",
    )
    add_device_argument(parser)
    add_scan_arguments(parser)


def run(options: argparse.Namespace) -> Result:
    scan = load_scan(options)
    spacing = options.spacing and np.squeeze(options.spacing).tolist()
    ct = read_volume(options.volume, spacing=spacing)
    if {ct.unit, scan.unit} == {"mm", "angstrom"}:
        raise ValueError(
            f"The volume is in {ct.unit}, but the scan in {scan.unit}. Give --spacing."
        )
    inputs = [*input_files(scan, options), Path(options.volume)]
    with staged(options.output, _NAMES, inputs, options.overwrite) as stage:
        device = choose_device(options.device, size_in_bytes(scan) + 4 * ct.data.size)
        attenuation, conversion = _attenuation(ct, options.hounsfield)
        initial, placement = _start(ct, scan)
        A, x = operator(ct.volume, scan.geometry), torch.from_numpy(attenuation).to(device)
        settings = {"shared": options.shared, "initial": initial, "progress": options.progress}
        settings |= {"loss": options.loss} if options.loss else {}
        y, mask = projections_on(device, scan), mask_on(device, scan)
        fit = register(A, x, y, mask=mask, **settings).to("cpu")
        fit.save(stage / "fit.npz")
        write_motion(stage / "motion.csv", fit, names=scan.names)
        write_geometry(stage / "geometry.txt", fit.geometry)
        (stage / "overlay.png").write_bytes(_overlay(scan, ct, x, fit))

    chosen = {"volume_values": conversion, "start": placement}
    facts = {
        "files": [options.output / name for name in _NAMES],
        **fit_facts(fit),
        "values": value_facts({**scan.values, **chosen}),
    }
    text = f"{tabulate(chosen)}\n{fit.summary()}\nThe results are in {options.output}."
    return Result(text, facts, Exit.GOOD if fit.converged.all() else Exit.DOUBTFUL)


def _attenuation(ct: VolumeFile, is_hounsfield: bool | None) -> tuple[np.ndarray, Value]:
    data = ct.data.astype(np.float32)
    source = f"assumed, since the least is {data.min():g}" if is_hounsfield is None else "given"
    if data.min() < _AIR_HU if is_hounsfield is None else is_hounsfield:
        return _WATER * (1 + data / 1000).clip(0), Value("Hounsfield units", source)
    return data, Value("attenuation", source)


def _start(ct: VolumeFile, scan: Scan) -> tuple[Pose | None, Value]:
    """A CT's coordinates are its own scanner's, which may be far from where the rays pass."""
    center = ct.volume.center[0]
    seen = scan.geometry.project_point(center).abs()
    if (seen <= torch.tensor(scan.geometry.det_shape) / 2).all():
        return None, Value("as the file places it", "its centre is in every image")
    shift = scan.volume.center[0] - center
    return Pose(shift, center=center), Value("centred in the beam", "its centre was out of view")


def _overlay(scan: Scan, ct: VolumeFile, x: torch.Tensor, fit: Fit) -> bytes:
    views = sorted({len(scan.geometry) * index // 4 for index in range(4)})
    simulated = operator(ct.volume, fit.geometry[views])(x)
    figure = plot.overlay(scan.projections[:, views], simulated, views=range(len(views)))
    for panel, view in zip(figure.axes, views, strict=True):
        panel.set_title(f"view {view}: {fit.status[view]}")
    return to_png(figure)
