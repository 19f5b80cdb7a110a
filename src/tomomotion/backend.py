"""The only importer of the compiled modules: tensors in, one native call, tensors out.

Nothing here knows of autograd. Data are contiguous float32 or float64 tensors of one type on one
device, without batch dimensions: volumes ``(z, y, x)``, projections ``(rows, views, columns)``.
Every function that takes ``out`` adds to it.

On a GPU a call is queued on torch's current stream and returns at once. It therefore cannot raise
for a view that is not finite or is degenerate: whatever depends on that view becomes NaN.
"""

import functools
import importlib
import math
import os
import re
from types import ModuleType
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from . import _cpu, _openmp

_cpu.share_pool(_openmp.address)

Kernel = Literal["joseph", "siddon", "voxel", "astra_voxel", "distance", "footprint"]
"""A system matrix. ``"astra_voxel"`` is the voxel-driven one with ASTRA's weight."""

Scheme = Literal["exact", "volume", "detector"]
"""How to differentiate: the discrete operator itself (Joseph and the voxel-driven kernels only), or
central differences of the volume (the paper's G_f) or of the projections (G_b)."""

MOST_SPACING = 16
"""The most voxels from one node of a ``Lattice`` to the next."""

_REBUILD = (
    "To build them, install a CUDA toolkit (12 or 13) that `nvidia-smi` says the driver supports, "
    "put its nvcc on the PATH, and run `pip install --force-reinstall --no-deps --config-settings "
    "cmake.define.TOMOMOTION_CUDA=ON .` in tomomotion's source folder."
)


class Views(NamedTuple):
    """A scan as the kernels see it: in voxels, with the origin at the volume's centre."""

    vectors: Tensor
    """``(views, 4, 3)`` float64: source or ray direction, detector centre, row and column step.

    A cylindrical detector has ``(views, 6, 3)``, and so have its tangents and gradients. The fifth
    vector is the sag of ``geometry.cylinder``. The sixth holds the angle of a column, a constant
    number of columns by which all pixels are shifted along the arc, and a zero.
    """

    metric: Tensor
    """``(views, 3, 3)`` float64: ``BᵀB``, where the columns of ``B`` are the edges of a voxel."""

    cone: bool


class Lattice(NamedTuple):
    """The deformation in each view, at coarse nodes; see ``csrc/models/lattice.h``.

    Lengths are in voxels. Node ``i`` of an axis lies at voxel ``(i - margin) * spacing``. The nodes
    cover the volume and ``reach`` more, with a margin of one at least.
    """

    nodes: Tensor
    """``(views, z, y, x, 4)``: how far the matter at each node has come, and a zero."""

    spacing: tuple[int, ...]
    margin: tuple[int, ...]
    reach: tuple[float, ...]
    """No displacement is longer along the axis."""

    grows: bool = True
    """Whether the weight of a voxel grows with its volume."""

    inverse: Tensor | None = None
    """Voxel-driven kernels write here how far each node's matter goes, and its relative growth."""

    gradient: Tensor | None = None
    """``deformed_gradient`` adds here the gradient in ``nodes``."""


@functools.cache
def instruction_set() -> str:
    """The vector instructions in use: the best at hand, or those that ``TOMOMOTION_ISA`` names."""
    available = _cpu.instruction_sets()
    if not available:
        raise RuntimeError(
            "tomomotion was built without kernels for this processor. Install it again on this "
            "machine without TOMOMOTION_ISAS, or with TOMOMOTION_ISAS=all."
        )
    chosen = os.environ.get("TOMOMOTION_ISA") or available[-1]
    if chosen not in available:
        raise ValueError(f"TOMOMOTION_ISA is {chosen!r}; set it to one of {available} or unset it.")
    return chosen


def cuda_module() -> ModuleType:
    """The CUDA kernels, loaded on first use, or a ``RuntimeError`` that says how to get them."""
    if torch.version.hip is not None:
        raise RuntimeError("There are no kernels for AMD GPUs; move the data to the CPU.")
    try:
        return importlib.import_module("._cuda", __package__)
    except ImportError as error:
        raise RuntimeError(
            f"tomomotion was installed without usable CUDA kernels ({error}). {_REBUILD} "
            "Or move the data to the CPU."
        ) from error


def cuda_device_count() -> int:
    """The cards that the CUDA kernels see, or a ``RuntimeError`` that says why there are none."""
    module = cuda_module()
    try:
        return module.device_count()
    except module.Error as error:
        raise _explained(error, module) from error


def project(kernel: Kernel, views: Views, volume: Tensor, out: Tensor) -> None:
    """``out += A volume``."""
    _run("project", kernel, views, volume, out)


def backproject(kernel: Kernel, views: Views, projections: Tensor, out: Tensor) -> None:
    """``out += Aᵀ projections``."""
    _run("backproject", kernel, views, out, projections)


def gradient(
    kernel: Kernel, scheme: Scheme, views: Views, volume: Tensor, projections: Tensor
) -> Tensor:
    """The gradient of ``⟨projections, A volume⟩`` in ``views.vectors``, shaped like them."""
    result = views.vectors.new_zeros(views.vectors.shape)
    _run("gradient", kernel, views, volume, projections, scheme, result[None])
    return result


def project_derivatives(
    kernel: Kernel, scheme: Scheme, views: Views, tangents: Tensor, volume: Tensor, out: Tensor
) -> None:
    """Add ``A volume`` to ``out[0]`` and its derivative along ``tangents[k]`` to ``out[1 + k]``.

    ``tangents`` is ``(directions, views, 4, 3)``. The scheme is ``"exact"`` or ``"volume"``.
    """
    _run("project_derivatives", kernel, views, volume, out, scheme, tangents.contiguous())


def backproject_derivative(
    kernel: Kernel, scheme: Scheme, views: Views, tangent: Tensor, projections: Tensor, out: Tensor
) -> None:
    """Add the derivative of ``Aᵀ projections`` along ``tangent``, ``(views, 4, 3)``, to ``out``.

    The scheme is ``"exact"`` or ``"detector"``.
    """
    _run(
        "backproject_derivative",
        kernel,
        views,
        out,
        projections,
        scheme,
        tangent[None].contiguous(),
    )


def deformed(
    operation: str, kernel: Kernel, views: Views, lattice: Lattice, volume: Tensor, images: Tensor
) -> None:
    """``"project"`` or ``"backproject"`` a deformed object, with Joseph's or a voxel kernel."""
    _run(operation, kernel, views, volume, images, "exact", None, lattice)


def deformed_gradient(
    kernel: Kernel, views: Views, lattice: Lattice, volume: Tensor, projections: Tensor
) -> Tensor:
    """The exact ``gradient`` for a deformed object. It also adds to ``lattice.gradient``."""
    result = views.vectors.new_zeros(views.vectors.shape)
    _run("gradient", kernel, views, volume, projections, "exact", result[None], lattice)
    return result


def prefer_huge_pages(tensor: Tensor) -> None:
    """Ask Linux for them, as NumPy does, before a contiguous CPU tensor is first written."""
    _cpu.prefer_huge_pages(tensor.data_ptr(), tensor.nbytes)


class _Deformation(NamedTuple):
    shape: tuple[int, ...]
    spacing: tuple[int, ...]
    margin: tuple[int, ...]
    reach: tuple[float, ...]
    grows: bool
    nodes: int
    inverse: int
    gradient: int


class _Call(NamedTuple):
    """What the native modules read; see ``csrc/common/call.h``. Arrays are given by address."""

    operation: str
    kernel: Kernel
    scheme: Scheme
    double_precision: bool
    cone: bool
    curved: bool
    volume_shape: tuple[int, ...]
    projection_shape: tuple[int, ...]
    vectors: int
    metrics: int
    volume: int
    projections: int
    tangents: int
    directions: int
    deformation: _Deformation | None = None


def _run(
    operation: str,
    kernel: Kernel,
    views: Views,
    volume: Tensor,
    projections: Tensor,
    scheme: Scheme = "exact",
    tangents: Tensor | None = None,
    lattice: Lattice | None = None,
) -> None:
    device, volume_shape, shape = volume.device, volume.shape[-3:], projections.shape[-3:]
    count, directions = shape[1], 0 if tangents is None else tangents.shape[0]
    curved = views.cone and views.vectors.shape[-2] == 6
    layout = (count, 6 if curved else 4, 3)
    vectors = _for_each_view(views.vectors, layout)
    metric = _for_each_view(views.metric, (count, 3, 3))
    images = (1 + directions,) if operation == "project_derivatives" else ()
    _check_layout("volume", volume, volume_shape, volume.dtype, device)
    _check_layout("projections", projections, (*images, *shape), volume.dtype, device)
    _check_layout("vectors", vectors, layout, torch.float64, device)
    _check_layout("metric", metric, (count, 3, 3), torch.float64, device)
    if tangents is not None:
        _check_layout("tangents", tangents, (directions, *layout), torch.float64, device)
    _check_sizes(volume_shape, shape)
    runner = _RUNNERS.get(device.type)
    if runner is None:
        raise ValueError(
            f"There are no kernels for {device}; move the data to the CPU or a CUDA device."
        )
    if 0 in volume_shape or 0 in shape:
        return
    call = _Call(
        operation,
        kernel,
        scheme,
        {torch.float32: False, torch.float64: True}[volume.dtype],
        views.cone,
        curved,
        volume_shape,
        shape,
        vectors.data_ptr(),
        metric.data_ptr(),
        volume.data_ptr(),
        projections.data_ptr(),
        0 if tangents is None else tangents.data_ptr(),
        directions,
        None if lattice is None else _deformation(lattice, operation, kernel, volume, count),
    )
    runner(call, device)


def _deformation(
    lattice: Lattice, operation: str, kernel: Kernel, volume: Tensor, views: int
) -> _Deformation:
    nodes, spacing, margin, reach, grows, inverse, gradient = lattice
    shape = nodes.shape[1:4]
    axes = zip(volume.shape, shape, spacing, margin, strict=True)
    covers = all(
        before >= 1 and (count - 1 - before) * step >= n for n, count, step, before in axes
    )
    if not covers or max(spacing) > MOST_SPACING:
        raise ValueError(f"The lattice must cover the volume, with gaps of {MOST_SPACING} at most.")
    if math.prod(shape) > 2**22 or math.prod(volume.shape[1:]) > 2**25:
        raise ValueError(
            f"The deformation is too fine, or its volume of {tuple(volume.shape)} voxels too wide. "
            "Use fewer control points, or split the volume into parts."
        )
    given = {"nodes": nodes, "inverse": inverse, "gradient": gradient}
    needed = {"nodes": True, "inverse": kernel != "joseph", "gradient": operation == "gradient"}
    addresses = []
    for name, tensor in given.items():
        if tensor is not None:
            _check_layout(name, tensor, (views, *shape, 4), volume.dtype, volume.device)
        elif needed[name]:
            raise ValueError(f"The lattice lacks its {name}.")
        addresses.append(0 if tensor is None else tensor.data_ptr())
    return _Deformation(shape, spacing, margin, reach, grows, *addresses)


def _for_each_view(tensor: Tensor, shape: tuple[int, ...]) -> Tensor:
    return (tensor if tensor.shape == shape else tensor.expand(shape)).contiguous()


def _run_on_cpu(call: _Call, device: torch.device) -> None:
    _cpu.run(call, instruction_set(), torch.get_num_threads())


def _run_on_cuda(call: _Call, device: torch.device) -> None:
    module = cuda_module()
    _, views, cols = call.projection_shape
    if views * cols >= 2**30:
        raise ValueError(f"{views} views × {cols} columns reach a GPU's limit of 2³⁰. Split them.")
    # Freed on return, while the kernels still run. That is safe: torch's allocator hands the memory
    # only to later work on the same stream.
    scratch: list[Tensor] = []

    def allocate(size: int) -> int:
        scratch.append(torch.empty(size, dtype=torch.uint8, device=device))
        return scratch[-1].data_ptr()

    deterministic = torch.are_deterministic_algorithms_enabled()
    with torch.cuda.device(device):
        stream = torch.cuda.current_stream(device)
        try:
            module.run(call, stream.device_index, stream.cuda_stream, deterministic, allocate)
        except module.Error as error:
            raise _explained(error, module) from error


_RUNNERS = {"cpu": _run_on_cpu, "cuda": _run_on_cuda}


def _explained(error: Exception, module: ModuleType) -> RuntimeError:
    """The error with advice that suits it, going by the words of ``cudaGetErrorString``."""
    if "out of memory" in str(error):
        return torch.OutOfMemoryError(
            f"CUDA error: {error}. Loading the kernels takes a little memory outside torch's "
            "cache: call torch.cuda.empty_cache(), or use fewer views at a time."
        )
    if re.search("driver|kernel image|PTX|device function|CUDA-capable|symbol", str(error)):
        return RuntimeError(
            f"CUDA error: {error}. tomomotion's kernels were built with CUDA {module.toolkit} for "
            f"the architectures {module.architectures}, and may not suit this card or driver. "
            + _REBUILD
        )
    return RuntimeError(
        f"CUDA error: {error}. It may stem from earlier work on the GPU; to find the call, "
        "run again with CUDA_LAUNCH_BLOCKING=1."
    )


def _check_layout(
    name: str, tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> None:
    """The kernels trust their addresses, so a caller's slip must stop here."""
    if (tensor.shape, tensor.dtype, tensor.device) != (shape, dtype, device):
        raise ValueError(
            f"{name} must be {tuple(shape)}, {dtype}, on {device}; "
            f"got {tuple(tensor.shape)}, {tensor.dtype}, on {tensor.device}."
        )
    if not tensor.is_contiguous():
        raise ValueError(f"{name} must be contiguous.")


def _check_sizes(volume_shape: tuple[int, ...], projection_shape: tuple[int, ...]) -> None:
    """Offsets within one plane are 32-bit, and float32 must be able to count along an axis."""
    _, middle, longest = sorted(volume_shape)
    rows, _, cols = projection_shape
    for name, a, b in (("volume", middle, longest), ("detector", rows, cols)):
        if max(a, b) > 2**22 or (a + 24) * (b + 24) >= 2**30:
            raise ValueError(
                f"The {name} has a plane of {a} × {b} samples, but the limits are 2²² a side and "
                "2³⁰ a plane. Split it into parts."
            )
