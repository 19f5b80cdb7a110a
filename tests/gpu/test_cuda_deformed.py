"""The CUDA kernels for a deformed object against the CPU's: emulated, and on a card."""

import contextlib

import pytest
import torch
from gpu.pretend import DEVICE, second_device
from gpu.routing import deterministic
from operator_scenes import bends, motion, noise, operator
from torch.testing import assert_close

import tomomotion as tm


def results(A, dtype, device="cpu"):
    """Both directions, and all their gradients."""
    given = noise(A.domain_shape).to(dtype), noise(A.range_shape).to(dtype), *bends(2), *motion()
    x, y, *numbers = leaves = [each.to(device).requires_grad_() for each in given]
    bent = tm.Deformation(*numbers[:2], A.volume, tm.Pose(*numbers[2:]))
    images, volume = A(x, pose=bent), A.T(y, pose=bent)
    gradients = torch.autograd.grad((images * y).sum() + (volume * x).sum(), leaves)
    return [each.cpu() for each in (images, volume, *gradients)]


@pytest.mark.parametrize(
    ("model", "beam", "dtype", "sums"),
    [
        ("astra", "cone", torch.float64, contextlib.nullcontext),
        ("astra", "inside", torch.float64, deterministic),
        ("astra", "curved", torch.float64, contextlib.nullcontext),
        ("astra", "parallel", torch.float32, deterministic),
        ("voxel", "cone", torch.float32, contextlib.nullcontext),
        ("voxel", "curved", torch.float64, deterministic),
    ],
)
def test_deformed_kernels_match_the_cpu(on_gpu, model, beam, dtype, sums):
    A = operator(beam, model, shape=(7, 11, 19), det_shape=(13, 23))
    expected = results(A, dtype)
    with on_gpu(), sums():
        found = results(A, dtype)
    # In float32 the inverse is iterated to a hundredth of a voxel, on a CPU for a vector at a time.
    tolerance = 1e-9 if dtype == torch.float64 else 2e-2
    for a, b in zip(found, expected, strict=True):
        assert (a - b).norm() < tolerance * b.norm()


def test_a_deformation_works_on_another_device():
    A, points = operator("cone", "astra"), noise((2, 3))
    bent = tm.Deformation(*bends(), A.volume, tm.Pose(*motion()))
    x, y = noise(A.domain_shape), noise(A.range_shape)
    expected = results(A, torch.float64), bent.transform_point(points), tm.warp(x, A.volume, bent)
    with second_device():
        there = bent.to(DEVICE)
        moved = there.transform_point(points).cpu(), tm.warp(x.to(DEVICE), A.volume, there).cpu()
        assert_close((results(A, torch.float64, DEVICE), *moved), expected)
        found = tm.wls(A, y.to(DEVICE), pose=there, iterations=1).cpu()
    assert_close(found, tm.wls(A, y, pose=bent, iterations=1))
