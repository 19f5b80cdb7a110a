"""How much each parameter varies over the scan, learnt from the views by empirical Bayes."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .motion_model import MotionModel
from .schur import Prior, posterior
from .settings import PriorSettings

_SETTINGS = PriorSettings()


def learn_prior(
    model: MotionModel, state: Tensor, hessian: Tensor, gradient: Tensor, pixel: float, caps: Tensor
) -> Prior:
    """The most likely prior, from each view's ``JᵀJ`` and ``Jᵀr`` at ``state``.

    No standard deviation exceeds ``caps``, in ``model.radian``; zero holds a parameter altogether.
    Learning the jitter apart from the trend keeps a smooth motion in one piece. Views on either
    side of an object's mirror plane look alike, and would otherwise be free to swap places.
    """
    limit = model.radian * model.varies * model.widest_std.minimum(caps)
    b, least = hessian @ state[:-1, :, None] - gradient[:, :, None], _SETTINGS.least_std * pixel
    varying, motion = _likeliest_std(hessian, b, least, limit)
    trend = model.trend @ (model.trend.T @ motion)
    jitter, _ = _likeliest_std(hessian, b - hessian @ trend[..., None], least, varying)
    # The model's error is much the same in every view, so for a constant they all count as one.
    constant = torch.hypot(state[-1], model.radian * model.constant_std) * (caps > 0)
    return Prior(varying, jitter, constant / len(hessian) ** 0.5)


def _likeliest_std(hessian: Tensor, b: Tensor, least: float, std: Tensor) -> tuple[Tensor, Tensor]:
    """The standard deviations up to ``std`` that maximise the evidence, and the posterior means.

    These are MacKay's updates: the squared estimates over the number that the data determine.
    """
    limit = std
    for _ in range(_SETTINGS.updates):
        covariance = posterior(hessian, std)
        determined = (covariance @ hessian).diagonal(dim1=1, dim2=2).sum(0)
        means = (covariance @ b)[:, :, 0]
        variance = means.square().sum(0) / determined.clamp(min=1e-9)
        std = variance.sqrt().clamp(min=least).minimum(limit)
    return std, means


def independent_samples(residual: Tensor, jacobian: Tensor) -> float:
    """A view's effective sample size, from the ``(views, rows, columns)`` Jacobian of a shift.

    Blur and model error correlate neighbouring pixels. So ``Jᵀr`` is summed over tiles, and only
    the tiles count as independent: a cluster-robust variance.
    """
    tile = [min(n, max(residual.shape[2] // _SETTINGS.tiles, 1)) for n in residual.shape[1:]]
    sums = avg_pool2d(residual * jacobian, tile, ceil_mode=True, divisor_override=1)
    variance = sums.square().sum((1, 2)) / jacobian.square().sum((1, 2))
    samples = (residual.square().sum((1, 2)) / variance).nan_to_num(1.0).median()
    return float(samples.clamp(1, residual[0].numel()))
