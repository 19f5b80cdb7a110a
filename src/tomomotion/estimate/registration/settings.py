"""The thresholds of registration. Lengths are in radii of the object unless a unit is named."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class PyramidSettings:
    """The levels of resolution."""

    coarsest: int = 24  # pixels across the object, or the field of view, on the first level
    finest: float = 1.3  # the least spacing of a reduced level, in voxels
    blur: float = 0.6  # the standard deviation of a level's Gaussian, in its pixels
    cpu_batch: int = 1 << 17  # pixels that are worked on at once; these fit the processor's cache
    gpu_batch: int = 1 << 22  # the same on a GPU, and the number of measured pixels that are kept


@dataclass(frozen=True)
class LevenbergMarquardtSettings:
    """One run of the local solver."""

    iterations: int = 30
    damping: float = 1e-6  # at the start, as a fraction of the Hessian's largest diagonal entry
    least_damping: float = 1e-10  # keeps the system solvable where a direction is unobservable
    longest_step: float = 0.35  # the linearisation means nothing beyond this
    untested_step: float = 0.02  # a last step up to this length is taken without a trial
    tolerance: float = 5e-3  # a smaller predicted decrease, as a fraction of the loss, ends a run


@dataclass(frozen=True)
class SearchSettings:
    """The multi-start search. The first three fields are the caller's."""

    starts: int = 512  # the most starting points for one group
    angle: float = math.radians(65)  # their largest rotation, until the last round
    distance: float = 0.6  # their largest translation across the rays
    rounds: tuple[int, ...] = (24, 96, 192)  # starts tried by each round's end; then any rotation
    exhaustive: int = 448  # after so many starts, all orientations count as searched
    levels: int = 3  # of the pyramid, on which candidates compete
    views: int = 6  # the most views of a group that the search looks at


@dataclass(frozen=True)
class ConvergenceSettings:
    """The tests that a result must pass. The first three are values of ``agreement``."""

    flawless: float = 0.95  # leaves no reason to search beyond the first round
    convincing: float = 0.85  # wrong poses hardly reach this, even of a nearly symmetric object
    faint: float = 0.5  # does if no orientation is better, as on measured data with artefacts
    least_score: float = 0.5  # the correlation of the whole images that a faint agreement needs
    beyond_doubt: float = 0.99  # an agreement that is spared the tests for bias and mirroring
    bias: float = 1.5  # voxels; fine detail that fits clearly better so far away shows a bias
    clearly_better: float = 0.9  # the ratio of two losses that counts as that
    mirror_ratio: float = 0.5  # the same for the mirrored volume; a symmetric one about ties
    mirror_starts: int = 12  # for each of the detector's two axes


PYRAMID, CONVERGENCE = PyramidSettings(), ConvergenceSettings()
