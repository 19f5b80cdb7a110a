import numpy as np
import pytest
import torch

import tomomotion as tm


@pytest.mark.parametrize("phantom", [tm.phantom.head, tm.phantom.spine])
def test_a_phantom_is_the_same_object_on_any_grid(phantom):
    fine, coarse = phantom(64), phantom((32, 32, 64))
    binned = fine.view(32, 2, 32, 2, 64).mean((1, 3))
    assert tm.losses.ncc(binned, coarse) > 0.98
    assert coarse.mean().item() == pytest.approx(fine.mean().item(), rel=0.01)
    assert fine.min() == 0
    assert all(not fine.select(dim, end).any() for dim in range(3) for end in (0, -1))


def test_a_volume_geometry_picks_part_of_the_head():
    part = tm.phantom.head(tm.Volume((8, 8, 8), (32, 64, -32), 8 * np.eye(3)))
    torch.testing.assert_close(part, tm.phantom.head(32)[16:24, 20:28, 8:16])


def test_the_head_differs_from_its_mirror_image():
    head = tm.phantom.head(48)
    assert (head - head.flip(2)).norm() > 0.1 * head.norm()


@pytest.mark.parametrize("voxel", [0.01, 0.1, 0.5])
def test_the_wire_keeps_its_mass(voxel):
    n = max(5, round(0.3 / voxel))
    section = tm.phantom.spine(tm.Volume((1, n, n), (0, -6, 1), voxel * np.eye(3)))
    assert (section - 0.02).sum() * voxel**2 == pytest.approx(6 * np.pi * 0.0635**2, rel=0.01)


@pytest.mark.parametrize("grid", [0, (4, 4), (4, 4, 2.5), "big", 2.5])
def test_a_bad_grid_is_refused(grid):
    with pytest.raises((ValueError, TypeError), match="grid"):
        tm.phantom.head(grid)
