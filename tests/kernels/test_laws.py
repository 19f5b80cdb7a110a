"""What must hold on every geometry, however odd, for every kernel and instruction set."""

import contextlib
from unittest import mock

import numpy as np
import pytest
import torch
from closed_forms import MATCHED, distance, grid, random, scan
from gpu.problems import EXACT, KERNELS
from hypothesis import given, settings
from hypothesis import strategies as st

import tomomotion as tm
from tomomotion import backend

kernels = pytest.mark.parametrize("kernel", KERNELS)


class Problem:
    """Skewed voxels and detectors at any orientation, with the source far, near or inside."""

    def __init__(self, shape, rows, count, cols, cone, reach, seed):
        vectors = 0.2 * random(count, 4, 3, seed=seed)
        vectors += scan(cone, (1, 1), 2 * random(count, 3, seed=seed + 1), source=reach).vectors
        basis = torch.eye(3) + 0.2 * random(count, 3, 3, seed=seed + 2)
        self.views = backend.Views(vectors, basis.mT @ basis, cone)
        self.x, self.y = random(*shape, seed=seed + 3), random(rows, count, cols, seed=seed + 4)
        self.tangents = random(9, count, 4, 3, seed=seed + 5)

    def project(self, kernel, shift=0.0):
        out = torch.zeros_like(self.y)
        backend.project(
            kernel, self.views._replace(vectors=self.views.vectors + shift), self.x, out
        )
        return out

    def everything(self, kernel):
        """The result of every operation, by every scheme."""
        views, x, y, tangents = self.views, self.x, self.y, self.tangents
        results = {"A": self.project(kernel), "AT": torch.zeros_like(x)}
        backend.backproject(kernel, views, y, results["AT"])
        for scheme in ["volume", "detector"] + ["exact"] * (kernel in EXACT):
            results["gradient", scheme] = backend.gradient(kernel, scheme, views, x, y)
            if scheme != "detector":
                out = results["dA", scheme] = y.new_zeros(10, *y.shape)
                backend.project_derivatives(kernel, scheme, views, tangents, x, out)
            if scheme != "volume":
                out = results["dAT", scheme] = torch.zeros_like(x)
                backend.backproject_derivative(kernel, scheme, views, tangents[0], y, out)
        return results


sizes = st.sampled_from([1, 2, 3, 7, 16, 17, 35])
problems = st.builds(
    Problem,
    shape=st.tuples(sizes, sizes, sizes),
    rows=sizes,
    count=st.integers(1, 3),
    cols=sizes,
    cone=st.booleans(),
    reach=st.sampled_from([4.0, 30.0, 1000.0]),
    seed=st.integers(0, 10**6),
)


def assert_equal_sums(a, b, tolerance=1e-10):
    assert abs(a.sum() - b.sum()) <= tolerance * (a.norm() + b.norm()) + 1e-14


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@kernels
@settings(max_examples=25)
@given(p=problems)
def test_every_operation_is_a_transpose_of_the_others(kernel, p):
    results = p.everything(kernel)
    assert_equal_sums(results["A"] * p.y, results["AT"] * p.x)
    for key, result in results.items():
        if key[0] == "dA":
            torch.testing.assert_close(result[0], results["A"])
            for image, tangent in zip(result[1:], p.tangents, strict=True):
                assert_equal_sums(image * p.y, results["gradient", key[1]] * tangent, 1e-8)
        elif key[0] == "dAT":
            assert_equal_sums(result * p.x, results["gradient", key[1]] * p.tangents[0], 1e-8)


@pytest.mark.parametrize("kernel", EXACT)
@settings(max_examples=25)
@given(p=problems)
def test_exact_derivative_images_are_finite_differences(kernel, p):
    images = p.y.new_zeros(2, *p.y.shape)
    backend.project_derivatives(kernel, "exact", p.views, p.tangents[:1], p.x, images)
    step = 1e-8 * p.tangents[0]
    expected = (p.project(kernel, step) - p.project(kernel, -step)) / 2e-8
    # A sample that crosses a kink of the interpolation within the step spoils its pixel.
    wrong = (images[1] - expected).abs() > 1e-4 * (1 + expected.abs().max())
    assert wrong.sum() <= 0.002 * wrong.numel()


@kernels
@pytest.mark.parametrize("cone", [True, False], ids=["cone", "parallel"])
def test_all_instruction_sets_and_both_precisions_agree(kernel, cone):
    p = Problem((19, 35, 21), 37, 2, 34, cone, 60.0, seed=7)
    expected = p.everything(kernel)
    for dtype, tolerance in (torch.float64, 1e-11), (torch.float32, 1e-4):
        p.x, p.y = p.x.to(dtype), p.y.to(dtype)
        for name in backend._cpu.instruction_sets():
            with mock.patch.object(backend, "instruction_set", return_value=name):
                for key, result in p.everything(kernel).items():
                    # An exact derivative jumps where rounding moves a sample to the next cell.
                    jumps = dtype == torch.float32 and key[1:] == ("exact",)
                    assert distance(result, expected[key]) < (0.03 if jumps else tolerance), (
                        name,
                        key,
                    )


@kernels
def test_results_repeat_bit_for_bit_with_any_number_of_threads(kernel):
    p = Problem((33, 40, 37), 45, 2, 50, True, 80.0, seed=3)
    p.x, p.y = p.x.float(), p.y.float()
    with threads(1):
        expected = p.everything(kernel)
    with threads(3):
        for key, result in p.everything(kernel).items():
            assert torch.equal(result, expected[key]), key


@pytest.mark.parametrize("model", MATCHED)
@pytest.mark.parametrize("size", [7, 8])
def test_the_adjoint_holds_along_faces_and_diagonals(model, size):
    turns = [[torch.pi / 4 * eighth, 0, 0] for eighth in range(8)]
    A = tm.operator(grid((8, 8, 8)), scan(False, (size, size), turns), model=model)
    x, y = random(8, 8, 8), random(size, 8, size, seed=1)
    assert_equal_sums(A(x) * y, A.T(y) * x)


@pytest.mark.parametrize("model", ["joseph", "voxel", "footprint"])
@pytest.mark.parametrize("pixel", [0.3, 1.1, 5.0])
def test_the_adjoint_holds_for_long_lines_and_any_size_of_pixel(model, pixel):
    """Lines of several runs, partly on the detector, and footprints from a dot to many strokes."""
    angles = torch.tensor([0.02, 0.7, 1.55])[:, None] * torch.tensor([1.0, 0.03, -0.02])
    rest = tm.cone_vec(
        shape=(round(12 / pixel), round(700 / pixel)),
        src_pos=(0, -900, 0),
        det_pos=(0, 300, 0),
        det_v=(pixel, 0, 0),
        det_u=(0, 0, pixel),
    )
    volume = tm.Volume((6, 21, 590), (0, 0, 0), torch.eye(3))
    A = tm.operator(volume, tm.Pose(rotation=angles) * rest, model=model)
    x, y = random(*A.domain_shape, seed=0), random(*A.range_shape, seed=1)
    assert_equal_sums(A(x) * y, x * A.T(y))
    assert distance(A(x.float()), A(x)) < 1e-3
    assert distance(A.T(y.float()), A.T(y)) < 1e-3


@pytest.mark.parametrize("model", ["joseph", "footprint"])
def test_voxels_beyond_32_bit_offsets_are_reached(model):
    try:
        x = np.zeros((2100, 1024, 1024), np.float32)  # pages that are never written cost nothing
    except MemoryError:
        pytest.skip("the system refuses 9 GB of untouched memory")
    x[-3:, -3:, -3:] = 1
    corner = tm.Pose(translation=(1048.5, 510.5, 510.5))
    geometry = corner * scan(False, (1, 1), [[0, 0, 0], [torch.pi / 2, 0, 0]])
    A = tm.operator(grid(x.shape), geometry, model=model)
    np.testing.assert_allclose(A(x), np.full((1, 2, 1), 3), rtol=1e-3)
