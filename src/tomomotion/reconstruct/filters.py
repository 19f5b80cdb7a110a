"""The ramp filter, and the weighting and padding that come before it."""

import math
from numbers import Real

import torch
from torch import Tensor

from ..geometry import Geometry, Volume
from .band import Band
from .orbit import NoOrbitError, corners, fit_orbit, is_sideways, pixel_steps, to_pixels, transposed
from .weights import RayWeights
from .windows import WINDOWS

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
        _check_options(window, cutoff, pad)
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
        self.band = Band(lateral, round((0.5 if pad is True else pad) * columns))
        extent = columns + self.band.reach
        shadow = float(to_pixels(geometry.detach(), corners(volume))[..., 1].abs().max())
        self.margin = min(max(math.ceil(shadow - columns / 2) + 1, 1), extent)
        self.rim = math.ceil(steepest * extent) if steepest > _LEVEL else 0
        self.length = _fast_length(2 * (extent + self.margin))
        self.kernel = _ramp(self.length, window, cutoff)
        self.geometry = Geometry(
            geometry.vectors, (rows + 2, columns + 2 * self.margin), geometry.is_cone
        )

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


def _check_options(window: str, cutoff: float, pad: float) -> None:
    if not isinstance(window, str) or window not in WINDOWS:
        raise ValueError(f"window must be one of {tuple(WINDOWS)}, not {window!r}.")
    if not isinstance(cutoff, Real) or not 0 < cutoff <= 1:
        raise ValueError(
            f"cutoff must be a share of the Nyquist frequency in (0, 1], not {cutoff!r}."
        )
    if not isinstance(pad, Real) or not 0 <= pad <= 4:
        raise ValueError(f"pad must be a share of the detector's width from 0 to 4, not {pad!r}.")
