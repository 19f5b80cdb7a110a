"""Names for what the public functions accept.

tomosipo is optional and has no type annotations, so to a type checker its classes are ``Any``.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

if TYPE_CHECKING:
    import tomosipo as ts

    from .geometry import Geometry, Pose, Volume

Array: TypeAlias = Union[Tensor, np.ndarray, "ts.Data.Data"]
"""A volume, projections or a mask. Results are of the same kind as the data that were given."""

ToNumbers: TypeAlias = Tensor | ArrayLike | Sequence[Any]
"""Vectors or matrices: a tensor, an array, or nested sequences of numbers and tensors."""

ToShape: TypeAlias = int | Sequence[int]
"""A count for each axis, or one for all."""

ToDevice: TypeAlias = torch.device | str
"""A device, or its name."""

ToPose: TypeAlias = Union["Pose", "ts.geometry.Transform", ToNumbers]
"""A ``Pose``, a ``tomosipo.Transform``, or rigid 4×4 or 3×4 matrices."""

ToVolume: TypeAlias = Union["Volume", "ts.geometry.VolumeGeometry", Mapping[str, Any]]
"""A volume geometry of tomomotion, tomosipo or ASTRA."""

ToGeometry: TypeAlias = Union["Geometry", "ts.geometry.ProjectionGeometry", Mapping[str, Any]]
"""A projection geometry of tomomotion, tomosipo or ASTRA."""
