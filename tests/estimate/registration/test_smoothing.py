"""The banded solver of the smoothing penalty."""

import pytest
import torch
from torch.testing import assert_close

from tomomotion.estimate.registration.smoothing import solve_banded


@pytest.mark.parametrize("views", [3, 6, 7])
def test_the_banded_solver_matches_a_dense_one(views):
    generator = torch.Generator().manual_seed(0)
    roots = torch.randn(views, 2, 3, generator=generator, dtype=torch.float64)
    information, right = roots @ roots.mT, roots[:, :, 0]
    bend = torch.eye(views, dtype=torch.float64).diff(n=2, dim=0)
    inverse = (
        torch.block_diag(*information) + 0.7 * torch.kron(bend.T @ bend, torch.eye(2))
    ).inverse()
    solution, blocks = solve_banded(information, 0.7, right)
    assert_close(solution.flatten(), inverse @ right.flatten())
    assert_close(blocks, inverse.reshape(views, 2, views, 2).diagonal(0, 0, 2).permute(2, 0, 1))
