"""How much each parameter varies over the scan, learnt from the views themselves."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .freedom import Freedom, posterior
from .scales import Scale

_LEAST = 0.02  # the floor of a spread, in pixels of the scale, from which it can grow again
_TILES = 8  # along the detector's width
_IN_PLANE = (1.0, 0.0, 1.0, 0.0, 0.0, 1.0)  # the parameters that a single slice shows
_WIDEST = (1.0, 1.0, 0.1, 0.2, 0.2, 0.2)  # of a spread, in radians or their like
_CONSTANT = (10.0, 0.0, 0.0, 0.1, 0.01, 0.0)  # the least reach of a constant part, likewise


def learn_prior(
    freedom: Freedom,
    scale: Scale,
    caps: Tensor,
    state: Tensor,
    curvature: Tensor,
    gradient: Tensor,
) -> tuple[Tensor, Tensor]:
    """The arguments ``spread`` and ``reach`` of ``Freedom.solver``.

    The spreads are the most likely ones, by MacKay's updates: the squared estimates over the number
    of them that the data determine. None exceeds ``caps``, in radians or their like.
    """
    unit = freedom.gantry.radian * state.new_tensor(_IN_PLANE if scale.is_flat else 1.0)
    limit = unit * freedom.varies * state.new_tensor(_WIDEST).minimum(caps)
    evidence = curvature @ state[:-1, :, None] - gradient[:, :, None]
    spread = limit
    for _ in range(20):
        covariance = posterior(curvature, spread)
        determined = (covariance @ curvature).diagonal(dim1=1, dim2=2).sum(0)
        variance = (covariance @ evidence)[:, :, 0].square().sum(0) / determined.clamp(min=1e-9)
        spread = variance.sqrt().clamp(min=_LEAST * scale.pitch[1]).minimum(limit)

    # The model's error is much the same in every view, so for a constant they all count as one.
    reach = torch.hypot(state[-1], unit * state.new_tensor(_CONSTANT)) * (unit > 0)
    return spread, reach / len(curvature) ** 0.5


def independent_samples(residual: Tensor, slope: Tensor) -> float:
    """How many independent values a view's residual is worth; both are ``(views, rows, columns)``.

    Blur and model error tie neighbouring pixels together. So the pull of the residual on a shift,
    whose image is ``slope``, is summed over tiles, and only the tiles count as independent.
    """
    tile = [min(n, max(residual.shape[2] // _TILES, 1)) for n in residual.shape[1:]]
    pulls = avg_pool2d(residual * slope, tile, ceil_mode=True, divisor_override=1)
    variance = pulls.square().sum((1, 2)) / slope.square().sum((1, 2))
    samples = (residual.square().sum((1, 2)) / variance).nan_to_num(1.0).median()
    return float(samples.clamp(1, residual[0].numel()))
