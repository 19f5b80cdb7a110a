"""Tests for faults that a good match does not rule out."""

import warnings

import torch
from torch import Tensor

from ...geometry import rotations
from ..result import Status, status_code
from .detail import Detail
from .estimates import Estimates, chunks
from .levenberg_marquardt import Objective, minimise
from .multistart import Search
from .settings import CONVERGENCE, LevenbergMarquardtSettings

_BRIEFLY = LevenbergMarquardtSettings(iterations=5)


def is_biased(search: Search, state: Tensor, groups: Tensor) -> Tensor:
    """Whether the fine detail fits clearly better in a pose well over a voxel away.

    That is the mark of scatter, an instrument or an artefact having pulled on a simpler loss.
    """
    objective, problem = Objective(search.check_level, Detail(), search.rigid), search.problem
    moved, after, _ = minimise(objective, state, groups, _BRIEFLY)
    apart = search.rigid.distance(moved, state, torch.eye(3).to(state)) * problem.radius
    is_better = after < CONVERGENCE.clearly_better * objective(state, groups).loss
    return is_better & (apart > CONVERGENCE.bias * problem.resolution)


def refuse_mirrored(search: Search, found: Estimates) -> Estimates:
    """Mark the single views that the mirrored object explains clearly better.

    A wrong pose can imitate a mirrored image: the object seen from behind differs from it only in
    perspective, and a nearly symmetric one hardly at all. The worst match is tried first, and all
    others only if it fails. A majority speaks for all.
    """
    rays = search.problem.rays[found.groups[:, :1]]
    is_from_behind = (rays @ found.state[:, :, :3] @ rays.mT < 0).flatten()
    is_doubtful = found.converged & (is_from_behind | (found.agreement < CONVERGENCE.beyond_doubt))
    if found.groups.shape[1] > 1 or not is_doubtful.any():
        return found
    views = _mirrored(search, found, found.agreement.where(is_doubtful, torch.inf).argmin()[None])
    if len(views) == 0:
        return found
    others = found.converged.index_fill(0, views, False).nonzero()[:, 0]
    views = torch.cat([views, *(_mirrored(search, found, chunk) for chunk in chunks(others))])
    warnings.warn(f"View {int(views[0])}: {Status.MIRRORED.advice}", stacklevel=3)
    views = views if 2 * len(views) <= found.converged.sum() else found.groups[:, 0]
    return found._replace(status=found.status.index_fill(0, views, status_code(Status.MIRRORED)))


def _mirrored(search: Search, found: Estimates, views: Tensor) -> Tensor:
    """Those of ``views`` that a state with a reflection fits clearly better."""
    groups, initial, state = found.groups[views], found.initial[views], found.state[views]
    rays, sides = search.problem.rays[views], search.problem.vectors[views, 2:]
    flips = (_reflected(initial, rotations.cross(rays, side)) for side in sides.unbind(1))
    count = min(search.settings.starts, CONVERGENCE.mirror_starts)
    starts = [search.starts(flip, groups, 0, count) for flip in flips]
    rivals = search.narrow(torch.cat([_reflected(state, rays)[:, None], *starts], 1), state, groups)
    own = minimise(search.objective(-1), state, groups, _BRIEFLY)
    return views[rivals.loss.amin(1) < CONVERGENCE.mirror_ratio * own.loss - 1e-9]


def _reflected(state: Tensor, normal: Tensor) -> Tensor:
    """The states with the object reflected in a plane through its centre of mass."""
    normal, matrix = (normal / normal.norm(dim=1, keepdim=True))[:, None], state[:, :, :3]
    return torch.cat([matrix - 2 * normal.mT @ normal @ matrix, state[:, :, 3:]], 2)
