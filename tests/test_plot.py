import numpy as np
import pytest
import torch
from matplotlib import pyplot

import tomomotion as tm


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


def test_the_motion_of_a_fit_has_bands_and_shades_its_doubtful_views():
    beam = tm.parallel_vec(
        shape=2, ray_dir=(0, 1, 0), det_pos=np.zeros((6, 3)), det_v=(1, 0, 0), det_u=(0, 0, 1)
    )
    converged, covariance = np.array([1, 1, 0, 0, 1, 1], bool), np.tile(9 * np.eye(6), (6, 1, 1))
    fit = tm.Fit(tm.Pose(np.ones((6, 3))), beam, np.ones(6), converged, covariance=covariance)
    panel = tm.plot.motion(fit).axes[0]
    heights = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (1 - 6, 1 + 6)
    (shade,) = panel.patches
    corners = shade.get_patch_transform().transform(shade.get_path().vertices)[:, 0]
    assert (corners.min(), corners.max()) == (1.5, 3.5)


def test_a_deformation_shows_its_signals_and_moves_a_slice():
    vg, x = tm.Volume(6, (0, 0, 0), np.eye(3)), np.random.default_rng(0).random((6, 6, 6))
    lift = tm.Deformation(np.full((1, 2, 2, 2, 3), (2, 0, 0)), [[0], [0.5], [1]], vg)
    np.testing.assert_allclose(tm.plot.motion(lift).axes[2].lines[0].get_ydata(), [0, 1, 2])
    film = tm.plot.animate(x, vg, lift, axis=2, at=4, views=[0, 2])
    film.to_jshtml()
    last = pyplot.gcf().axes[0].images[0].get_array()
    np.testing.assert_allclose(last[2:], x[:4, :, 4])
    with pytest.raises(ValueError, match="at must be one of the 6 slices"):
        tm.plot.animate(x, vg, lift, at=6)
    tm.plot.animate(x[0], tm.Volume((1, *x.shape[1:]), (0, 0, 0), np.eye(3)), tm.Pose()).to_jshtml()
    np.testing.assert_allclose(pyplot.gcf().axes[0].images[0].get_array(), x[0], atol=1e-6)
