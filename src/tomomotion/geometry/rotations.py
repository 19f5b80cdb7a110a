"""Rotations in ``(z, y, x)`` order, and the spline that joins poses.

That order is a mirror image of physical space, so each textbook formula has its sign flipped.
"""

from typing import Any

import numpy as np
import roma
import torch
from torch import Tensor

from .._torch import constant_result


def cross(a: Tensor, b: Tensor) -> Tensor:
    """The physical, right-handed ``a × b``."""
    return torch.linalg.cross(*torch.broadcast_tensors(b, a))


def cross_matrix(vector: Tensor) -> Tensor:
    """The ``(..., 3, 3)`` matrix that takes ``b`` to ``cross(vector, b)``."""
    axes = torch.eye(3, dtype=vector.dtype, device=vector.device)
    return cross(axes, vector[..., None, :])


def to_matrix(rotation: Tensor) -> Tensor:
    """Rodrigues' formula.

    Most poses start at zero rotation, where roma's version switches to a first-order branch with a
    vanishing Hessian. This one has no branch, and a third of the operations.
    """
    # The offset is lost in rounding wherever it would matter, and keeps the root differentiable.
    half = (rotation.square().sum(-1)[..., None, None] + 1e-16).sqrt() / 2
    k = cross_matrix(rotation) * (half.sin() / half)
    return torch.eye(3, dtype=k.dtype, device=k.device) + half.cos() * k + k @ k / 2


def to_vector(matrix: Tensor) -> Tensor:
    """The rotation vector of at most π radians."""
    return -roma.rotmat_to_rotvec(matrix)


def euler_to_matrix(angles: Tensor) -> Tensor:
    """``Rz Ry Rx`` for angles ``(..., 3)`` about z, y and x."""
    about_z, about_y, about_x = to_matrix(torch.diag_embed(angles)).unbind(-3)
    return about_z @ about_y @ about_x


def turn_rates(rotation: Tensor) -> Tensor:
    """``(..., 3, 3)``: column k is the angular velocity, in the world, of ``rotation[k]``."""
    angle = (rotation.square().sum(-1)[..., None, None] + 1e-16).sqrt()
    k = cross_matrix(rotation)
    first = 2 * ((angle / 2).sin() / angle).square()
    second = (angle - angle.sin()) / angle**3
    return torch.eye(3, dtype=k.dtype, device=k.device) + first * k + second * k @ k


@constant_result
def even_spline_basis(knots: int, views: int, periodic: bool = False) -> Tensor:
    """``spline_basis`` for views at equal intervals."""
    return spline_basis(knots, np.linspace(0, 1, views, endpoint=not periodic), periodic=periodic)


def spline_basis(knots: int, times: Any, *, periodic: bool = False) -> Tensor:
    """``(len(times), knots)`` weights of the cubic spline through knots spread evenly over [0, 1].

    A periodic spline returns to its first knot at 1, so its last knot lies one interval earlier.
    """
    from scipy.interpolate import CubicSpline  # a slow import that few programs need

    times = np.asarray(times, dtype=np.float64)
    if knots == 1:
        return torch.ones(len(times), 1, dtype=torch.float64)
    values = np.eye(knots)[[*range(knots), 0]] if periodic else np.eye(knots)
    ends = "periodic" if periodic else "not-a-knot"
    spline = CubicSpline(np.linspace(0, 1, len(values)), values, bc_type=ends)
    return torch.from_numpy(spline(times))
