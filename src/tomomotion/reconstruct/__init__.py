"""Reconstruction with a pose for each view."""

from .analytic import fdk
from .iterative import wls

__all__ = ["fdk", "wls"]
