"""Filtered backprojection."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from .. import arrays
from .._typing import Array, ToPose
from ..geometry import Volume
from ..geometry.orbit import at_rest
from ..operators import Operator, check_operator, checks, sharding
from .filters import ScanFilter

_FILTER_PIXELS = 1 << 18  # filtered at a time, so that the spectra stay in the cache
_BACKPROJECT_VIEWS = 16  # at least this many share one pass over the volume


def fdk(
    A: Operator,
    y: Array,
    pose: ToPose | None = None,
    *,
    window: str = "ram-lak",
    cutoff: float = 1.0,
    pad: float = 0.0,
) -> Any:
    """Reconstruct by FDK, or by filtered backprojection if the beam is parallel.

    The rotation axis, the spacing of the views, and the weights of a short scan or an offset
    detector all follow from the geometry as the moving object sees it. The result is
    differentiable in the data, the pose and the geometry, and is the same for every model.

    Args:
        A: The operator. Its volume may be any region at any resolution.
        y: ``(..., rows, views, columns)`` line integrals. A memory map is read a part at a time.
        pose: The object's pose: one for all views, or one for each.
        window: ``"ram-lak"``, ``"shepp-logan"``, ``"cosine"``, ``"hamming"`` or ``"hann"``, from
            the sharpest to the least noisy.
        cutoff: Where the window ends, as a fraction of the detector's Nyquist frequency.
        pad: For an object wider than the detector: the fraction of the detector's width over which
            the data fade out on each side. 0.5, or True, suits most such scans.

    Returns:
        ``(..., z, y, x)`` attenuation per unit of length, as the input's kind of array.

    Example:
        >>> angles = np.linspace(0, np.pi, 60, endpoint=False)
        >>> pg = astra.create_proj_geom("parallel", 1.0, 48, angles)
        >>> A = tm.operator(astra.create_vol_geom(32, 32), pg)
        >>> x = tm.fdk(A, A(np.ones((32, 32))), window="hann")
        >>> print(f"{x[8:24, 8:24].mean():.2f}")
        1.00
    """
    check_operator(A)
    data = arrays.unwrap(y)
    if A.is_2d or not arrays.is_on_disk(data):
        data = arrays.as_tensor(data, "y")
    checks.shape(data.shape, A.range_shape, "projections", "y", batch=True)
    data = data.unsqueeze(-3) if A.is_2d else data

    with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(arrays.unwrap(y), Tensor)):
        volume, geometry = at_rest(A.volume, A.geometry, pose)
        ramp = ScanFilter(volume, geometry, window, cutoff, pad)
        step = max(_BACKPROJECT_VIEWS, arrays.view_chunks(data.shape)[0].stop)
        local, own, add_up = A.share(data, geometry.vectors)
        parts = (
            _backproject(local, volume, ramp, data, views)
            for views in _slices(own.start, own.stop, step)
        )
        with sharding.together(None if local is A else A.kernels, geometry.vectors):
            total = functools.reduce(Tensor.add_, parts)
        total = add_up(total)
    return A.like_volume(total.movedim(-3, 0) if A.is_2d else total, y)


def _filter_views(ramp: ScanFilter, data: Any, views: slice) -> Tensor:
    """Read, check and filter the views from ``views.start`` to ``views.stop``."""
    y = arrays.read_views(data, views, "y")
    if not y.detach().sum().isfinite():
        bad = ~y.isfinite().movedim(-2, 0).flatten(1).all(1)
        raise ValueError(
            f"y holds NaN or infinity in view {views.start + int(bad.int().argmax())}. "
            "Clip the counts above zero before taking the logarithm, and fill in dead pixels."
        )
    step = math.ceil(_FILTER_PIXELS * y.shape[-2] / max(1, y.numel())) if y.is_cpu else y.shape[-2]
    parts = zip(y.split(step, -2), _slices(views.start, views.stop, step), strict=True)
    return torch.cat([ramp(part, where) for part, where in parts], -2)


def _backproject(A: Operator, volume: Volume, ramp: ScanFilter, data: Any, views: slice) -> Tensor:
    B = A.replace(volume=volume[views], geometry=ramp.geometry[views], model="astra")
    return B.T(_filter_views(ramp, data, views))


def _slices(start: int, stop: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]
