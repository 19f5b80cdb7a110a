"""How much each parameter varies over the scan, learnt from the views themselves."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .freedom import Freedom, Prior, posterior
from .gantry import IN_PLANE
from .scales import Scale

_LEAST = 0.02  # the floor of a spread, in pixels of the scale, from which it can grow again
_TILES = 8  # along the detector's width
_WIDEST = (1.0, 1.0, 0.1, 0.2, 0.2, 0.2)  # of a spread, in radians or their like
_CONSTANT = (10.0, 0.0, 0.0, 0.1, 0.01, 0.0)  # the least reach of a constant part, likewise


def learn_prior(
    freedom: Freedom,
    scale: Scale,
    caps: Tensor,
    state: Tensor,
    curvature: Tensor,
    gradient: Tensor,
) -> Prior:
    """The most likely prior, of which no spread exceeds ``caps``, in radians or their like.

    Learning the jitter apart from the trend keeps a smooth motion in one piece. Views on either
    side of an object's mirror plane look alike, and would otherwise be free to swap places.
    """
    unit = freedom.gantry.radian * state.new_tensor(IN_PLANE if scale.is_flat else 1.0)
    limit = unit * freedom.varies * state.new_tensor(_WIDEST).minimum(caps)
    least = _LEAST * scale.pitch[1]
    evidence = curvature @ state[:-1, :, None] - gradient[:, :, None]
    spread, motion = _likeliest_spread(curvature, evidence, least, limit)
    trend = freedom.trend @ (freedom.trend.T @ motion)
    jitter, _ = _likeliest_spread(curvature, evidence - curvature @ trend[..., None], least, spread)

    # The model's error is much the same in every view, so for a constant they all count as one.
    reach = torch.hypot(state[-1], unit * state.new_tensor(_CONSTANT)) * (unit > 0)
    return Prior(spread, jitter, reach / len(curvature) ** 0.5)


def _likeliest_spread(
    curvature: Tensor, evidence: Tensor, least: float, limit: Tensor
) -> tuple[Tensor, Tensor]:
    """The ``(6,)`` spreads, and the ``(views, 6)`` estimates that go with them.

    These are MacKay's updates: the squared estimates over the number that the data determine.
    """
    spread = limit
    for _ in range(20):
        covariance = posterior(curvature, spread)
        determined = (covariance @ curvature).diagonal(dim1=1, dim2=2).sum(0)
        estimates = (covariance @ evidence)[:, :, 0]
        variance = estimates.square().sum(0) / determined.clamp(min=1e-9)
        spread = variance.sqrt().clamp(min=least).minimum(limit)
    return spread, estimates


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
