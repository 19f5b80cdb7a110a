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


def test_motion_draws_lengths_and_degrees():
    ramp = torch.linspace(0, 1, 5, requires_grad=True)[:, None] * torch.tensor([1, 2, 3])
    shifts, turns = tm.plot.motion(tm.Pose(ramp, ramp.deg2rad()), truth=tm.Pose()).axes
    np.testing.assert_allclose(shifts.lines[1].get_ydata(), np.linspace(0, 2, 5))
    np.testing.assert_allclose(turns.lines[2].get_ydata(), np.linspace(0, 3, 5), rtol=1e-6)
    assert len(shifts.lines) == 6


def test_slices_share_one_window_and_pass_through_the_voxel():
    x = np.random.default_rng(0).random((4, 5, 6))
    figure = tm.plot.slices({"before": x, "after": torch.tensor(2 * x)}, at=(1, 2, 3))
    images = [panel.images[0] for panel in figure.axes[:6]]
    np.testing.assert_array_equal(images[4].get_array(), 2 * x[:, 2])
    assert len({image.get_clim() for image in images}) == 1


def test_overlay_marks_the_edges_of_the_simulation():
    simulated = np.zeros((20, 2, 40))
    simulated[:, :, 25:] = 1
    alpha = tm.plot.overlay(0 * simulated, simulated).axes[1].images[1].get_array()[..., 3]
    assert set(np.nonzero(alpha > 0.5)[1]) == {24, 25}


def test_convergence_is_logarithmic_only_for_positive_losses():
    assert tm.plot.convergence({"a": [3, 2, 1]}).axes[0].get_yscale() == "log"
    assert tm.plot.convergence([1.0, -1.0]).axes[0].get_yscale() == "linear"


def test_bad_figures_are_refused():
    x = np.ones((3, 3, 3))
    with pytest.raises(ValueError, match="at must"):
        tm.plot.slices(x, at=(0, 0, 3))
    with pytest.raises(ValueError, match="three dimensions"):
        tm.plot.slices(x[0])
    with pytest.raises(ValueError, match="shape of measured"):
        tm.plot.overlay(x, x[1:])
