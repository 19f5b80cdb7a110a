"""The thresholds of filtered backprojection, and the sizes of the pieces that it works on."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class FdkSettings:
    """How ``fdk`` filters a scan, and how it divides its work."""

    level: float = 0.02  # rows that climb less than this against the orbit are filtered as they lie
    steepest: float = 1.2  # rows that climb more are resampled: their filter would alias
    widest: float = 4.0  # times its columns that a cylinder may need on a plane: a fan of 160°
    filter_pixels: int = 1 << 18  # filtered at a time, so that the spectra stay in the cache
    least_views: int = 16  # at least this many share one pass over the volume
    slab_voxels: int = 1 << 26  # in a slab of `out`; thinner slabs filter more rows twice


@dataclass(frozen=True)
class HelixSettings:
    """The redundancy weights of a helical scan."""

    layers: int = 8  # sets of weights for each detector height of travel
    samples: int = 65  # across the fan, at which the weights are computed
    finest: float = math.radians(1.5)  # the least arc over which the density of views is smoothed
    coarsest: float = math.radians(30)  # the largest; a wider gap between views is no spacing
    rounds: int = 4  # of normalisation, each of which mends what that smoothing left


@dataclass(frozen=True)
class CoverageSettings:
    """When ``fdk`` warns that the rays do not suffice."""

    wedge: float = math.radians(3)  # of missing directions, which lowers values by under 2%
    field: float = 0.9  # the fraction of the field of view in which lines are counted
    cone: float = math.radians(14)  # between rays and orbit plane; more lowers values by over 3%
    stray: float = math.radians(8)  # the standard deviation of that angle, beyond any motion
    matter: float = 0.25  # of the largest value: more is no mere streak
    edge: float = 0.2  # of the largest mean of a column: an outermost one with more is truncated


@dataclass(frozen=True)
class WlsSettings:
    """The penalties of ``wls``, and its seams about parts."""

    rounding: float = 0.01  # of the typical value: total variation is quadratic in smaller steps
    seam: float = 1.0  # the voxels of the labels by which a seam reaches beyond a part's piece
    faintest_seam: float = 0.01  # of the volume's largest eigenvalue; a fainter one would fit noise
    power_iterations: int = 5  # for a seam's largest eigenvalue


WLS = WlsSettings()
FDK, HELIX, COVERAGE = FdkSettings(), HelixSettings(), CoverageSettings()
