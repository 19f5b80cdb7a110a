"""Where the pickles of version 0.1.0 look for ``Transpose``."""

from .projector import Transpose

__all__ = ["Transpose"]
