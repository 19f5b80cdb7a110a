"""What makes a slice and a row, as the 3D kernels see them, behave as a 2D scan."""

import torch
from torch import Tensor


def confine(vectors: Tensor, cone: bool, model: str) -> Tensor:
    """``(..., 4, 3)`` views in voxel units, without derivatives that lead out of the slice.

    The rays lie on the ridge of the interpolation across the slice, where the slope to one side is
    steep and means nothing.
    """
    return _narrow_row(vectors.where(_in_plane(vectors), vectors.detach()), cone, model)


def confine_tangents(tangents: Tensor, cone: bool, model: str) -> Tensor:
    """What ``confine`` does to changes of the vectors."""
    return _narrow_row(tangents * _in_plane(tangents), cone, model)


def _in_plane(like: Tensor) -> Tensor:
    """The z of the row step, a cylinder's angle, and the y and x of the other vectors."""
    index = torch.arange(like.shape[-2], device=like.device)
    return ((index == 2) | (index == 5))[:, None] == (index[:3] == 0)


def _narrow_row(vectors: Tensor, cone: bool, model: str) -> Tensor:
    """At its full height, a fan's row would average over air beside the slice's far side."""
    if not (cone and model in ("distance", "footprint")):
        return vectors
    source, detector, v, u = vectors.unbind(-2)
    return torch.stack([source, detector, v / 4, u], -2)
