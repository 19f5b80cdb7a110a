"""Reconstruction with a pose for each view."""

from .fdk import fdk
from .wls import wls

__all__ = ["fdk", "wls"]
