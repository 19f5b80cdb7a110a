"""``backend="astra"``: the bridge around ASTRA's own GPU projectors."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..geometry import Geometry, Volume
from .bridge import BridgedKernels

_SET = 1  # ASTRA's mode that overwrites the output


def astra_kernels() -> BridgedKernels:
    """Without a GPU, ASTRA's 3D projectors would kill the process, so this refuses first."""
    try:
        import astra
    except ImportError as error:
        raise ValueError(
            "backend='astra' needs astra-toolbox. Install it, or leave out backend."
        ) from error
    if not astra.use_cuda():
        raise ValueError(
            "backend='astra' needs a CUDA GPU that ASTRA can use, but astra.use_cuda() is False. "
            "Leave out backend to run on tomomotion's own kernels."
        )
    return BridgedKernels(_build, astra_weight=True)


def _build(volume: Volume, geometry: Geometry) -> tuple[Any, Any]:
    return partial(_run, "FP", volume, geometry), partial(_run, "BP", volume, geometry)


def _run(way: str, volume: Volume, geometry: Geometry, data: Tensor) -> Tensor:
    import astra
    import astra.experimental

    rows, cols = geometry.det_shape
    data = data.float().contiguous()
    out = data.new_zeros((rows, geometry.num_angles, cols) if way == "FP" else volume.shape)
    options = {}
    if data.is_cuda:
        torch.cuda.synchronize(data.device)  # ASTRA works on streams of its own
        options["GPUindex"] = data.device.index
    projector = astra.create_projector("cuda3d", geometry.to_astra(), volume.to_astra(), options)
    try:
        voxels, pixels = (data, out) if way == "FP" else (out, data)
        with torch.cuda.device_of(data):
            astra.experimental.direct_FPBP3D(projector, _link(voxels), _link(pixels), _SET, way)
    finally:
        astra.projector3d.delete(projector)
    return out


def _link(tensor: Tensor) -> Any:
    import astra

    if not tensor.is_cuda:
        return tensor.numpy()
    slices, rows, cols = tensor.shape
    return astra.data3d.GPULink(tensor.data_ptr(), cols, rows, slices, cols * tensor.element_size())
