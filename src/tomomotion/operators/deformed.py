"""One application of an operator to an object that deforms, and its gradients.

Only the fields and the signals are kept. Each pass makes the lattices of a few views at a time.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import Function

from .. import _torch, arrays, backend
from ..backend import Kernel, Lattice, Views
from ..geometry import Deformation
from . import checks, lattice, memory
from .description import Description
from .kernels import Operation, System, output_shape

FOLDS = "The Deformation folds"


class _Scene(NamedTuple):
    """All that defines the matrix and has no gradient."""

    system: System
    layout: lattice.Layout
    metric: Tensor
    grows: bool

    def parts(
        self, vectors: Tensor, fields: Tensor, signals: Tensor
    ) -> Iterator[tuple[slice, Views, Lattice]]:
        for views, nodes in self.layout.lattices(fields, signals):
            inverse = None if self.system.kernel == "joseph" else torch.empty_like(nodes.nodes)
            own = Views(vectors[views], self.metric[views], self.system.cone)
            yield views, own, nodes._replace(grows=self.grows, inverse=inverse)


def call(
    A: Description,
    operation: Operation,
    kernel: Kernel,
    array: Any,
    motion: Deformation,
    *,
    grows: bool = True,
) -> Tensor:
    """Apply a kernel or its transpose. The result has three axes, and any batch dimensions.

    A transpose weights each voxel by its volume in the view, unless ``grows`` is False.
    """
    checks.deformable(A.model, A.kernels)
    forward = operation == "project"
    name = "volume" if forward else "projections"
    data = arrays.as_tensor(array, name)
    vectors, metric = A.locate(motion.pose, data.device, name)
    expected = A.volume_shape() if forward else A.projection_shape(len(vectors))
    checks.shape(data.shape, expected, name, name, batch=True)
    data = data.unsqueeze(-3) if A.is_2d else data
    layout, fields = lattice.sample(motion, A.volume)
    fields = fields.to(data)
    signals = motion.signals.to(data).expand(len(vectors), -1)
    scene, sampling = _Scene(A.system(kernel), layout, metric, grows), A.sampling(kernel)
    shape = (*data.shape[:-3], *output_shape(scene.system, operation, vectors))
    if math.prod(shape) == 0:
        return data.new_zeros(shape)
    if kernel != "joseph" and layout.folds(fields, signals):
        warnings.warn(
            f"{FOLDS}: in some view a displacement grows as fast as the position, so a voxel there "
            "has no one place to go, and voxel-driven results such as fdk's are wrong. Check the "
            "units of the fields, or make them smoother.",
            stacklevel=4,
        )

    def one(item: Tensor) -> Tensor:
        first, *others = (
            _Linear.apply(scene, operation, item, each, fields, signals)
            for each in sampling.scans(vectors, scene.system.cone)
        )
        return sum(others, first) / sampling.copies if others else first

    return (
        one(data) if data.ndim == 3 else torch.stack([*map(one, data.flatten(0, -4))]).view(shape)
    )


def field_gradient(A: Description, x: Tensor, y: Tensor, motion: Deformation) -> Tensor:
    """The gradient of ``⟨y, A x⟩`` in ``motion.fields``, without projecting first."""
    vectors, metric = A.locate(motion.pose, x.device, "x")
    with torch.inference_mode(False), torch.enable_grad():
        leaf = motion.fields.clone().requires_grad_()
        layout, fields = lattice.sample(Deformation(leaf, motion.signals, motion.grid), A.volume)
    scene = _Scene(A.system("joseph"), layout, metric, True)
    slope = _Gradient.apply(scene, x, y, vectors, fields.detach().to(x), motion.signals.to(x))[1]
    return torch.autograd.grad(fields, leaf, slope.to(fields))[0]


class _Linear(Function):
    """``M x`` or ``Mᵀ y``, with first derivatives."""

    @staticmethod
    def forward(
        ctx: Any, scene: _Scene, operation: Operation, data: Tensor, *motion: Tensor
    ) -> Tensor:
        ctx.scene, ctx.operation = scene, operation
        ctx.save_for_backward(data if any(ctx.needs_input_grad[3:]) else None, *motion)
        data, kernel = _torch.resolved(data), scene.system.kernel
        out = memory.zeros(output_shape(scene.system, operation, motion[0]), data)
        for views, own, nodes in scene.parts(*motion):
            if operation == "backproject":
                backend.deformed(operation, kernel, own, nodes, out, data[:, views].contiguous())
            else:
                images = out[:, views].contiguous()
                backend.deformed(operation, kernel, own, nodes, data.contiguous(), images)
                out[:, views] = images
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        data, *motion = ctx.saved_tensors
        forward = ctx.operation == "project"
        d_data, d_motion = None, (None, None, None)
        if ctx.needs_input_grad[2]:
            transpose = "backproject" if forward else "project"
            d_data = _Linear.apply(ctx.scene, transpose, grad, *motion)
        if data is not None:
            x, y = (data, grad) if forward else (grad, data)
            d_motion = _Gradient.apply(ctx.scene, x, y, *motion)
        return None, None, d_data, *d_motion


class _Gradient(Function):
    """The gradient of ``⟨y, M x⟩`` in the views' vectors, the fields and the signals."""

    @staticmethod
    def forward(
        ctx: Any,
        scene: _Scene,
        x: Tensor,
        y: Tensor,
        vectors: Tensor,
        fields: Tensor,
        signals: Tensor,
    ) -> tuple[Tensor, ...]:
        x, y = _torch.resolved(x).contiguous(), _torch.resolved(y)
        d_vectors, d_fields, d_signals = map(torch.zeros_like, (vectors, fields, signals))
        for views, own, nodes in scene.parts(vectors, fields, signals):
            d_nodes = torch.zeros_like(nodes.nodes)
            nodes = nodes._replace(gradient=d_nodes)
            images = y[:, views].contiguous()
            d_vectors[views] = backend.deformed_gradient(scene.system.kernel, own, nodes, x, images)
            d_fields += torch.tensordot(signals[views].T, d_nodes, 1)
            d_signals[views] = d_nodes.flatten(1) @ fields.flatten(1).T
        return d_vectors, d_fields, d_signals

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> None:
        raise NotImplementedError("Second derivatives in a Deformation are not supported.")
