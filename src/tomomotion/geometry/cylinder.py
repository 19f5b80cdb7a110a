"""Cylindrical detectors, with ASTRA's meaning of ``cyl_cone_vec``.

The cylinder's axis is along ``det_v``, and it bends towards the source. The pixel ``r`` rows and
``c`` columns from the centre lies at ``det_pos + r det_v + S det_u + C sag``, where ``S`` and ``C``
are ``arc(c, angle)``, ``angle`` is that of one column, and ``sag`` points at the axis.
"""

import math

import torch
from torch import Tensor

from . import inputs
from .rotations import cross


def curve(vectors: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """The ``(views, 3)`` sag and the ``(views,)`` angle of a column, from true lengths."""
    source, detector, v, u = vectors.unbind(-2)
    normal = cross(u, v) / v.norm(dim=-1, keepdim=True)
    return normal * _dot(normal, source - detector).sign(), u.norm(dim=-1) / radius


def curve_tangents(vectors: Tensor, radius: Tensor, tangents: Tensor) -> tuple[Tensor, Tensor]:
    """The changes of ``curve`` along ``(..., views, 4, 3)`` changes of the vectors."""
    sag, angle = curve(vectors, radius)
    (v, u), (dv, du) = vectors[..., 2:, :].unbind(-2), tangents[..., 2:, :].unbind(-2)
    scale = _dot(sag, sag) / _dot(sag, cross(u, v))
    d_sag = scale * (cross(du, v) + cross(u, dv)) - sag * _dot(v, dv) / _dot(v, v)
    return d_sag, angle * (_dot(u, du) / _dot(u, u))[..., 0]


def arc(columns: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    """How many ``det_u`` and how many ``sag`` from the centre these columns lie."""
    return (angle * columns).sin() / angle, 2 * (angle * columns / 2).sin().square() / angle


def from_plane(pixels: Tensor, vectors: Tensor, radius: Tensor) -> Tensor:
    """Where the rays through ``(views, n, 2)`` pixels of the tangent plane meet the cylinder.

    With ``s = 2 tan(angle c / 2) / angle``, ``arc`` is rational in ``s``, which solves a quadratic.
    """
    y, x = pixels.unbind(-1)
    along, down, across, angle = _in_frame(vectors, radius)
    discriminant = 1 - 2 * x * angle * ((angle / 2 + along) * x - across)
    hits = discriminant > 0
    columns = 2 * (angle * x / (1 + discriminant.where(hits, 1).sqrt())).atan() / angle
    C = arc(columns, angle)[1]
    rows = y * (1 + along * C) - down * C
    return torch.stack([rows, columns], -1).where(hits[..., None], torch.inf)


def check(vectors: Tensor, radius: Tensor, columns: int) -> None:
    """Refuse a cylinder whose columns the source does not see one beside the other."""
    inputs.refuse(
        ~(radius.isfinite() & (radius > 0)),
        "det_radius must be positive and finite, but is not in view {}. "
        "For a flat detector leave it out, or use 'cone_vec'.",
    )
    along, _, across, angle = _in_frame(vectors, radius)
    edges = vectors.new_tensor([-columns / 2, columns / 2])
    S, C = arc(edges, angle)
    depth = 1 + along * C
    facing = (angle * edges).cos() + (across - along * (S + across * C) / depth) * angle * S
    # At a hundredth, a ray is within a degree of the tangent plane, or of grazing the cylinder.
    inputs.refuse(
        ((angle * edges > math.pi / 2 + 1e-9) | (depth < 0.01) | (facing < 0.01)).any(1),
        "In view {} the detector curves too far: it must span at most 180° of its cylinder, and "
        "face the source up to its edges. Check that det_radius has the unit of det_u.",
    )


def _in_frame(vectors: Tensor, radius: Tensor) -> tuple[Tensor, ...]:
    """The sag in multiples of the central ray, ``det_v`` and ``det_u``; and the angle."""
    source, detector, v, u = vectors.unbind(1)
    sag, angle = curve(vectors, radius)
    axes = torch.linalg.inv_ex(torch.stack([detector - source, v, u], 1)).inverse
    return *(sag[:, None] @ axes).unbind(-1), angle[:, None]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
