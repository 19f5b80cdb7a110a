"""``tomomotion.bridge``: pose and geometry gradients around anybody's projector."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import arrays
from .._typing import ToGeometry, ToVolume
from ..backend import Kernel, Scheme, Views
from ..geometry import Geometry, Volume
from . import g_matrices
from .projector import Operator


def bridge(
    build: Callable[[Volume, Geometry], Any],
    volume_geometry: ToVolume,
    projection_geometry: ToGeometry,
    *,
    astra_weight: bool = False,
) -> Operator:
    """An operator with ``gradient="continuous"`` that runs on a projector of yours.

    The gradient of a projection is itself a projection, so only calls of your projector are needed:
    13 forward calls for a gradient of ``A``, and 3 one-view back calls a view for one of ``A.T``.

    Args:
        build: Called as ``build(volume, geometry)`` with an axis-aligned ``Volume`` around the
            origin and a ``Geometry`` that includes the pose; both have ``to_astra()`` and
            ``to_tomosipo()``. Their sizes vary from call to call. It returns the functions
            ``(forward, back)``, or an operator with ``.T``. They take a tensor, ``(z, y, x)`` or
            ``(rows, views, columns)``, and return a tensor or an array of the other shape.
        volume_geometry: As for ``tomomotion.operator``. Its voxels must be rectangular.
        projection_geometry: As for ``tomomotion.operator``.
        astra_weight: Whether ``back`` has ASTRA's weight instead of the true adjoint's.

    Examples:
        >>> def build(volume, geometry):  # your projector goes here
        ...     B = tm.operator(volume, geometry, model="siddon")
        ...     return B, B.T
        >>> pg = astra.create_proj_geom("parallel3d", 1, 1, 8, 12, [0, 1])
        >>> y, J = tm.bridge(build, astra.create_vol_geom(8, 8, 8), pg).jacobian(np.ones((8, 8, 8)))
        >>> J.shape
        (6, 8, 2, 12)
    """
    if not callable(build):
        raise TypeError(
            f"build must be a function of (volume, geometry), not a {type(build).__name__}."
        )
    return Operator(
        volume_geometry,
        projection_geometry,
        model="astra" if astra_weight else "joseph",
        gradient="continuous",
        kernels=BridgedKernels(build, astra_weight),
    )


@dataclass(frozen=True)
class BridgedKernels:
    """``Kernels`` on one projector pair. Of the kernel's name, only its weight matters."""

    build: Callable[[Volume, Geometry], Any]
    astra_weight: bool

    def project(self, kernel: Kernel, views: Views, volume: Tensor, out: Tensor) -> None:
        out += self._forward(kernel)(views, volume, out.shape[::2])

    def backproject(self, kernel: Kernel, views: Views, projections: Tensor, out: Tensor) -> None:
        out += self._back(kernel)(views, projections, out.shape)

    def gradient(
        self, kernel: Kernel, scheme: Scheme, views: Views, volume: Tensor, projections: Tensor
    ) -> Tensor:
        count = len(views.vectors)
        result = views.vectors.new_zeros(count, 4, 3)
        # ASTRA's weight is a backprojector's, and only G_b knows how it changes.
        if scheme == "detector" or kernel == "astra_voxel":
            for view, slab, linearised in self._linearisations(kernel, views, projections, volume):
                pull_back = torch.func.vjp(linearised, views.vectors[view])[1]
                result[view] += pull_back(volume[slab].double())[0]
            return result
        units = torch.eye(12).to(result).view(12, 1, 4, 3).expand(12, count, 4, 3)
        project = self._forward(kernel)
        value = project(views, volume, projections.shape[::2])
        for rate, image in g_matrices.forward_terms(project, views, units, volume, value):
            product = (image * projections).sum((0, 2), dtype=torch.float64)
            result += (rate * product).T.reshape(count, 4, 3)
        return result

    def project_derivatives(
        self,
        kernel: Kernel,
        scheme: Scheme,
        views: Views,
        tangents: Tensor,
        volume: Tensor,
        out: Tensor,
    ) -> None:
        project = self._forward(kernel)
        value = project(views, volume, out[0].shape[::2])
        out[0] += value
        for rate, image in g_matrices.forward_terms(project, views, tangents, volume, value):
            out[1:].addcmul_(rate.to(out)[:, None, :, None], image)

    def backproject_derivative(
        self,
        kernel: Kernel,
        scheme: Scheme,
        views: Views,
        tangent: Tensor,
        projections: Tensor,
        out: Tensor,
    ) -> None:
        for view, slab, linearised in self._linearisations(kernel, views, projections, out):
            at = views.vectors[view]
            out[slab] += torch.autograd.functional.jvp(linearised, at, tangent[view])[1]

    def _linearisations(
        self, kernel: Kernel, views: Views, projections: Tensor, volume: Tensor
    ) -> Iterator[tuple[int, slice, Callable[[Tensor], Tensor]]]:
        back, astra = self._back(kernel), kernel == "astra_voxel"
        return g_matrices.back_linearisations(back, views, projections, volume.shape, astra)

    def _forward(self, kernel: Kernel) -> g_matrices.Projector:
        def project(views: Views, volume: Tensor, det_shape: Sequence[int]) -> Tensor:
            forward = self._pair(views, volume.shape, det_shape)[0]
            shape = (det_shape[0], len(views.vectors), det_shape[1])
            result = _checked(forward(_copy(volume)), shape, volume, "forward")
            if kernel == "astra_voxel":
                return result * g_matrices.cosines(views, det_shape).to(result)
            return result

        return project

    def _back(self, kernel: Kernel) -> g_matrices.Projector:
        def backproject(views: Views, projections: Tensor, shape: Sequence[int]) -> Tensor:
            det_shape = projections.shape[::2]
            power = (kernel == "astra_voxel") - self.astra_weight
            if power:
                cosines = g_matrices.cosines(views, det_shape).to(projections)
                projections = projections * cosines**power
            back = self._pair(views, shape, det_shape)[1]
            return _checked(back(_copy(projections)), tuple(shape), projections, "back")

        return backproject

    def _pair(
        self, views: Views, shape: Sequence[int], det_shape: Sequence[int]
    ) -> tuple[Callable[[Tensor], Any], Callable[[Tensor], Any]]:
        metric = views.metric.cpu()
        edges = metric[0].diagonal().sqrt()
        if not torch.allclose(metric / edges / edges[:, None], torch.eye(3).double(), atol=1e-7):
            raise ValueError(
                "A bridged projector needs rectangular voxels of one size in all views. "
                "Use tomomotion's own kernels for this volume_geometry."
            )
        volume = Volume(tuple(shape), (0, 0, 0), edges.diag())
        geometry = Geometry(views.vectors.detach().cpu() * edges, tuple(det_shape), views.cone)
        pair = self.build(volume, geometry)
        pair = (pair, pair.T) if callable(pair) and hasattr(pair, "T") else pair
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and all(map(callable, pair))):
            raise TypeError(
                "build must return the functions (forward, back) or an operator with .T, "
                f"not a {type(pair).__name__}."
            )
        return pair[0], pair[1]


def _copy(tensor: Tensor) -> Tensor:
    """What a foreign projector may overwrite."""
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _checked(result: Any, shape: tuple[int, ...], like: Tensor, name: str) -> Tensor:
    tensor = arrays.as_tensor(result, f"The result of the bridged {name} projector")
    if tensor.shape != shape:
        raise ValueError(
            f"The bridged {name} projector returned shape {tuple(tensor.shape)}, not {shape}. It "
            "must follow the geometries that build was given, with volumes as (z, y, x) and "
            "projections as (rows, views, columns)."
        )
    # A copy, since a projector may reuse its buffer for the next call.
    return tensor.detach().to(like, copy=True)
