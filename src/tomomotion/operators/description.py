"""What the kernels' callers need to know of an operator."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks, arrays
from .._typing import ToPose
from ..backend import Kernel
from ..geometry import Geometry, Volume, index_views
from . import planar
from .kernels import Kernels, System
from .models import MODELS
from .supersampling import Supersampling


class Description(NamedTuple):
    """The attributes of an ``Operator``, which documents them, without its interface."""

    volume: Volume
    geometry: Geometry
    model: str
    gradient: str
    kernels: Kernels | None
    supersampling: Supersampling
    additive: bool
    is_2d: bool
    backward: str

    def locate(self, pose: ToPose | None, device: torch.device, name: str) -> tuple[Tensor, Tensor]:
        """The views' vectors and metric in voxel units, on the device of the argument ``name``."""
        vectors, metric = index_views(self.volume, self.geometry, pose, curve=True)
        if not vectors.is_cpu:  # a geometry on the CPU follows the data, as torch's scalars do
            _checks.same_device(**{name: device, "the pose or geometry": vectors})
        vectors = arrays.send(vectors, device)
        if self.supersampling.planar:
            vectors = planar.confine(vectors, self.geometry.is_cone, self.model)
        return vectors, arrays.send(metric, device)

    def system(self, kernel: Kernel) -> System:
        scan, exact = self.geometry, self.gradient == "exact"
        unmatched = self.model == "astra" and self.backward == "transpose"
        shapes = self.volume.shape, scan.det_shape
        return System(kernel, exact, scan.is_cone, *shapes, self.kernels, unmatched)

    def sampling(self, kernel: Kernel) -> Supersampling:
        """ASTRA has sub-pixels in one direction, sub-voxels in the other; a matched pair, both."""
        model, (voxel, detector, is_planar) = MODELS[self.model], self.supersampling
        return Supersampling(
            voxel if kernel == model.back else 1,
            detector if kernel == model.forward else 1,
            is_planar,
        )

    def volume_shape(self) -> tuple[int, ...]:
        return self.volume.shape[1:] if self.is_2d else self.volume.shape

    def projection_shape(self, views: int) -> tuple[int, ...]:
        rows, columns = self.geometry.det_shape
        return (views, columns) if self.is_2d else (rows, views, columns)
