"""Checking a circular scan's direction and centre against its images.

In the plane of the orbit, the ray at the angle γ to the central one is measured again from the
other side, at −γ, after the scanner has turned by π − 2γ. How well these conjugate rays agree is a
function of where the axis is and, in a cone beam, of which way the scanner turns.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .header import Header
from .orbit import upright
from .projections import Projections


@dataclass(frozen=True)
class ConjugateSettings:
    """When the data decide. The mismatch is one less the correlation of the conjugate rays.

    Attributes:
        columns: The sinogram is binned to at most so many columns.
        views: And thinned to at most so many views.
        step: Views are interpolated only if they are less than this far apart, in radians.
        overlap: The least number of pairs of rays, as a fraction of the columns.
        mismatch: The greatest mismatch that counts as agreement.
        margin: How many times worse the other direction, or a centre further off, must be.
        tolerance: The pixels by which an axis may differ from where the data put it.
    """

    columns: int = 256
    views: int = 360
    step: float = math.radians(7)
    overlap: float = 0.15
    mismatch: float = 0.1
    margin: float = 1.5
    tolerance: float = 1.0


SETTINGS = ConjugateSettings()


class _Match(NamedTuple):
    mismatch: float
    column: float
    is_sharp: bool


def check_orbit(header: Header, projections: Projections) -> None:
    """Settle what the files leave open, and warn of values that the data contradict.

    ``projections`` are of the whole images.
    """
    rows, count, columns = projections.shape
    views = np.unique(np.linspace(0, count - 1, min(count, SETTINGS.views)).round().astype(int))
    angles = header["angles"][views]
    if count < 3 or np.median(np.diff(np.sort(angles))) > SETTINGS.step:
        _report_offset(header, None, "the views are too far apart")
        return
    middle = int(np.clip(round((rows - 1) / 2 + header.get("row_offset", 0)), 0, rows - 1))
    band = slice(max(0, middle - rows // 100), middle + rows // 100 + 1)
    sinogram = projections[band, views].mean(0)
    step = math.ceil(columns / SETTINGS.columns)
    sinogram = ndimage.gaussian_filter1d(sinogram, 0.7 * step, axis=1)[:, ::step]

    focal = math.inf
    if "source_to_detector" in header.values:
        focal = header["source_to_detector"] / upright(header, header["pixel_size"])[1] / step
    best = _best_match(sinogram, angles, focal)
    if focal < math.inf:
        other = _best_match(sinogram, -angles, focal)
        best = _report_direction(header, best, other)
    if best.mismatch < SETTINGS.mismatch and best.is_sharp:
        _report_offset(header, step * best.column - (columns - 1) / 2, "")
    else:
        _report_offset(header, None, "no opposite rays agree clearly")


def _report_direction(header: Header, stated: _Match, other: _Match) -> _Match:
    better, worse = sorted([stated, other])
    evidence = (
        f"opposite rays differ by {stated.mismatch:.2g}, and reversed by {other.mismatch:.2g}"
    )
    if better.mismatch > SETTINGS.mismatch or worse.mismatch < SETTINGS.margin * better.mismatch:
        header.set(
            "direction", "not confirmed", evidence if better.mismatch < 1 else "no opposite rays"
        )
        return stated
    if better is stated:
        header.set("direction", "confirmed", evidence)
    elif header.is_direction_known:
        header.set("direction", "contradicted", evidence)
        header.warn(f"The angles seem to run the wrong way: {evidence}. Try to reverse them.")
    else:
        angles, source = header.values["angles"]
        header.set("angles", -angles, f"{source}, reversed")
        header.set("direction", "reversed", evidence)
    return better


def _report_offset(header: Header, measured: float | None, reason: str) -> None:
    stated, header.stated_offset = header.stated_offset, None
    if measured is None:
        header.set("measured_offset", "unknown", reason)
        header.stated_offset = stated
        return
    header.set("measured_offset", round(measured, 2), "the axis's offset that opposite rays show")
    if stated is None or "axis_offset" in header.values:
        return
    if abs(abs(measured) - stated.value) <= SETTINGS.tolerance:
        source = f"{stated.source}, with the sign that the data show"
        header.set("axis_offset", math.copysign(stated.value, measured), source)
    else:
        source = f"measured, since ±{stated.value:.2f} ({stated.source}) does not fit the data"
        header.set("axis_offset", measured, source)


def _best_match(sinogram: np.ndarray, angles: np.ndarray, focal: float) -> _Match:
    """Try the axis at every half column, where a ray's conjugate is a whole column."""
    columns = sinogram.shape[1]
    order = np.argsort(angles % math.tau)
    known, sinogram = (angles % math.tau)[order], sinogram[order]
    # A table of all rays against the angle of the view, NaN where the scan has a gap.
    size = 4 * SETTINGS.views
    grid = np.arange(size) * math.tau / size
    table = np.stack([np.interp(grid, known, ray, period=math.tau) for ray in sinogram.T], 1)
    wrapped = np.concatenate([known[-1:] - math.tau, known, known[:1] + math.tau])
    after = np.searchsorted(wrapped, grid, "right")
    nearest = np.minimum(wrapped[after] - grid, grid - wrapped[after - 1])
    usual = np.median(np.diff(known))
    table[(np.diff(wrapped)[after - 1] > SETTINGS.step) & (nearest > 1.1 * usual)] = np.nan

    some = slice(None, None, 1 if np.isnan(table).any() else max(1, len(known) // 90))
    mismatches = np.ones(2 * columns - 1)
    for twice in range(len(mismatches)):
        own = np.arange(max(0, twice - columns + 1), min(columns, twice + 1))
        if len(own) < SETTINGS.overlap * columns:
            continue
        later = known[some, None] + math.pi - 2 * np.arctan((own - twice / 2) / focal)
        second = table[np.rint(later * size / math.tau).astype(int) % size, twice - own]
        paired = ~np.isnan(second)
        first, second = sinogram[some][:, own][paired], second[paired]
        if len(first) >= SETTINGS.overlap * columns:
            spread = first.var() + second.var() + 1e-3 * sinogram.var() + 1e-30
            mismatches[twice] = (np.var(first - second) + 1e-3 * sinogram.var() + 1e-30) / spread
    best = int(mismatches[1:-1].argmin()) + 1 if columns > 1 else 0
    left, least, right = np.pad(mismatches, 1, constant_values=1)[best : best + 3]
    vertex = (left - right) / (2 * (left - 2 * least + right)) if left + right > 2 * least else 0
    distant = np.abs(np.arange(len(mismatches)) - best) > max(4, columns // 16)
    is_sharp = mismatches[distant].min(initial=1) > SETTINGS.margin * least
    return _Match(float(least), float(best + vertex) / 2, bool(is_sharp))
