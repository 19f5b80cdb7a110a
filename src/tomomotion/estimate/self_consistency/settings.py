"""The thresholds of the estimators that work from the scan alone."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class AlignSettings:
    """When ``align`` stops, and which views it trusts. Pixels are those of the current scale."""

    cg_iterations: int = 15  # conjugate gradients in a Gauss-Newton step
    final_cg_iterations: int = 8  # the same on the finest scale, where slow motion is known already
    selection_columns: int = 72  # the model is selected on the last scale that is no wider
    step_tolerance: float = 0.015  # a scale is done when a step moves the object by fewer pixels
    loss_ratio: float = 0.997  # or leaves more than this fraction of the loss
    unsettled: float = 0.2  # a view that the last step moved by more pixels has not converged
    outlier: float = 9.0  # nor has one whose squared residual is so many times the median
    least_score: float = 0.5  # nor one that correlates less with its reprojection


@dataclass(frozen=True)
class AutofocusSettings:
    """How ``autofocus`` forms its image, and which views it trusts."""

    knots: int = 12  # of the spline that lets neighbouring views move together
    weight_knots: int = 16  # of the trend of the spin, which the views' weights follow
    blur: float = 0.45  # σ in pixels the size of a voxel: enough against aliasing, and no more
    outlier: float = 9.0  # a view whose 1 − score is so many times the median has not converged
    least_score: float = 0.8  # nor has one below this: with few views, even noise scores 0.5


@dataclass(frozen=True)
class PrealignSettings:
    """Which images are compared by cross-correlation, and how."""

    opposite: float = math.radians(10)  # views within this of half a turn apart are mirror images
    least_overlap: float = 0.3  # of an image; smaller overlaps match by chance
    contrast_floor: float = 0.01  # of the largest contrast, so that air does not match air


@dataclass(frozen=True)
class PriorSettings:
    """The hyperparameters of the motion's prior."""

    least_std: float = 0.02  # in pixels; from zero a standard deviation could not grow again
    updates: int = 20  # of MacKay's fixed-point iteration
    tiles: int = 8  # along the detector's width, whose residuals count as independent


@dataclass(frozen=True)
class SelectionSettings:
    """When a parameter's motion is believed; standard deviations are in radians or their like.

    The statistic is the squared residual that a view gains when the parameter is held. Under the
    null hypothesis of no motion its mean is one sample's variance, which is called chance here.
    """

    held_std: float = 0.0015  # the prior standard deviation left to a rejected parameter
    small_std: float = 0.005  # a motion up to this size is not tested
    price: float = 3.0  # the fraction of the unexplained residual that it must explain, per radian
    enough: float = 0.4  # no motion needs to explain a larger fraction
    chance: float = 3.0  # it must also explain so many times chance
    clear: float = 4.0  # one that explains so many times what it must is not tested further
    clear_spin: float = 100.0  # times chance, which spin can gain by moving views apart
    harm: float = 3.0  # that harms other views, whose losses count so many times the gains
