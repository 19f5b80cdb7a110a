"""Smoothing an orbit, with each view held by its own covariance."""

import roma
import torch
from torch import Tensor

from ...geometry import rotations
from .estimates import Estimates, chunks
from .parameters import ROTATION, SOURCE, TRANSLATION
from .problem import Problem
from .solver import Solver


def smoothed(solver: Solver, found: Estimates, weight: float) -> Estimates:
    """Gauss-Newton on the whole orbit; the valleys of the weak directions are not straight."""
    problem, is_trusted, newton = solver.problem, found.converged, torch.zeros_like(found.newton)
    for _ in range(5):
        before = found.state
        state, covariance = _step(problem, before, newton, found.covariance, is_trusted, weight)
        found = found._replace(state=state)
        for chunk in chunks(torch.arange(len(state))):
            found = found.updated(chunk, solver.judge(found.rows(chunk), is_trusted[chunk]))
        newton = found.newton * is_trusted[:, None]
        # What the linearisation missed is of second order in the move.
        moved = (state - before)[is_trusted, :, 3:].abs().max() / problem.radius
        if moved**2 < 0.01 * problem.resolution / problem.radius:
            break
    return found._replace(covariance=covariance)


def _step(
    problem: Problem,
    state: Tensor,
    newton: Tensor,
    covariance: Tensor,
    is_trusted: Tensor,
    weight: float,
) -> tuple[Tensor, Tensor]:
    """The states and covariances under a penalty on second differences between views.

    ``newton`` is each view's own Newton step. Its covariance holds it to that in the directions
    that it sees well, and lets it yield in the rest. Views that are not trusted are interpolated.
    """
    count, dof = covariance.shape[:2]
    mean = roma.special_procrustes(state[is_trusted, :, :3].mean(0))
    rotation = rotations.to_vector(state[:, :, :3] @ mean.T)
    # The source is bolted to the gantry, so its shift is steady in the detector's frame.
    v, u = problem.vectors[problem.groups[:, 0], 2:].unbind(1)
    sides = torch.stack([v, u, rotations.cross(u, v)], 1)
    frame = sides / sides.norm(dim=2, keepdim=True)
    source = (frame @ state[:, :, 4:])[..., 0]
    values = torch.cat([state[:, :, 3] / problem.radius, rotation, source / problem.radius], 1)
    to_steps = torch.eye(values.shape[1]).to(state).repeat(count, 1, 1)
    to_steps[:, ROTATION, ROTATION] = rotations.turn_rates(rotation)
    to_steps[:, SOURCE, SOURCE] = frame.inverse()
    to_steps = to_steps[:, :dof, :dof]

    variances, axes = torch.linalg.eigh(covariance)
    precision = 1 / variances.clamp(min=1e-24)
    unit = precision[is_trusted].mean(1).median()
    precision = (precision / unit * is_trusted[:, None]).clamp(1e-10 * min(weight, 1.0), 1e6)
    information = to_steps.mT @ (axes * precision[:, None]) @ axes.mT @ to_steps
    # Solving for the change, not the values, keeps rounding errors as small as that change.
    second = torch.nn.functional.pad(values[:, :dof].diff(n=2, dim=0), (0, 0, 2, 2))
    right = (information @ torch.linalg.solve(to_steps, newton[..., None]))[..., 0]
    change, inverse = solve_banded(information, weight, right - weight * second.diff(n=2, dim=0))
    values[:, :dof] += change

    matrix = rotations.to_matrix(values[:, ROTATION]) @ mean
    shifts = torch.stack([values[:, TRANSLATION], torch.linalg.solve(frame, values[:, SOURCE])], 2)
    return torch.cat([matrix, problem.radius * shifts], 2), to_steps @ inverse @ to_steps.mT / unit


def solve_banded(information: Tensor, weight: float, right: Tensor) -> tuple[Tensor, Tensor]:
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
