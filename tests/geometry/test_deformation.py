import pickle

import numpy as np
import pytest
import torch
from operator_scenes import noise, scene
from scipy.ndimage import map_coordinates
from torch.testing import assert_close

import tomomotion as tm

GRID = tm.Volume((8, 10, 12), (1, 2, 3), np.diag([2.0, 1, 1]))


def deformation(pose=None):
    return tm.Deformation(4 * noise((2, 4, 3, 5, 3)) - 2, 2 * noise((3, 2), 1) - 1, GRID, pose)


def test_points_arrive_where_scipys_splines_say_that_they_came_from():
    motion, points = deformation(), 30 * noise((50, 3), 2) - 15
    moved = motion.transform_point(points).numpy()
    controls = ((moved - (1, 2, 3)) / (16, 10, 12) + 0.5) * (3, 2, 4)
    for step, signals in enumerate(motion.signals):
        field = torch.tensordot(signals, motion.fields, 1).movedim(-1, 0).numpy()
        u = [map_coordinates(f, controls[step].T, prefilter=False, mode="nearest") for f in field]
        assert np.allclose(moved[step] - np.transpose(u), points, atol=1e-9)


def test_the_pose_follows_and_steps_can_be_picked():
    pose, points = tm.Pose(noise((3, 3)), noise((3, 3), 1)), noise((4, 3))
    bent = deformation().transform_point(points)
    expected = torch.cat([pose[k].transform_point(bent[k]) for k in range(3)])
    assert_close(deformation(pose).transform_point(points), expected)
    assert_close((pose * deformation())[[2, 0]].transform_point(points[1]), expected[[2, 0], 1])
    assert [len(step) for step in deformation(pose)] == [1, 1, 1]


def test_transform_point_has_gradients():
    def moved(fields, signals, points):
        return tm.Deformation(fields, signals, GRID).transform_point(points)

    given = deformation().fields, deformation().signals, noise((2, 3))
    assert torch.autograd.gradcheck(moved, [v.requires_grad_() for v in given], fast_mode=True)


def test_it_follows_an_optimiser_until_it_is_detached():
    signals = torch.zeros(3, 2, requires_grad=True)
    motion = tm.Deformation(deformation().fields, signals, GRID)[1:]
    copy = motion.detach()
    signals.data += 1
    assert motion.requires_grad
    assert motion.signals.sum() == 4
    assert not copy.requires_grad
    assert not copy.signals.any()


def test_it_is_stored_with_a_fit(tmp_path):
    motion, points = deformation(tm.Pose(noise((3, 3)))), noise((4, 3))
    tm.Fit(motion, scene()[1], np.ones(3), np.ones(3, bool)).save(tmp_path / "fit.npz")
    fit = tm.Fit.load(tmp_path / "fit.npz")
    for other in (fit.pose, pickle.loads(pickle.dumps(motion))):
        assert_close(other.transform_point(points), motion.transform_point(points))
    assert "Deformation: 2 fields" in fit.summary()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fields": np.zeros((1, 3, 4, 4, 4))}, r"fields must have shape \(count, z, y, x, 3\)"),
        ({"signals": np.zeros(3)}, r"signals must have shape \(steps, 1\)"),
        ({"signals": np.full((3, 1), np.nan)}, "signals holds NaN"),
        ({"pose": tm.Pose(np.zeros((2, 3)))}, "pose has 2"),
        ({"volume_geometry": tm.Pose(np.eye(3)) * GRID}, "must stand still"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    good = {
        "fields": np.zeros((1, 2, 2, 2, 3)),
        "signals": np.ones((3, 1)),
        "volume_geometry": GRID,
    }
    with pytest.raises(ValueError, match=message):
        tm.Deformation(**good | changes)
