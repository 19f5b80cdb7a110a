"""The report of an alignment: one HTML file that needs nothing else."""

import base64
import datetime
import math
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import Fit, Status, __version__, plot
from ..io import Scan, Value
from ..io.files import require
from ..io.header import rows_of
from .figures import choose_window, grey_png, to_png

_PICTURED = 6  # doubtful views of each kind
_PURPOSES = {
    "fit.npz": "The estimate, for tm.Fit.load and tomomotion reconstruct --fit",
    "motion.csv": "The pose and status of each view",
    "geometry.txt": "The corrected geometry as ASTRA's vectors",
    "geometry.xml": "The corrected geometry for RTK, about its y axis",
    "imod.xf": "IMOD's transforms of the stored images",
    "imod.tlt": "IMOD's tilt angles",
    "projections.mha": "The line integrals that the corrected geometry describes",
}


class Slices(NamedTuple):
    """The z, y and x slices through the voxel ``point``, whose sides are ``voxel``."""

    before: list[np.ndarray]
    after: list[np.ndarray]
    point: Sequence[int]
    voxel: Sequence[float]


def render(
    scan: Scan,
    fit: Fit,
    *,
    slices: Slices,
    values: Mapping[str, Value],
    is_good: bool,
    warnings: Sequence[str],
    command: str,
    files: Sequence[str],
) -> str:
    """The page. The template escapes all text, since much of it comes from the scan's files."""
    jinja2 = require("jinja2", "The report")
    source = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined)
    window = choose_window(slices.after)
    figure = plot.motion(fit)
    figure.set_figwidth(10)
    figure.axes[0].set_ylabel(f"translation ({scan.unit})")
    return template.render(
        name=Path(values["format"].source).resolve().name,
        is_good=is_good,
        converged=int(fit.converged.sum()),
        views=len(fit.converged),
        summary=fit.summary(),
        warnings=warnings,
        panels=_panels(slices, window),
        window=window,
        unit=scan.unit,
        axis=_axis_rows(fit, scan),
        motion=_embedded(to_png(figure)),
        has_uncertainty=any(each.std is not None for each in (fit, *(fit.parts or {}).values())),
        doubts=_doubts(scan, fit),
        values=rows_of(values),
        files=[(name, _PURPOSES.get(name, "The aligned reconstruction")) for name in files],
        command=command,
        version=__version__,
        time=datetime.datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
    )


def _embedded(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _panels(slices: Slices, window: tuple[float, float]) -> list[dict[str, Any]]:
    panels = []
    for axis, (before, after) in enumerate(zip(slices.before, slices.after, strict=True)):
        height, width = np.delete(slices.voxel, axis) * after.shape
        if min(after.shape) > 1:
            images = [_embedded(grey_png(image, window)) for image in (before, after)]
            title = f"{'zyx'[axis]} = {slices.point[axis]}"
            panels.append({"title": title, "images": images, "aspect": f"{width / height:.4f}"})
    return panels


def _axis_rows(fit: Fit, scan: Scan) -> list[tuple[str, str, str]]:
    if (axis := fit.axis) is None:
        return []
    column = axis.offset + (scan.geometry.det_shape[1] - 1) / 2
    offset = _estimate(axis.offset, axis.offset_std, " pixels")
    roll = _estimate(math.degrees(axis.roll), math.degrees(axis.roll_std), "°")
    tilt = _estimate(math.degrees(axis.tilt), math.degrees(axis.tilt_std), "°")
    return [
        ("Offset", offset, f"At column {column:.2f}, after any transposition, crop and binning"),
        ("Roll", roll, "Towards higher columns in higher rows"),
        ("Tilt", tilt, "Away from the source in higher rows"),
    ]


def _estimate(value: float, std: float, unit: str) -> str:
    return f"{value:+.3f} ± {std:.3f}{unit}" if std else f"{value:+.3f}{unit}, not estimated"


def _doubts(scan: Scan, fit: Fit) -> list[dict[str, Any]]:
    doubts, status = [], fit.status
    for reason in Status:
        views = np.flatnonzero(status == reason).tolist()
        if views and reason is not Status.CONVERGED:
            rows = [(view, scan.names[view], f"{float(fit.score[view]):.4g}") for view in views]
            shown = views[:: math.ceil(len(views) / _PICTURED)]
            pictures = [(view, _embedded(grey_png(_small(scan, view)))) for view in shown]
            doubts.append({"reason": reason, "rows": rows, "pictures": pictures})
    return doubts


def _small(scan: Scan, view: int) -> np.ndarray:
    return scan.binned(math.ceil(max(scan.geometry.det_shape) / 256)).projections[:, view]
