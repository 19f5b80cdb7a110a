"""One application of an operator: from the caller's arrays to the kernels, and back."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks, arrays
from ..backend import Kernel
from ..geometry import index_views
from . import autograd, checks, kept, kernels, planar, sharding
from .kernels import Operation, System
from .models import MODELS
from .supersampling import Supersampling

if TYPE_CHECKING:
    from .projector import Operator

_CPU = torch.device("cpu")


def call(A: Operator, operation: Operation, kernel: Kernel, data: Any, out: Any, pose: Any) -> Any:
    """Apply one of the operator's kernels, or its transpose, to ``data``."""
    forward = operation == "project"
    name = "volume" if forward else "projections"
    array, target = arrays.unwrap(data), arrays.unwrap(out)
    unread = not forward and not A.is_2d and arrays.is_on_disk(array)
    source = array if unread else arrays.as_tensor(array, name)
    device = _CPU if unread else source.device
    vectors, metric = locate(A, pose, device, name)
    system, views = describe(A, kernel), vectors.shape[-3]
    expected = A.domain_shape if forward else projection_shape(A, views)
    checks.shape(source.shape, expected, name, name, batch=True)
    batch = checks.batch(source.shape[: -len(expected)], vectors.shape[:-3], name)
    vectors, metric = expand(vectors, batch), expand(metric, batch)
    if not isinstance(array, Tensor) and not isinstance(target, Tensor):
        vectors = vectors.detach()
    unread = unread and autograd.is_untracked(vectors)
    if not unread:
        source = arrays.as_tensor(source, name)
    if A.is_2d:
        source = source[..., None, :, :]

    untracked = unread or autograd.is_untracked(vectors, source)
    if target is not None:
        shape = (*batch, *(projection_shape(A, views) if forward else A.domain_shape))
        checks.output(target, shape, device, name)
        if unread or arrays.is_ordinary(source):
            checks.separate(target, array, name)
    sampling = supersampling_of(A, kernel)
    direct = None
    if untracked and not unread and sampling.copies == 1:
        direct = _writable_in_place(target, source)
    if direct is not None:
        if A.additive:
            torch.autograd.graph.increment_version(direct)
        else:
            direct.zero_()
        whole = direct.unsqueeze(-3) if A.is_2d else direct
        kernels.evaluate(system, operation, vectors, metric, expand(source, batch), out=whole)
    else:
        if unread:
            result = _backproject_from_disk(A, kernel, vectors, metric, source)
        elif untracked:
            result = _accumulate(system, operation, vectors, metric, source, sampling)
        else:
            result = _record(system, operation, vectors, metric, expand(source, batch), sampling)
        if sampling.copies > 1:
            result /= sampling.copies
        result = result.squeeze(-3) if A.is_2d else result
        if target is None:
            target = arrays.like(result, array)
        else:
            _store(result, target, A.additive)

    if isinstance(data, Tensor) or not arrays.is_tomosipo_data(data):
        return target
    if arrays.is_tomosipo_data(out):
        return out
    return as_data(A, target, forward=forward)


def as_data(A: Operator, array: Any, *, forward: bool) -> Any:
    """``array`` in a ``ts.Data``, which needs a geometry of its shape that ASTRA can describe."""
    import tomosipo as ts

    if forward:
        geometry = A.range if A.range.num_angles == array.shape[-2] else A.astra_compat_pg
    else:
        geometry = A.domain if hasattr(A.domain, "to_astra") else A.astra_compat_vg
    if tuple(array.shape) != tuple(ts.links.geometry_shape(geometry)):
        raise ValueError(
            f"A ts.Data cannot hold a result of shape {tuple(array.shape)}; pass its .data instead."
        )
    return ts.data(geometry, array)


def locate(A: Operator, pose: Any, device: torch.device, name: str) -> tuple[Tensor, Tensor]:
    """The views' vectors and metric in voxel units, on the device of the argument ``name``."""
    vectors, metric = index_views(A.volume, A.geometry, pose)
    if not vectors.is_cpu:  # a geometry on the CPU follows the data, as torch's scalars do
        _checks.same_device(**{name: device, "the pose or geometry": vectors})
    vectors = arrays.send(vectors, device)
    if A._is_slice:
        vectors = planar.confine(vectors, A.geometry.is_cone, A.model)
    return vectors, arrays.send(metric, device)


def describe(A: Operator, kernel: Kernel) -> System:
    geometry, exact = A.geometry, A.gradient == "exact"
    return System(kernel, exact, geometry.is_cone, A.volume.shape, geometry.det_shape, A.kernels)


def projection_shape(A: Operator, views: int) -> tuple[int, ...]:
    rows, columns = A.geometry.det_shape
    return (views, columns) if A.is_2d else (rows, views, columns)


def supersampling_of(A: Operator, kernel: Kernel) -> Supersampling:
    """ASTRA uses sub-pixels in one direction and sub-voxels in the other; a matched pair, both."""
    model = MODELS[A.model]
    return Supersampling(
        A.voxel_supersampling if kernel == model.back else 1,
        A.detector_supersampling if kernel == model.forward else 1,
        A._is_slice,
    )


def expand(tensor: Tensor, batch: tuple[int, ...]) -> Tensor:
    """A three-dimensional tensor, or a batch of them, broadcast to ``batch``."""
    return tensor.expand(*batch, -1, -1, -1) if batch else tensor


def _record(
    system: System,
    operation: Operation,
    vectors: Tensor,
    metric: Tensor,
    data: Tensor,
    sampling: Supersampling,
) -> Tensor:
    if sampling.copies == 1 and operation == "project" and kept.pays(system, vectors, data):
        return kept.Projection.apply(system, operation, vectors, metric, data)
    total = None
    for each in sampling.scans(vectors, system.cone):
        term = autograd.apply(system, operation, each, metric, data)
        total = term if total is None else total + term
    assert total is not None
    return total


def _accumulate(
    system: System,
    operation: Operation,
    vectors: Tensor,
    metric: Tensor,
    data: Tensor,
    sampling: Supersampling,
    out: Tensor | None = None,
) -> Tensor:
    """The sum over the supersampled scans, without a graph, added to ``out``."""
    data = expand(data, tuple(vectors.shape[:-3]))
    for each in sampling.scans(vectors, system.cone):
        out = kernels.evaluate(system, operation, each, metric, data, out=out)
    assert out is not None
    return out


def _backproject_from_disk(
    A: Operator, kernel: Kernel, vectors: Tensor, metric: Tensor, data: Any
) -> Tensor:
    """``_accumulate`` for projections that are read a few views at a time, by their own rank."""
    local, own, total = A.share()
    if vectors.shape[-3] != A.geometry.num_angles:  # one view, repeated for a moving object
        local, own, total = A, slice(0, vectors.shape[-3]), lambda whole: whole
    system, sampling = describe(local, kernel), supersampling_of(A, kernel)
    out, step = None, arrays.view_chunks(data.shape)[0].stop
    with sharding.together(None if local is A else A.kernels, vectors):
        for start in range(own.start, own.stop, step):
            views = slice(start, min(start + step, own.stop))
            part = vectors[..., views, :, :], metric[..., views, :, :]
            values = arrays.read_views(data, views)
            out = _accumulate(system, "backproject", *part, values, sampling, out)
    assert out is not None
    return total(out)


def _writable_in_place(target: Any, source: Tensor) -> Tensor | None:
    """``target`` as a tensor, if the kernels can write straight into it."""
    if isinstance(target, np.ndarray):
        native = target.dtype in (np.float32, np.float64)
        target = torch.from_numpy(target) if native and target.flags.carray else None
    fits = target is not None and target.dtype == source.dtype and target.is_contiguous()
    return target if fits and autograd.is_untracked(target) else None


def _store(result: Tensor, target: Any, additive: bool) -> None:
    values = result if isinstance(target, Tensor) else result.numpy(force=True)
    if additive:
        target += values
    else:
        target[...] = values
