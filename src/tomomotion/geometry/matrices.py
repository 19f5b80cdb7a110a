"""Between projection matrices, which are in ``(x, y, z)`` order, and vector geometries."""

import math
from typing import Any

import torch
from torch import Tensor

from . import inputs


def from_vectors(vectors: Tensor, shape: tuple[int, ...], is_cone: bool) -> Tensor:
    """``(views, 3, 4)`` matrices from ``(views, 4, 3)`` vectors."""
    source, detector, v, u = vectors.flip(2).unbind(1)
    corner = detector - (shape[0] - 1) / 2 * v - (shape[1] - 1) / 2 * u
    origin, third = (source, corner - source) if is_cone else (corner, source)
    left = torch.linalg.inv(torch.stack([u, v, third], 2))
    P = torch.cat([left, -left @ origin[:, :, None]], 2)
    if is_cone:
        return P
    return torch.cat([P[:, :2], P.new_tensor([0, 0, 0, 1]).expand(len(P), 1, 4)], 1)


def to_vectors(
    P: Tensor, shape: tuple[int, ...], is_cone: bool, pixel_size: float | None, target: Tensor
) -> Tensor:
    """``(views, 4, 3)`` vectors. ``target`` is ``(x, y, z)`` here."""
    P = P.double().reshape(-1, 3, 4)
    middle = P.new_tensor([(shape[1] - 1) / 2, (shape[0] - 1) / 2, 1])
    seen = P[:, :, :3] @ target + P[:, :, 3]
    # With the target at depth 1, neither the scale nor the sign of P is left.
    left, seen = P[:, :, :3] / seen[:, 2:, None], seen / seen[:, 2:]
    if is_cone:
        axes = torch.linalg.inv(left)
        first = target - (axes @ seen[:, :, None])[:, :, 0]
        if pixel_size is not None:
            axes = axes * pixel_size / axes[:, :, :2].norm(dim=1).prod(1).sqrt()[:, None, None]
        detector = first + axes @ middle
    else:
        first = torch.linalg.cross(left[:, 0], left[:, 1])
        first = first / first.norm(dim=1, keepdim=True)
        axes = torch.linalg.inv(torch.stack([left[:, 0], left[:, 1], first], 1))
        detector = target + (axes @ (middle - seen)[:, :, None])[:, :, 0]
    return torch.stack([first, detector, axes[:, :, 1], axes[:, :, 0]], 1).flip(2)


def inspect(P: Tensor, shape: tuple[int, ...], target: Any) -> tuple[bool, Tensor]:
    """Whether the matrices are of a cone beam, and an ``(x, y, z)`` point that its sources face."""
    if target is not None:
        target = inputs.to_stack(target, "target", (3,)).detach().to(P).flip(-1)
        if target.ndim != 1:
            raise ValueError(f"target must be one point (z, y, x), not {tuple(target.shape)}.")
    left = P[:, :, :3]
    lengths = left.norm(dim=2)
    # This ratio is the cone's opening angle, whatever the units.
    affine = lengths[:, 2] * max(shape) <= 1e-10 * lengths[:, :2].amax(1)
    spanned = torch.linalg.cross(left[:, 0], left[:, 1]).norm(dim=1)
    singular = torch.where(
        affine,
        (spanned <= 1e-12 * lengths[:, :2].prod(1)) | (P[:, 2, 3] == 0),
        left.det().abs() <= 1e-12 * lengths.prod(1),
    )
    inputs.refuse(singular, "The projection matrix of view {} is singular, so it is no camera.")
    inputs.refuse(
        affine != affine[0],
        "P mixes cone and parallel beams: view {} differs from view 0. Use one geometry for each.",
    )
    if _is_set(affine[0]):
        return False, P.new_zeros(3) if target is None else target
    if target is None:
        target = _scene_center(P, shape)
    inputs.refuse(
        (left[:, 2] @ target + P[:, 2, 3]).abs() <= 1e-12 * P[:, 2, 3].abs(),
        "The matrix of view {} does not tell which way the source faces. "
        "Give a point inside the object as target=(z, y, x).",
    )
    return True, target


def _is_set(flag: Tensor) -> bool:
    """The flag's value, or False where there is none to branch on."""
    if torch.compiler.is_compiling():
        return False
    try:
        return bool(flag)
    except RuntimeError:  # under vmap
        return False


def mean_pixel_size(value: Any) -> float:
    """The geometric mean of the sides: their ratio is already in the matrices."""
    if isinstance(value, (int, float)) and 0 < value < math.inf:
        return float(value)
    if isinstance(value, (list, tuple)) and len(value) == 2:
        return math.sqrt(mean_pixel_size(value[0]) * mean_pixel_size(value[1]))
    sides = inputs.to_numbers(value, "pixel_size").detach().double()
    if sides.shape not in [(), (2,)] or not (sides.isfinite() & (sides > 0)).all():
        raise ValueError(f"pixel_size must be one positive number or two, not {value!r}.")
    return float(sides.expand(2).prod().sqrt())


def _scene_center(P: Tensor, shape: tuple[int, ...]) -> Tensor:
    middle = P.new_tensor([(shape[1] - 1) / 2, (shape[0] - 1) / 2, 1])
    sees_origin = ((P[:, :2, 3] / P[:, 2:, 3] - middle[:2]).abs() <= max(shape)).all()
    axes = torch.linalg.inv(P[:, :, :3])
    sources = -axes @ P[:, :, 3:]
    rays = torch.nn.functional.normalize(axes @ middle, dim=1, eps=0.0)
    across = torch.eye(3).to(P) - rays[:, :, None] * rays[:, None]
    # Along a direction that all the rays nearly share, the origin is the better guess.
    meeting = torch.linalg.pinv(across.sum(0), rtol=1e-3) @ (across @ sources).sum(0)
    return meeting[:, 0].where(~sees_origin, 0)
