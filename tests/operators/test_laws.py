"""Identities that the operator's options must keep."""

import numpy as np
import pytest
import torch
from gpu.routing import deterministic
from hypothesis import given, settings
from hypothesis import strategies as st
from operator_scenes import blob, least_squares, motion, noise, scene
from torch.testing import assert_close

import tomomotion as tm
from tomomotion import arrays
from tomomotion.operators.models import MODELS


@pytest.mark.parametrize("back", [False, True], ids=["A", "A.T"])
@pytest.mark.parametrize("model", MODELS)
def test_a_posed_volume_equals_a_pose_argument_in_value_and_gradient(model, back):
    (vg, pg), parameters = scene(), [each.requires_grad_() for each in motion()]
    pose = tm.Pose(*parameters, center=(1.0, 0.0, -1.0))
    A, moved = tm.operator(vg, pg, model=model), tm.operator(pose * vg, pg, model=model)
    A, moved = (A.T, moved.T) if back else (A, moved)
    data = noise(A.domain_shape)
    results = A(data, pose=pose), moved(data)
    assert_close(*results)
    assert_close(*(torch.autograd.grad(y.square().sum(), parameters) for y in results))


def test_a_pose_argument_acts_after_the_volumes_own_pose():
    (vg, pg), first, second = scene(), tm.Pose(*motion()), tm.Pose(*motion(seed=7))
    x = noise((4, 5, 6))
    expected = tm.operator(vg, (second * first).inv * pg)(x)
    assert_close(tm.operator(first * vg, pg)(x, pose=second), expected)


def test_one_view_of_a_moving_object_is_a_scan():
    (vg, pg), pose = scene(), tm.Pose(*motion(views=4))
    x, A = noise((4, 5, 6)), tm.operator(vg, pg[0])
    expected = torch.cat([A(x, pose=pose[n]) for n in range(4)], 1)
    moving = tm.operator(pose * vg, pg[0])
    assert moving.range_shape == expected.shape
    assert_close(moving(x), expected)
    assert_close(A.jacobian(x, pose=pose), moving.jacobian(x))
    assert_close(A.T(expected, pose=pose), moving.T(expected))


def test_an_operator_built_once_follows_its_optimiser():
    (vg, pg), shift = scene(), torch.zeros(3, requires_grad=True)
    A, x, truth = tm.operator(tm.Pose(shift) * vg, pg), blob((4, 5, 6)), (0.3, -0.2, 0.25)
    y = tm.operator(vg, pg)(x, pose=tm.Pose(truth))
    least_squares(lambda: A(x) - y, [shift], iterations=20)
    assert_close(shift.detach(), torch.tensor(truth), atol=1e-3, rtol=0)


@settings(max_examples=25)
@given(
    model=st.sampled_from(list(MODELS)),
    cone=st.booleans(),
    voxel=st.integers(1, 2),
    detector=st.integers(1, 3),
    shape=st.tuples(*[st.integers(1, 5)] * 3),
)
def test_autograd_uses_the_transpose_of_what_ran(model, cone, voxel, detector, shape):
    A = tm.operator(*scene(cone, shape=shape), voxel, detector, model=model)
    x, y = noise(A.domain_shape).requires_grad_(), noise(A.range_shape).requires_grad_()
    forward, back = (A(x) * y.detach()).sum(), (A.T(y) * x.detach()).sum()
    (forward + back).backward()
    assert_close((x.grad * x).sum(), forward)
    assert_close((y.grad * y).sum(), back)
    assert_close(A.adjoint(y.detach()), x.grad)
    if model != "astra":
        assert_close(forward, back)


@pytest.mark.parametrize("cone", [True, False], ids=["cone", "parallel"])
def test_detector_supersampling_is_the_mean_over_a_finer_detector(cone):
    (vg, pg), x = scene(cone), noise((4, 5, 6))
    A = tm.operator(vg, pg, detector_supersampling=3)
    fine = tm.operator(vg, pg.resampled((15, 21)))(x)
    assert_close(A(x), fine.reshape(5, 3, -1, 7, 3).mean((1, 4)))
    assert torch.equal(A.T(A(x)), tm.operator(vg, pg).T(A(x)))


@pytest.mark.parametrize("cone", [True, False], ids=["cone", "parallel"])
def test_voxel_supersampling_is_the_sum_over_a_finer_volume(cone):
    A = tm.operator(*scene(cone), voxel_supersampling=2)
    y = noise(A.range_shape)
    fine = tm.operator(*scene(cone, shape=(8, 10, 12))).T(y)
    assert_close(A.T(y), fine.reshape(4, 2, 5, 2, 6, 2).sum((1, 3, 5)))
    assert torch.equal(A(A.T(y)), tm.operator(*scene(cone))(A.T(y)))


@pytest.mark.parametrize("back", [False, True], ids=["A", "A.T"])
@pytest.mark.parametrize("model", MODELS)
def test_gradients_are_finite_at_rest_along_an_axis_and_for_rays_that_miss(model, back):
    pg = tm.parallel_vec(
        shape=9,
        ray_dir=(0, 1, 0),
        det_pos=[(0, 0, 0), (0, 0, 1000)],
        det_v=(1, 0, 0),
        det_u=(0, 0, 1),
    )
    A = tm.operator(scene()[0], pg, model=model)
    B, parameters = A.T if back else A, torch.zeros(2, 2, 3, requires_grad=True)
    B(noise(B.domain_shape), pose=tm.Pose(*parameters)).square().sum().backward()
    assert parameters.grad.isfinite().all()
    assert parameters.grad[:, 0].any()
    assert not parameters.grad[:, 1].any()


def test_strided_projections_are_taken_in_chunks(monkeypatch):
    A = tm.operator(*scene(views=7), model="voxel")
    x, pose = noise(A.domain_shape), [each.requires_grad_() for each in motion(7)]
    y = noise(A.range_shape[::-1]).permute(2, 1, 0)

    def results(y):
        return A.T(y), torch.autograd.grad(A(x, pose=tm.Pose(*pose)), pose, y)

    expected = results(y.contiguous())
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 2 * 5 * 7 * 8)
    assert_close(results(y), expected)


def test_a_new_operator_inherits_what_is_not_given():
    A = tm.operator(*scene(), 2, 3, True, model="joseph", gradient="continuous")
    B = tm.operator(A, model="voxel", detector_supersampling=1)
    settings = B.model, B.gradient, B.voxel_supersampling, B.detector_supersampling, B.additive
    assert settings == ("voxel", "continuous", 2, 1, True)
    assert tm.operator(tm.operator(*scene(), gradient="exact"), model="siddon").model == "siddon"


def test_a_bridged_operator_keeps_its_model():
    A = tm.bridge(tm.operator, *scene(), astra_weight=True)
    with pytest.raises(ValueError, match="backend='native'"):
        tm.operator(A, model="siddon")
    x = noise(A.domain_shape)
    assert_close(tm.operator(A, additive=True)(x), A(x))
    native = tm.operator(A, model="siddon", backend="native")
    assert_close(native(x), tm.operator(*scene(), model="siddon")(x))


class Recording:
    """An array that loads when sliced, as HDF5 and Zarr arrays do."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.views = array, array.shape, array.dtype, []

    def __getitem__(self, key):
        self.views.append(self.array[key].shape[-2])
        return self.array[key].copy()


@pytest.mark.parametrize("dtype", ["f4", ">u2"])
@pytest.mark.parametrize("mode", ["r", "r+", "c"])
def test_a_memory_map_is_backprojected_in_chunks(tmp_path, monkeypatch, dtype, mode):
    A, pose = tm.operator(*scene(views=7), voxel_supersampling=2), tm.Pose(*motion(7))
    y = (100 * noise(A.range_shape)).numpy().astype(dtype)
    np.save(tmp_path / "scan.npy", y.swapaxes(0, 1).copy())
    mapped = np.load(tmp_path / "scan.npy", mmap_mode=mode).swapaxes(0, 1)
    if mode != "r":
        mapped[2, 5] = y[2, 5] = 7
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 2 * 5 * 7 * 4)
    recording = Recording(y)
    for stored in (mapped, recording):
        np.testing.assert_allclose(A.T(stored, pose=pose), A.T(y, pose=pose), rtol=1e-5)
    assert recording.views == [2, 2, 2, 1]
    np.testing.assert_array_equal(mapped, y)


def test_a_large_output_starts_from_zero():
    shape = (129, 256, 257)  # just over the size from which huge pages are asked for
    view = tm.parallel_vec(
        shape=2, ray_dir=(0, 1, 0), det_pos=(0, 0, 0), det_v=(1, 0, 0), det_u=(0, 0, 1)
    )
    A = tm.operator(tm.Volume(shape, (0, 0, 0), torch.eye(3)), view)
    with deterministic():  # torch then fills new memory with NaN; fresh pages would be zero anyway
        assert A.T(torch.ones(A.range_shape)).sum() == 4 * 256
