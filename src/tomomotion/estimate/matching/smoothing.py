"""Smoothing an orbit, with each view held by its own covariance."""

import roma
import torch
from torch import Tensor

from ...geometry import rotations
from .scene import Scene


def smooth(
    scene: Scene, state: Tensor, wish: Tensor, covariance: Tensor, is_trusted: Tensor, weight: float
) -> tuple[Tensor, Tensor]:
    """The states and covariances under a penalty on second differences between views.

    ``wish`` is the step that each view would take on its own. It insists in the directions that it
    sees well and yields in the rest. Views that are not trusted are interpolated.
    """
    count, dof = covariance.shape[:2]
    mean = roma.special_procrustes(state[is_trusted, :, :3].mean(0))
    rotation = rotations.to_vector(state[:, :, :3] @ mean.T)
    # The source is bolted to the gantry, so its shift is steady in the detector's frame.
    v, u = scene.vectors[:, 2], scene.vectors[:, 3]
    sides = torch.stack([v, u, rotations.cross(u, v)], 1)
    frame = sides / sides.norm(dim=2, keepdim=True)
    source = (frame @ state[:, :, 4:])[..., 0]
    values = torch.cat([state[:, :, 3] / scene.radius, rotation, source / scene.radius], 1)
    to_steps = torch.eye(9).to(state).repeat(count, 1, 1)
    to_steps[:, 3:6, 3:6], to_steps[:, 6:, 6:] = rotations.turn_rates(rotation), frame.inverse()
    to_steps = to_steps[:, :dof, :dof]

    variances, axes = torch.linalg.eigh(covariance)
    precision = 1 / variances.clamp(min=1e-24)
    unit = precision[is_trusted].mean(1).median()
    precision = (precision / unit * is_trusted[:, None]).clamp(1e-10 * min(weight, 1.0), 1e6)
    information = to_steps.mT @ (axes * precision[:, None]) @ axes.mT @ to_steps
    # Solving for the change, not the values, keeps rounding errors as small as that change.
    bend = torch.nn.functional.pad(values[:, :dof].diff(n=2, dim=0), (0, 0, 2, 2))
    pull = (information @ torch.linalg.solve(to_steps, wish[..., None]))[..., 0]
    change, spread = _solve(information, weight, pull - weight * bend.diff(n=2, dim=0))
    values[:, :dof] += change

    turn = rotations.to_matrix(values[:, 3:6]) @ mean
    shifts = torch.stack([values[:, :3], torch.linalg.solve(frame, values[:, 6:])], 2)
    return torch.cat([turn, scene.radius * shifts], 2), to_steps @ spread @ to_steps.mT / unit


def _solve(information: Tensor, weight: float, right: Tensor) -> tuple[Tensor, Tensor]:
    """``M⁻¹ right`` and the diagonal blocks of ``M⁻¹``, for ``M = information + weight DᵀD``.

    With the views taken in pairs M is block tridiagonal, and both take a sweep down and up.
    """
    count, dof = right.shape
    eye = torch.eye(dof).to(right)
    if count % 2:
        information = torch.cat([information, eye[None]])
        right = torch.cat([right, torch.zeros_like(right[:1])])
    diagonal = torch.stack([torch.block_diag(*pair) for pair in information.split(2)])
    upper = torch.zeros_like(diagonal)
    for view in range(count - 2):
        stencil = right.new_tensor([0, 1, -2, 1] if view % 2 else [1, -2, 1, 0])
        block, size = weight * torch.kron(torch.outer(stencil, stencil), eye), 2 * dof
        diagonal[view // 2] += block[:size, :size]
        upper[view // 2] += block[:size, size:]
        diagonal[view // 2 + 1] += block[size:, size:]

    solution, inverse = right.reshape(len(diagonal), -1).clone(), torch.empty_like(diagonal)
    for pair in range(len(diagonal)):
        if pair:
            carry = upper[pair - 1].T @ inverse[pair - 1]
            diagonal[pair] -= carry @ upper[pair - 1]
            solution[pair] -= upper[pair - 1].T @ solution[pair - 1]
        inverse[pair] = diagonal[pair].inverse()
        solution[pair] = inverse[pair] @ solution[pair]
    for pair in reversed(range(len(diagonal) - 1)):
        carry = inverse[pair] @ upper[pair]
        solution[pair] -= carry @ solution[pair + 1]
        inverse[pair] += carry @ inverse[pair + 1] @ carry.T
    blocks = torch.stack([inverse[:, :dof, :dof], inverse[:, dof:, dof:]], 1).flatten(0, 1)
    return solution.reshape(-1, dof)[:count], blocks[:count]
