"""``backend="astra"``: the bridge around ASTRA's own GPU projectors."""

from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..geometry import Geometry, Volume
from .bridge import BridgedKernels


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
    return BridgedKernels(astra_projectors, astra_weight=True)


def astra_projectors(volume: Volume, geometry: Geometry) -> tuple[Any, Any]:
    """The ``build`` of this bridge."""
    return partial(_run, "FP", volume, geometry), partial(_run, "BP", volume, geometry)


_build = astra_projectors  # its name in pickles of 0.1.0


def _run(way: str, volume: Volume, geometry: Geometry, data: Tensor) -> Tensor:
    import astra
    import astra.experimental

    rows, cols = geometry.det_shape
    data = data.float().contiguous()
    out = data.new_zeros((rows, geometry.num_angles, cols) if way == "FP" else volume.shape)
    voxels, pixels = (data, out) if way == "FP" else (out, data)
    vg, pg = volume.to_astra(), geometry.to_astra()
    with torch.cuda.device_of(data), ExitStack() as cleanup:
        if data.is_cuda:
            torch.cuda.synchronize(data.device)  # ASTRA works on streams of its own
            astra.set_gpu_index(data.device.index)  # these calls ignore a projector's GPUindex
        ids = [astra.create_projector("cuda3d", pg, vg)]
        cleanup.callback(astra.projector3d.delete, ids[0])
        for kind, layout, tensor in (("-vol", vg, voxels), ("-sino", pg, pixels)):
            ids.append(astra.data3d.link(kind, layout, _link(tensor)))
            cleanup.callback(astra.data3d.delete, ids[-1])
        try:
            # Unlike direct_FPBP3D, which would leave zeros, these two raise when they fail.
            getattr(astra.experimental, f"accumulate_{way}")(*ids)
        except astra.log.AstraError as error:
            raise RuntimeError(
                f"ASTRA's projector failed: {error} If its GPU is out of memory, use fewer views "
                "at a time, or free what torch has cached with torch.cuda.empty_cache()."
            ) from error
    return out


def _link(tensor: Tensor) -> Any:
    import astra

    if not tensor.is_cuda:
        return tensor.numpy()
    slices, rows, cols = tensor.shape
    return astra.data3d.GPULink(tensor.data_ptr(), cols, rows, slices, cols * tensor.element_size())
