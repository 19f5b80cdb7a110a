"""The paper's G-matrix gradients in plain torch, from nothing but calls of a projector.

This is the readable twin of the fused kernels. As there, positions are in voxels from the middle of
the volume. ``project(views, volume, det_shape)`` and ``backproject(views, projections, shape)``
take their sizes from their arguments, since central differences of zero-padded data reach one
sample beyond the array.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..backend import Views

Projector = Callable[[Views, Tensor, Sequence[int]], Tensor]
_SLAB = 2**20  # voxels at a time, which bounds the float64 temporaries


def forward_terms(
    project: Projector, views: Views, tangents: Tensor, volume: Tensor, value: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """G_f: the derivative of ``value = A volume`` along ``tangents[k]`` is ``Σ rate[k] · image``.

    Yields each ``rate``, ``(directions, views)``, with its ``image``, ``(rows, views, columns)``.
    """
    det_shape = value.shape[::2]
    # A change of the twelve numbers is an affine motion r → r + E (r, 1) of the scanner...
    motions = (
        _frame(tangents, views.cone) @ _homogeneous(_frame(views.vectors, views.cone)).inverse()
    )
    # ...under which a ray meets ∇μ · E (r, 1) more matter...
    padded = F.pad(volume, (1,) * 6)
    position: list[Tensor | float] = [*_positions(padded.shape, volume), 1.0]
    for i in range(3):
        slope = _central_difference(padded, i)
        for j in range(4):
            yield motions[..., i, j], project(views, slope * position[j], det_shape)
    # ...and is stretched.
    rows, cols = _positions(det_shape, views.vectors)
    rays = _rays(views.vectors[:, None], views.cone, rows[..., None, None], cols[:, None])
    rays = rays.to(value)
    along = torch.einsum("vij,rvcj->rvci", views.metric.to(value), rays)
    along = along * (value / (along * rays).sum(-1))[..., None]
    for i, j in itertools.product(range(3), repeat=2):
        yield motions[..., i, j], along[..., i] * rays[..., j]


def back_linearisations(
    backproject: Projector, views: Views, projections: Tensor, shape: Sequence[int], astra: bool
) -> Iterator[tuple[int, slice, Callable[[Tensor], Tensor]]]:
    """G_b: yields a view, some slices of the volume, and a function of that view's vectors that
    changes as those slices of its backprojection do.

    A voxel receives ``weight · l(row, column)``, so it changes by the backprojections of
    ``∂l/∂row``, ``∂l/∂column`` and ``l``, times the changes of its row, column and log weight.
    """
    z, y, x = _positions(shape, views.vectors)
    depth = max(_SLAB // (shape[1] * shape[2]), 1)
    for view in range(projections.shape[1]):
        one = Views(views.vectors[view, None], views.metric[view, None], views.cone)
        image = F.pad(projections[:, view, None], (1, 1, 0, 0, 1, 1))
        images = _central_difference(image, 0), _central_difference(image, 2), image
        volumes = [backproject(one, each, shape) for each in images]
        for start in range(0, shape[0], depth):
            slab = slice(start, start + depth)
            points = torch.stack(torch.broadcast_tensors(z[slab], y, x), dim=-1)
            factors = torch.stack([each[slab] for each in volumes]).double()

            def linearised(
                vectors: Tensor,
                one: Views = one,
                points: Tensor = points,
                factors: Tensor = factors,
            ) -> Tensor:
                shadows = _shadows(vectors, one.metric[0], one.cone, points, astra)
                return (factors * shadows).sum(0)

            yield view, slab, linearised


def cosines(views: Views, det_shape: Sequence[int]) -> Tensor:
    """Between each ray and the detector's normal: ASTRA's weight over the adjoint's."""
    rows, cols = _positions(det_shape, views.vectors)
    edges = views.metric.diagonal(dim1=1, dim2=2).sqrt()
    vectors = (views.vectors * edges[:, None])[:, None]
    rays = _rays(vectors, views.cone, rows[..., None, None], cols[:, None])
    normal = torch.linalg.cross(vectors[..., 2, :], vectors[..., 3, :])
    return (F.normalize(rays, dim=-1, eps=0) * F.normalize(normal, dim=-1, eps=0)).sum(-1).abs()


def _shadows(vectors: Tensor, metric: Tensor, cone: bool, points: Tensor, astra: bool) -> Tensor:
    """The row, the column and the log weight of each point, up to constants."""
    frame = _frame(vectors, cone)
    depth, row, col = ((points - frame[:, 3]) @ frame[:, :3].inverse().T).unbind(-1)
    depth = depth.clamp(min=1e-9) if cone else torch.ones_like(depth)
    row, col = row / depth, col / depth
    if astra:
        weight = (vectors[2:] @ metric @ vectors[2:].T).det().rsqrt()
    else:
        rays = _rays(vectors, cone, row[..., None], col[..., None])
        weight = ((rays @ metric) * rays).sum(-1).sqrt() / frame[:, :3].det().abs()
    return torch.stack([row, col, (weight / depth**2).log()])


def _frame(vectors: Tensor, cone: bool) -> Tensor:
    """``(..., 3, 4)``: the central ray, the pixel steps, and the source or detector centre."""
    first, centre, down, across = vectors.unbind(-2)
    ray, apex = (centre - first, first) if cone else (first, centre)
    return torch.stack([ray, down, across, apex], dim=-1)


def _homogeneous(frame: Tensor) -> Tensor:
    last = torch.eye(4, dtype=frame.dtype, device=frame.device)[3]
    return torch.cat([frame, last.expand(len(frame), 1, 4)], dim=1)


def _rays(vectors: Tensor, cone: bool, row: Tensor, col: Tensor) -> Tensor:
    """The direction of the ray to each pixel, counted from the detector's centre."""
    ray, down, across, _ = _frame(vectors, cone).unbind(-1)
    return ray + cone * (row * down + col * across)


def _positions(shape: Sequence[int], like: Tensor) -> list[Tensor]:
    """For each axis, the samples' distances from its middle, ready to broadcast."""
    axes = [torch.arange(n, dtype=like.dtype, device=like.device) - (n - 1) / 2 for n in shape]
    return [axis.view(-1, *[1] * (len(shape) - 1 - i)) for i, axis in enumerate(axes)]


def _central_difference(padded: Tensor, dim: int) -> Tensor:
    return (padded.roll(-1, dim) - padded.roll(1, dim)) / 2
