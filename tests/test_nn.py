"""Motion as the parameters of a torch module."""

import io

import pytest
import torch
from operator_scenes import blob, least_squares, motion, noise, scene
from torch.testing import assert_close

import tomomotion as tm


def test_training_recovers_one_pose_for_the_scan():
    A = tm.operator(*scene(views=5, shape=(8, 8, 8), det_shape=(10, 12)))
    x = blob(A.domain_shape) * (1 + 3 * noise((2, 2, 2))).kron(torch.ones(4, 4, 4))
    truth = tm.Pose((0.2, -0.3, 0.1), (0.05, -0.1, 0.08))
    y, module = A(x, pose=truth), tm.nn.Motion(A, knots=1).double()
    least_squares(lambda: module(x) - y, module.parameters(), iterations=60)
    assert_close(module.pose.matrix, truth.matrix.expand(5, 4, 4), atol=1e-3, rtol=0)


@pytest.mark.parametrize("knots", [None, 4])
def test_the_state_dict_carries_the_motion(knots):
    A, pose = tm.operator(*scene(views=9)), tm.Pose.from_spline(*motion(4), views=9)
    trained = tm.nn.Motion(A, knots=knots, initial=pose, center=(0, 0, 0))
    file, fresh = io.BytesIO(), tm.nn.Motion(A, knots=knots)
    torch.save(trained.state_dict(), file)
    file.seek(0)
    fresh.load_state_dict(torch.load(file))
    assert list(fresh.state_dict()) == ["translation", "rotation", "center"]
    x, y = noise(A.domain_shape).float(), noise(A.range_shape).float()
    assert_close(fresh(x), A(x, pose=pose))
    assert_close(fresh.backproject(y), A.T(y, pose=pose))


def test_the_start_is_the_same_motion_about_any_centre():
    A, pose = tm.operator(*scene()), tm.Pose(*motion(), center=(3.0, 1.0, -2.0))
    assert_close(tm.nn.Motion(A, initial=pose).pose.matrix, pose.matrix, atol=1e-6, rtol=0)


def test_the_module_moves_to_a_device_and_takes_functional_calls():
    A = tm.operator(*scene())
    module, x, (t, r) = tm.nn.Motion(A, center=(0, 0, 0)), noise(A.domain_shape), motion()
    y = torch.func.functional_call(module, {"translation": t, "rotation": r}, x)
    assert_close(y, A(x, pose=tm.Pose(t, r)))
    assert tm.nn.Motion(A, knots=2).to("meta")(x.to("meta")).is_meta


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"knots": 0}, ValueError),
        ({"knots": 4}, ValueError),
        ({"knots": 2.0}, TypeError),
        ({"initial": tm.Pose(torch.zeros(2, 3))}, ValueError),
        ({"center": torch.zeros(3, 3)}, ValueError),
    ],
)
def test_bad_options_are_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        tm.nn.Motion(tm.operator(*scene()), **options)
