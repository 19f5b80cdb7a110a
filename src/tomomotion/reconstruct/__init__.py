"""Reconstruction with a pose for each view."""

from .coverage import MissingDataWarning
from .fdk import fdk
from .wls import wls

__all__ = ["MissingDataWarning", "fdk", "wls"]
