"""The backprojector that belongs to an operator."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch

from . import calls
from .models import MODELS

if TYPE_CHECKING:
    from .projector import Operator


class Transpose:
    """``A.T``: the backprojector of an operator.

    It is the exact transpose for every model but ``"astra"``, which has ASTRA's own weight.

    Attributes:
        parent: The operator ``A``.
    """

    def __init__(self, parent: Operator) -> None:
        self.parent = parent

    def __call__(self, projection: Any, out: Any = None, *, pose: Any = None) -> Any:
        """Backproject, differentiably in the projections, the pose and the geometry.

        Args:
            projection: ``(..., rows, views, columns)``. A memory map, or an HDF5 or Zarr array, is
                read a few views at a time.
            out: Where to put the result. An additive operator adds to it.
            pose: The object's pose: one for all views, or one for each.

        Returns:
            The ``(..., z, y, x)`` volume of the object at rest, as the input's kind of array.
        """
        A = self.parent
        return calls.call(A, "backproject", MODELS[A.model].back, projection, out, pose)

    def transpose(self) -> Operator:
        """The forward operator."""
        return self.parent

    @property
    def T(self) -> Operator:
        """The forward operator."""
        return self.parent

    def to(self, device: torch.device | str) -> Transpose:
        """``A.to(device).T``."""
        return self.parent.to(device).T

    @property
    def additive(self) -> bool:
        """Whether a call adds to ``out`` instead of overwriting it."""
        return self.parent.additive

    @property
    def domain(self) -> Any:
        """The projection geometry."""
        return self.parent.range

    @property
    def range(self) -> Any:
        """The volume geometry."""
        return self.parent.domain

    @property
    def domain_shape(self) -> tuple[int, ...]:
        """The shape of the projections."""
        return self.parent.range_shape

    @property
    def range_shape(self) -> tuple[int, ...]:
        """The shape of the volume."""
        return self.parent.domain_shape

    def __repr__(self) -> str:
        return f"{self.parent!r}.T"
