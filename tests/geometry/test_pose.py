"""Poses obey the laws of rigid motion, and agree with tomosipo and SciPy."""

import pickle

import numpy as np
import pytest
import torch
from closed_forms import random
from hypothesis import given, settings
from hypothesis import strategies as st
from operator_scenes import least_squares
from scipy.spatial.transform import Rotation
from torch.testing import assert_close

from tomomotion.geometry import Pose, rotations

quick = settings(max_examples=15)
vectors = st.tuples(*[st.floats(-4, 4)] * 3)
poses = st.builds(Pose, vectors, vectors, vectors)


@quick
@given(poses, poses, poses)
def test_poses_form_a_group(a, b, c):
    assert_close((a * b).matrix, a.matrix @ b.matrix)
    assert_close(((a * b) * c).matrix, (a * (b * c)).matrix)
    assert_close((a * a.inv).matrix, Pose().matrix)
    assert_close((a * b).inv.matrix, (b.inv * a.inv).matrix)


@quick
@given(poses, poses, vectors)
def test_every_description_of_a_pose_rebuilds_it(a, b, center):
    for pose in (a * b, a.inv, a.about(center), Pose.from_matrix(a.matrix, center=center)):
        assert_close(Pose(pose.translation, pose.rotation, pose.center).matrix, pose.matrix)
    assert_close(a.about(center).matrix, a.matrix)
    assert_close(Pose.from_matrix(a.matrix[0, :3].numpy(), center=center).matrix, a.matrix)


def test_a_positive_turn_about_z_takes_x_to_y():
    moved = Pose(rotation=(np.pi / 2, 0, 0)).transform_point((0, 0, 1))
    np.testing.assert_allclose(moved, [[0, 1, 0]], atol=1e-15)


def test_poses_agree_with_tomosipo():
    ts = pytest.importorskip("tomosipo")
    t, r, c = random(3, 4, 3).numpy()
    turn = ts.rotate(pos=c, axis=r, angles=np.linalg.norm(r, axis=1))
    pose, theirs = Pose(t, r, c), ts.translate(t) * turn
    assert pose.to_tomosipo() == theirs
    assert_close(Pose.from_matrix(theirs).matrix, pose.matrix)
    assert (turn * pose * turn).to_tomosipo() == turn * theirs * turn


def test_euler_angles_turn_about_x_then_y_then_z():
    expected = Rotation.from_euler("xyz", [10, 20, 30], degrees=True).as_matrix()[::-1, ::-1]
    pose = Pose.from_euler(angles=(30, 20, 10), degrees=True)
    np.testing.assert_allclose(pose.matrix[0, :3, :3], expected, atol=1e-14)


def test_a_spline_reproduces_cubic_motion_and_a_periodic_one_closes():
    def cubic(count):
        return torch.linspace(0, 1, count, dtype=torch.float64)[:, None] ** torch.arange(1, 4)

    assert_close(Pose.from_spline(rotation=cubic(5), views=17).rotation, cubic(17))
    knots = random(4, 3)
    assert_close(Pose.from_spline(knots, views=12, periodic=True).translation[::3], knots)
    assert_close(Pose.from_spline(knots, views=[1.0], periodic=True).translation, knots[:1])


@pytest.mark.parametrize("size", [0.0, 1e-9, 1e-5, 1.0])
def test_first_and_second_derivatives_hold_down_to_zero_rotation(size):
    r = (size * random(2, 3)).requires_grad_()
    assert torch.autograd.gradcheck(lambda r: Pose(rotation=r).matrix, r)
    assert torch.autograd.gradgradcheck(lambda r: Pose(rotation=r).matrix, r)
    assert torch.autograd.gradcheck(lambda r: (Pose(rotation=r) * Pose()).rotation, r)


def test_turn_rates_are_the_angular_velocities_of_the_rotation_vector():
    r = random(3)
    spins = torch.func.jacfwd(rotations.to_matrix)(r).permute(2, 0, 1) @ rotations.to_matrix(r).T
    assert_close(spins, rotations.cross_matrix(rotations.turn_rates(r).T))


def test_a_pose_built_once_follows_its_optimiser():
    t, r = torch.zeros(3, 3, requires_grad=True), torch.zeros(3, 3, requires_grad=True)
    pose = (Pose(rotation=(0.1, 0, 0)) * Pose(t, r)).inv[1:]
    before, goal = pose.detach(), Pose((1, 2, 3), (0.2, -0.1, 0.3)).matrix
    start = before.matrix.clone()
    least_squares(lambda: pose.matrix - goal, [t, r], iterations=40)
    assert (pose.matrix - goal).abs().max() < 1e-3
    assert_close(before.matrix, start)


def test_a_long_chain_of_products_keeps_its_gradient():
    t = torch.ones(3, requires_grad=True)
    pose = step = Pose(t)
    for _ in range(599):
        pose = step * pose
    pose.translation.sum().backward()
    assert t.grad.tolist() == [600] * 3


def test_a_tuple_of_tensors_keeps_its_gradient_and_is_followed():
    angle = torch.tensor(0.0, requires_grad=True)
    pose = Pose((5, 5, 5), (angle, 0, 0))
    pose.transform_point((0, 0, 2))[0, 1].backward()
    assert angle.grad == 2
    with torch.no_grad():
        angle += np.pi / 2
        np.testing.assert_allclose(pose.transform_vec((0, 0, 2)), [[0, 2, 0]], atol=1e-6)


@pytest.mark.parametrize("key", [-1, slice(1, None, 2), slice(None, None, -1), [3, 0], [True] * 4])
def test_indexing_picks_steps_as_numpy_does(key):
    pose = Pose(random(4, 3), (0.1, 0.2, 0.3))
    np.testing.assert_allclose(pose[key].matrix, pose.matrix.numpy()[key].reshape(-1, 4, 4))


def test_batches_vmap_and_pickling_give_the_same_matrices():
    r = random(2, 4, 3)
    batch = Pose((1, 2, 3), r).inv
    assert len(batch) == len(list(batch)) == 4
    assert_close(torch.func.vmap(lambda r: Pose((1, 2, 3), r).inv.matrix)(r), batch.matrix)
    assert_close(pickle.loads(pickle.dumps(batch)).matrix, batch.matrix)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: Pose(np.zeros((3, 5))), ValueError, "translation must have shape"),
        (lambda: Pose(np.zeros((0, 3))), ValueError, "translation must have shape"),
        (lambda: Pose(np.zeros((4, 3)), np.zeros((5, 3))), ValueError, "rotation has 5"),
        (lambda: Pose(rotation=[[0, 0, 0], [0, np.nan, 0]]), ValueError, "rotation.*index 1"),
        (lambda: Pose().to(torch.float32), TypeError, "always float64"),
        (lambda: Pose("abc"), TypeError, "real numbers"),
        (lambda: Pose(torch.zeros(3), torch.zeros(3, device="meta")), ValueError, "Mixed devices"),
        (lambda: Pose.from_matrix(np.diag([1, 1, 1.01, 1])), ValueError, "not rigid"),
        (lambda: Pose.from_matrix(np.diag([1, 1, -1, 1])), ValueError, "not rigid"),
        (lambda: Pose.from_matrix(Pose((1, 2, 3)).matrix.mT), ValueError, "transposed"),
        (lambda: Pose(np.zeros((2, 3))) * Pose(np.zeros((3, 3))), ValueError, "right has 3"),
        (lambda: Pose.from_spline(np.zeros((4, 3)), views=[0, 2]), ValueError, "between 0 and 1"),
    ],
)
def test_bad_poses_are_refused(build, error, words):
    with pytest.raises(error, match=words):
        build()
