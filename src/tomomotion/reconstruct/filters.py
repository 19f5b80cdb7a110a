"""The ramp filter, and the weighting and padding that come before it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .. import _checks
from ..geometry import Geometry, Volume
from ..geometry.orbit import NoOrbitError, corners, fit_orbit, is_sideways, pixel_steps, transposed
from .truncation import Band
from .weights import RayWeights

WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ram-lak": torch.ones_like,
    "shepp-logan": lambda f: torch.sinc(f / 2),
    "cosine": lambda f: torch.cos(math.pi / 2 * f),
    "hamming": lambda f: 0.54 + 0.46 * torch.cos(math.pi * f),
    "hann": lambda f: 0.5 + 0.5 * torch.cos(math.pi * f),
}
"""Each on [0, 1]; for the ramp, that is the frequency over the cutoff."""

_LEVEL = 0.02  # rows that climb less than this against the orbit are filtered as they lie


class ScanFilter:
    """Turns projections into what a backprojector with ASTRA's weight turns into attenuation.

    Attributes:
        geometry: The detector of the filtered data. It is wider than the real one where the volume
            needs that, since filtered data do not vanish beside the detector.
    """

    def __init__(
        self, volume: Volume, geometry: Geometry, window: str, cutoff: float, pad: float
    ) -> None:
        if not isinstance(window, str) or window not in WINDOWS:
            raise ValueError(f"window must be one of {tuple(WINDOWS)}, not {window!r}.")
        cutoff = _checks.number(cutoff, "cutoff", positive=True, most=1)
        pad = _checks.number(0.5 * pad if isinstance(pad, bool) else pad, "pad", most=4)
        orbit = fit_orbit(geometry)
        self.sideways = is_sideways(geometry, orbit)
        if self.sideways:
            geometry = transposed(geometry)
        rows, columns = geometry.det_shape
        self.weights = RayWeights(geometry, orbit)

        climb, run = pixel_steps(geometry, orbit)[1].unbind(1)
        area = torch.linalg.cross(geometry.det_v, geometry.det_u).norm(dim=1)
        self.scale = run.abs() * area / volume.basis.det().abs()
        self.slope = climb / run
        steepest = float(self.slope.detach().abs().max())
        if not steepest < 10:
            raise NoOrbitError("The detector spins during the scan; use wls instead.")

        # Where opposite rays have weights that make up for each other, there is no band.
        centred = torch.arange(columns).to(run) - (columns - 1) / 2
        lateral = self.weights.mean_lateral(centred) if self.weights.is_even else centred
        self.band = Band(lateral, round(pad * columns))
        extent = columns + self.band.reach
        shadow = float(geometry.detach().project_point(corners(volume))[..., 1].abs().max())
        self.margin = max(math.ceil(min(shadow - columns / 2 + 1, extent)), 1)
        self.rim = math.ceil(steepest * extent) if steepest > _LEVEL else 0
        self.length = _fast_length(2 * (extent + self.margin))
        self.kernel = _ramp(self.length, window, cutoff)
        self.geometry = geometry.replace(det_shape=(rows + 2, columns + 2 * self.margin))

    def __call__(self, projections: Tensor, views: slice) -> Tensor:
        """Filter ``(..., rows, views, columns)``, the part of the scan that ``views`` names."""
        y = projections.transpose(-1, -3) if self.sideways else projections
        y = self.band(y) if self.band.reach else y
        rows, _, columns = (torch.arange(n).to(y) - (n - 1) / 2 for n in y.shape[-3:])
        y = y * (self.weights(views, rows, columns) * self.scale[views, None].to(y))

        kernel = self.kernel.to(y)
        if self.rim:
            y = self._convolve_slanted(y, kernel, self.slope[views].to(y))
        else:
            y = torch.fft.irfft(torch.fft.rfft(y, self.length) * torch.fft.rfft(kernel).real)
        y = y.roll(self.margin - self.band.reach, -1)[..., : self.geometry.det_shape[1]]
        # A voxel behind the outer half of an edge row would otherwise be blended with zero.
        return torch.cat([y[..., :1, :, :], y, y[..., -1:, :, :]], -3)

    def _convolve_slanted(self, y: Tensor, kernel: Tensor, slope: Tensor) -> Tensor:
        """Convolve along lines that climb ``slope`` rows a column, with no resampling blur."""
        rows = y.shape[-3]
        height = _fast_length(rows + 2 * self.rim)
        y = y[..., (torch.arange(height, device=y.device) - self.rim).clamp(0, rows - 1), :, :]
        taps = torch.fft.fftfreq(self.length, 1 / self.length).to(y)
        phase = -math.tau * torch.fft.rfftfreq(height).to(y)[:, None, None] * slope[:, None] * taps
        response = torch.fft.fft(torch.complex(kernel * phase.cos(), kernel * phase.sin())).real
        spectrum = torch.fft.fft(torch.fft.rfft(y, dim=-3), self.length) * response
        y = torch.fft.irfft(torch.fft.ifft(spectrum), height, dim=-3)
        return y[..., self.rim : self.rim + rows, :, :]


def ramp_taps(offsets: Tensor) -> Tensor:
    """The band-limited ramp at whole pixels. Sampling |f| instead would shift the grey level."""
    taps = torch.where(offsets % 2 == 1, -1 / (math.pi * offsets) ** 2, 0.0)
    return taps.where(offsets != 0, 0.25)


def _ramp(length: int, window: str, cutoff: float) -> Tensor:
    offsets = torch.fft.fftfreq(length, 1 / length, dtype=torch.float64).round()
    frequency = 2 * torch.fft.rfftfreq(length, dtype=torch.float64) / cutoff
    shape = WINDOWS[window](frequency) * (frequency <= 1)
    return torch.fft.irfft(torch.fft.rfft(ramp_taps(offsets)).real * shape)


def _fast_length(least: int) -> int:
    """The next even length that is a power of two times 1, 3, 5 or 9."""
    return min(odd << max(1, math.ceil(math.log2(least / odd))) for odd in (1, 3, 5, 9))
