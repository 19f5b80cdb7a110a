"""Least squares in the motion under a Gaussian prior, by a Schur complement.

The Hessian has one small block for each view. The views couple only through a few columns: the
constant part, the trend and the gauge. Eliminating the blocks leaves a small dense system in those.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .motion_model import MotionModel, orthonormal, project_out


class Prior(NamedTuple):
    """``(size,)`` standard deviations; zero holds a parameter."""

    varying: Tensor
    jitter: Tensor  # of the varying part about its trend, and no larger than that part's
    constant: Tensor


def schur_solver(model: MotionModel, hessian: Tensor, prior: Prior) -> Callable[[Tensor], Tensor]:
    """The map from ``b`` to the state that minimises ``½ θᵀ H θ − bᵀ θ`` plus the prior.

    ``hessian`` is ``(views, size, size)``, each view's block of ``H``.
    """
    std, jitter = prior.varying * model.varies, prior.jitter * model.varies
    constant, gauge, size = prior.constant * model.constant, model.gauge(std > 0), model.size
    # The coefficients of `basis` have a unit prior.
    if model.splines is None:
        local, slow = posterior(hessian, jitter), (std**2 - jitter**2).sqrt()
        smooth = model.trend[:, None, None] * slow.diag()[:, slow > 0, None]
        smooth = project_out(gauge, smooth.flatten(2))
    else:
        smooth = orthonormal(project_out(gauge, model.splines * (std > 0)[:, None]))
        smooth = orthonormal(smooth / std.where(std > 0, 1.0)[:, None]) * std[:, None]
        local, gauge = torch.zeros_like(hessian), gauge[..., :0]
    basis = torch.cat([constant.diag().expand_as(hessian), smooth], 2)

    # The shared unknowns are those coefficients, then the gauge's Lagrange multipliers.
    coupling, count = torch.cat([hessian @ basis, gauge], 2), basis.shape[2]
    response = local @ coupling
    schur = -coupling.flatten(0, 1).T @ response.flatten(0, 1)
    schur[:count, :count] += basis.flatten(0, 1).T @ coupling.flatten(0, 1)[:, :count]
    schur.diagonal()[:count] += 1
    factors = torch.linalg.lu_factor(schur)

    def solve(b: Tensor) -> Tensor:
        right = -b.flatten() @ response.flatten(0, 1)
        right[:count] += b.flatten() @ basis.flatten(0, 1)
        shared = torch.linalg.lu_solve(*factors, right[:, None])[:, 0]
        varying = (local @ b[:, :, None])[:, :, 0] - response @ shared + smooth @ shared[size:count]
        return torch.cat([varying, (constant * shared[:size])[None]])

    return solve


def projector(model: MotionModel, varying: Tensor, constant: Tensor) -> Callable[[Tensor], Tensor]:
    """The map from parameters to the nearest state that uses only those which are flagged."""
    identity = torch.eye(model.size).to(model.radian).expand(len(model.trend), -1, -1)
    wide = 1e2 * varying.to(identity)
    return schur_solver(model, identity, Prior(wide, wide, 1e3 * constant.to(identity)))


def posterior(hessian: Tensor, std: Tensor) -> Tensor:
    """The covariance ``(H + diag(std)⁻²)⁻¹``, also where ``std`` is zero."""
    outer = std[:, None] * std
    return outer * torch.linalg.inv(outer * hessian + torch.eye(len(std)).to(hessian))
