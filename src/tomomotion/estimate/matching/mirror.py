"""Whether the images are mirrored, which no test of one pose can tell.

A mirrored image is that of the mirrored object, and a wrong pose can imitate it: the object seen
from behind differs only in perspective, and a nearly symmetric one hardly at all. So a match is
compared with the best one of the mirrored object, whose states hold a reflection.
"""

import torch
from torch import Tensor

from ...geometry import rotations
from .scene import Scene
from .search import Search
from .solver import minimise

_STARTS = 12  # for each of the detector's two axes
_CLEARLY = 0.5  # of the match's loss; a symmetric object ties, give or take its voxels


def is_mirrored(search: Search, state: Tensor, initial: Tensor, groups: Tensor) -> Tensor:
    """Whether the mirrored object fits each single view clearly better than ``state`` does."""
    scene = search.scene
    rays, sides = scene.rays[groups[:, 0]], scene.vectors[groups[:, 0], 2:].unbind(1)
    flips = (_reflected(initial, rotations.cross(rays, side)) for side in sides)
    starts = [search.spread(flip, groups, 0, min(search.starts, _STARTS)) for flip in flips]
    rivals = search.descend(
        torch.cat([_reflected(state, rays)[:, None], *starts], 1), state, groups
    )
    own = minimise(search.levels[search.last], search.measure, state, groups, iterations=5)
    return rivals.loss.amin(1) < _CLEARLY * own.loss - 1e-9


def is_from_behind(scene: Scene, state: Tensor, groups: Tensor) -> Tensor:
    """Whether the rays cross the object the other way than they do at rest."""
    rays = scene.rays[groups[:, :1]]
    return (rays @ state[:, :, :3] @ rays.mT < 0).flatten()


def _reflected(state: Tensor, normal: Tensor) -> Tensor:
    """The states with the object reflected in a plane through its centre of mass."""
    normal = (normal / normal.norm(dim=1, keepdim=True))[:, None]
    turn = state[:, :, :3]
    return torch.cat([turn - 2 * normal.mT @ normal @ turn, state[:, :, 3:]], 2)
