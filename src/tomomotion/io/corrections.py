"""From stored values to line integrals: flats, darks, bad pixels, the logarithm and rings."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage


@dataclass(frozen=True)
class CorrectionSettings:
    """The thresholds of the corrections.

    Attributes:
        samples: The number of views, spread over the scan, from which levels are measured.
        level_window: Values within this fraction of the images' range belong to one level.
        dead_gain: A pixel is dead if its flat, less the dark, is below this fraction of the median.
        stuck_contrast: A pixel that never changes is stuck if it differs from its neighbours by
            this fraction of the images' range.
        fill_radius: How many pixels away the values that replace a bad pixel may lie.
        least_transmission: Stands in where a good pixel and all within that radius count nothing.
        ring_width: The columns of the median filter that tells stripes from the object.
        ring_views: The most views that are averaged to find the stripes.
    """

    samples: int = 12
    level_window: float = 0.05
    dead_gain: float = 0.02
    stuck_contrast: float = 0.2
    fill_radius: int = 2
    least_transmission: float = 1e-5
    ring_width: int = 11
    ring_views: int = 360


SETTINGS = CorrectionSettings()


@dataclass(frozen=True, eq=False)
class Correction:
    """``(stored − offset) × gain`` is the transmission if ``log``, and else the line integral.

    Attributes:
        offset: ``(rows, columns)``, like the next two.
        gain: The reciprocal of the open beam's signal.
        bad: The pixels that are replaced in every view.
        log: Whether to take the negative logarithm.
    """

    offset: np.ndarray
    gain: np.ndarray
    bad: np.ndarray
    log: bool

    def normalise(self, stored: np.ndarray, rows: slice) -> np.ndarray:
        """These ``rows`` of some images before the logarithm, with unusable pixels filled in."""
        with np.errstate(all="ignore"):
            images = np.subtract(stored, self.offset[rows], dtype=np.float32)
            images *= self.gain[rows]
        invalid = ~np.isfinite(images) | self.bad[rows]
        if self.log:
            invalid |= images <= 0
        if invalid.any():
            far = _fill(images, invalid, SETTINGS.least_transmission if self.log else 0.0)
            _bridge(images, invalid, far & self.bad[rows], air=float(self.log))
        return images

    def finish(self, images: np.ndarray) -> np.ndarray:
        """Line integrals, in place."""
        return np.negative(np.log(images, out=images), out=images) if self.log else images


def _fill(images: np.ndarray, invalid: np.ndarray, fallback: float) -> np.ndarray:
    """Replace invalid pixels by the mean of the nearest valid ones. Return those that have none."""
    view, row, column = np.nonzero(invalid)
    images[invalid] = fallback
    height, width = images.shape[1:]
    for radius in range(1, SETTINGS.fill_radius + 1):
        total, count = np.zeros(len(view)), np.zeros(len(view))
        for down, right in np.ndindex(2 * radius + 1, 2 * radius + 1):
            if radius in (abs(down - radius), abs(right - radius)):
                r, c = row + down - radius, column + right - radius
                at = view, r.clip(0, height - 1), c.clip(0, width - 1)
                usable = ~invalid[at] & (at[1] == r) & (at[2] == c)
                total += images[at] * usable
                count += usable
        done = count > 0
        images[view[done], row[done], column[done]] = total[done] / count[done]
        view, row, column = view[~done], row[~done], column[~done]
    far = np.zeros_like(invalid)
    far[view, row, column] = True
    return far


def _bridge(images: np.ndarray, invalid: np.ndarray, gaps: np.ndarray, air: float) -> None:
    """Interpolate along the rows over wide gaps, such as those between a detector's modules."""
    for line in zip(*np.nonzero(gaps.any(2)), strict=True):
        known, wanted = np.flatnonzero(~invalid[line]), np.flatnonzero(gaps[line])
        images[line][wanted] = np.interp(wanted, known, images[line][known]) if len(known) else air


def binned(images: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """The means of blocks of pixels. What is left over at the ends is dropped."""
    if rows == columns == 1:
        return images
    count, height, width = len(images), images.shape[1] // rows, images.shape[2] // columns
    whole = images[:, : height * rows, : width * columns]
    sums = whole.reshape(count, height, rows, -1).sum(2, dtype=np.float32)
    return np.divide(sum(sums[:, :, first::columns] for first in range(columns)), rows * columns)


def stripes(mean: np.ndarray) -> np.ndarray:
    """The narrow columns that stand out of the mean of all views, and would become rings."""
    return mean - ndimage.median_filter(mean, (1, SETTINGS.ring_width), mode="nearest")
