"""A system matrix and its derivatives on batches of tensors, without autograd.

With ``M`` the matrix of a kernel and ``dM[t]`` its derivative along a change ``t`` of the views'
vectors, everything here is a partial derivative of ``⟨y, M x⟩`` or of ``⟨y, dM[t] x⟩``.
"""

import itertools
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, Protocol

import torch
from torch import Tensor

from .. import _torch, arrays, backend
from ..backend import Kernel, Scheme, Views
from . import memory
from .models import MODELS


class Kernels(Protocol):
    """What an operator needs of a projector. ``tomomotion.backend`` documents each function."""

    def project(self, kernel: Kernel, views: Views, volume: Tensor, out: Tensor) -> None: ...

    def backproject(
        self, kernel: Kernel, views: Views, projections: Tensor, out: Tensor
    ) -> None: ...

    def gradient(
        self, kernel: Kernel, scheme: Scheme, views: Views, volume: Tensor, projections: Tensor
    ) -> Tensor: ...

    def project_derivatives(
        self,
        kernel: Kernel,
        scheme: Scheme,
        views: Views,
        tangents: Tensor,
        volume: Tensor,
        out: Tensor,
    ) -> None: ...

    def backproject_derivative(
        self,
        kernel: Kernel,
        scheme: Scheme,
        views: Views,
        tangent: Tensor,
        projections: Tensor,
        out: Tensor,
    ) -> None: ...


class System(NamedTuple):
    """All that defines ``M`` and is not a tensor."""

    kernel: Kernel
    exact: bool
    cone: bool
    volume_shape: tuple[int, ...]
    det_shape: tuple[int, ...]
    kernels: Kernels | None = None
    """``None`` for the native ones."""
    unmatched: bool = False
    """Whether ASTRA's projector and backprojector stand in for each other's transposes."""

    def scheme(self, *, forward: bool) -> Scheme:
        return "exact" if self.exact else "volume" if forward else "detector"

    def reversed(self, operation: str) -> "System":
        """The system whose opposite operation takes the gradient of ``operation`` in its data."""
        pair = MODELS["astra"]
        own, other = pair.forward, pair.back
        if operation == "backproject":
            own, other = other, own
        return self._replace(kernel=other) if self.unmatched and self.kernel == own else self


Operation = Literal[
    "project",  # x -> M x
    "backproject",  # y -> Mᵀ y
    "project_derivative",  # x, t -> dM[t] x
    "backproject_derivative",  # y, t -> dM[t]ᵀ y
    "project_gradient",  # x, y -> the gradient of ⟨y, M x⟩ in the vectors
    "backproject_gradient",  # the same, by differences of y if the gradient is continuous
]


def output_shape(system: System, operation: Operation, vectors: Tensor) -> tuple[int, ...]:
    """The shape of the result for ``vectors`` of shape ``(..., views, 4, 3)``."""
    if operation.endswith("gradient"):
        return tuple(vectors.shape)
    *batch, views = vectors.shape[:-2]
    if operation.startswith("backproject"):
        return (*batch, *system.volume_shape)
    return (*batch, system.det_shape[0], views, system.det_shape[1])


def evaluate(
    system: System,
    operation: Operation,
    vectors: Tensor,
    metric: Tensor,
    first: Tensor,
    second: Tensor | None = None,
    out: Tensor | None = None,
) -> Tensor:
    """Run ``operation`` on operands with equal batch dimensions; add to a contiguous ``out``."""
    if out is None:
        like = vectors if operation.endswith("gradient") else first
        out = memory.zeros(output_shape(system, operation, vectors), like)
    kernels: Kernels = system.kernels or backend
    scheme = system.scheme(forward=operation.startswith("project"))
    batch = vectors.shape[:-3]
    first = _torch.resolved(first)
    operands = [vectors, metric, first, first if second is None else _torch.resolved(second), out]
    # Directions that share their volume and views, as in a Jacobian, share one pass.
    shared = operation == "project_derivative" and _repeats(len(batch) - 1, *operands[:3])
    for index in itertools.product(*map(range, batch[:-1] if shared else batch)):
        v, m, a, b, result = [each[index] for each in operands] if index else operands
        if shared:
            v, m, a = v[0], m[0], a[0]
        views = Views(v.contiguous(), m.contiguous(), system.cone)
        if operation == "project":
            kernels.project(system.kernel, views, a.contiguous(), result)
        elif operation == "project_derivative":
            images = project_derivatives(system, views, b if shared else b[None], a)
            result += images[1:] if shared else images[1]
        elif operation == "backproject":
            for _, part, y in _contiguous_parts(views, a):
                kernels.backproject(system.kernel, part, y, result)
        elif operation == "backproject_derivative":
            for chunk, part, y in _contiguous_parts(views, a):
                kernels.backproject_derivative(system.kernel, scheme, part, b[chunk], y, result)
        else:
            x = a.contiguous()
            for chunk, part, y in _contiguous_parts(views, b):
                result[chunk] += kernels.gradient(system.kernel, scheme, part, x, y)
    return out


def project_derivatives(system: System, views: Views, tangents: Tensor, volume: Tensor) -> Tensor:
    """``M x``, then ``dM[t] x`` for each ``t`` of ``tangents``, stacked, from one pass."""
    shape = (1 + tangents.shape[0], *output_shape(system, "project", views.vectors))
    images = memory.zeros(shape, volume)
    kernels: Kernels = system.kernels or backend
    scheme = system.scheme(forward=True)
    kernels.project_derivatives(system.kernel, scheme, views, tangents, volume.contiguous(), images)
    return images


def _repeats(dim: int, *tensors: Tensor) -> bool:
    return dim >= 0 and all(t.stride(dim) == 0 and t.shape[dim] > 1 for t in tensors)


def _contiguous_parts(views: Views, projections: Tensor) -> Iterator[tuple[slice, Views, Tensor]]:
    """The scan in pieces, so that strided projections (the gradient of a sum) are never whole."""
    if projections.is_contiguous():
        yield slice(None), views, projections
        return
    for chunk in arrays.view_chunks(projections.shape, projections.element_size()):
        part = Views(views.vectors[chunk], views.metric[chunk], views.cone)
        yield chunk, part, projections[:, chunk].contiguous()


def dispatch(
    system: System,
    operation: Operation,
    vectors: Tensor,
    metric: Tensor,
    first: Tensor,
    second: Tensor | None = None,
) -> Tensor:
    """``evaluate`` as a torch operator, which compilers and tensors without data can follow."""
    second = first if second is None else second
    if system.kernels is not None or _torch.is_plain(vectors, metric, first, second):
        return evaluate(system, operation, vectors, metric, first, second)
    return torch.ops.tomomotion.evaluate(vectors, metric, first, second, operation, *system[:5])


def _evaluate_native(*args: Any) -> Tensor:
    return evaluate(System(*args[5:]), args[4], *args[:4])


def _evaluate_fake(*args: Any) -> Tensor:
    vectors, _, first, _, operation = args[:5]
    like = vectors if operation.endswith("gradient") else first
    return like.new_empty(output_shape(System(*args[5:]), operation, vectors))


_library = torch.library.Library("tomomotion", "DEF")
_library.define(
    "evaluate(Tensor vectors, Tensor metric, Tensor first, Tensor second, str operation, "
    "str kernel, bool exact, bool cone, SymInt[] volume_shape, SymInt[] det_shape) -> Tensor"
)
_library.impl("evaluate", _evaluate_native, "CompositeExplicitAutograd")
_library.impl("evaluate", _evaluate_fake, "Meta")
