"""What only the emulated GPU can show: other schedules, launch limits, devices and streams."""

import contextlib
import mmap
from unittest import mock

import pytest
import torch
from gpu import routing
from gpu.problems import CASES, LOOPS, SCATTERS, assert_agree, name, problem
from gpu.routing import deterministic, routed

from tomomotion import backend

VALUES = [
    (kernel, way, None) for kernel in ("joseph", "voxel") for way in ("project", "backproject")
]


def in_both_orders(scan, case, controls):
    with routed("emulated"):
        forwards = scan.solve(*case)
        controls.reverse = 1
        backwards = scan.solve(*case)
        controls.reverse = 0
    return forwards, backwards


@pytest.mark.parametrize("case", CASES, ids=name)
def test_only_scatters_depend_on_the_schedule_and_only_by_default(controls, case):
    scan = problem((9, 10, 6), (9, 18), 4, cone=True, dtype=torch.float32)
    scatters = case in SCATTERS
    assert torch.equal(*in_both_orders(scan, case, controls)) != scatters
    if scatters:
        with deterministic():
            assert torch.equal(*in_both_orders(scan, case, controls))


@pytest.mark.parametrize("mode", [contextlib.nullcontext, deterministic])
@pytest.mark.parametrize("case", LOOPS, ids=name)
def test_work_beyond_the_largest_grid_is_split(controls, case, mode):
    scan = problem((9, 33, 3), (17, 18), 5, cone=True)
    expected = scan.solve(*case)
    for controls.max_grid in (3, 9):  # less and more than the blocks of one view
        with routed("emulated"), mode():
            assert_agree(scan.solve(*case), expected, torch.float64)


def test_gradients_sum_more_patches_than_a_block_has_threads(controls):
    scan = problem((2100, 1, 1), (3, 300), 3, cone=False)
    expected = scan.solve("voxel", "gradient", "exact")
    with routed("emulated"):
        assert_agree(scan.solve("voxel", "gradient", "exact"), expected, torch.float64)


@pytest.mark.parametrize("case", [*VALUES, ("joseph", "gradient", "exact")], ids=name)
def test_the_last_of_70000_views_are_reached(controls, case):
    scan = problem((2, 2, 2), (1, 3), 70_000, cone=True)
    scan.projections[:, :-20] = 0
    expected = scan.solve(*case)
    controls.last_blocks = 300  # enough to prepare every view
    with routed("emulated"):
        result = scan.solve(*case)
    last = {"project": (..., slice(-20, None), slice(None)), "gradient": slice(-20, None)}
    part = last.get(case[1], ...)
    assert expected[part].any()
    assert_agree(result[part], expected[part], torch.float64)


def untouched(*shape):
    """Zeros that take memory only where they are written."""
    size = 4 * torch.Size(shape).numel()
    try:
        pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    except OSError:
        pytest.skip("this machine cannot map 9 GB")
    return torch.frombuffer(pages, dtype=torch.float32).view(shape)


@pytest.mark.parametrize("case", VALUES, ids=name)
def test_the_far_corner_of_more_than_2_to_the_31_voxels_is_reached(controls, case):
    kernel, operation, _ = case
    small = problem((8, 32, 32), (9, 11), 3, cone=False, dtype=torch.float32)
    small.volume[:-1] = 0  # the one slice that the last block of every kernel covers
    small.views.vectors[:, 1, 0] += 3.5
    expected = small.solve(*case)
    large = untouched(2056, 1024, 1024)
    corner = large[-8:, -32:, -32:]
    small.views.vectors[:, 1] += (torch.tensor(large.shape) - torch.tensor(corner.shape)) / 2
    controls.last_blocks = 3
    with mock.patch.dict(backend._RUNNERS, cpu=routing.run_emulated):
        if operation == "project":
            corner.copy_(small.volume)
            result = torch.zeros_like(expected)
            backend.project(kernel, small.views, large, result)
        else:
            backend.backproject(kernel, small.views, small.projections, large)
            result, expected = corner[-1], expected[-1]
    assert expected.any()
    # float32 places a point 1,000 voxels from the centre to about 1e-4 of a voxel.
    torch.testing.assert_close(result, expected, rtol=0, atol=2e-3 * expected.abs().max())


def test_more_blocks_than_any_grid_holds_are_launched(controls):
    scan = problem((2, 2, 2), (1, 3), 70_000, cone=False, dtype=torch.float32)
    controls.last_blocks, controls.blocks = 274, 0  # enough to prepare every view
    with mock.patch.dict(backend._RUNNERS, cpu=routing.run_emulated):
        backend.project("voxel", scan.views, untouched(2056, 1024, 1024), scan.projections)
    bricks = 257 * 32 * 32
    assert controls.blocks == 274 + 70_000 * bricks + 70_000


@pytest.mark.parametrize("setting", ["device", "stream"])
def test_work_goes_to_torchs_device_and_stream_and_errors_say_what_to_do(controls, setting):
    setattr(controls, setting, 0)
    scan = problem((2, 2, 2), (2, 2), 1, cone=False)
    with routed("emulated"), pytest.raises(RuntimeError, match=r"wrong device or stream.*BLOCKING"):
        scan.solve("joseph", "project", None)


def test_running_out_of_scratch_memory_raises_torchs_error(controls):
    scan = problem((2, 2, 2), (2, 2), 1, cone=False)
    full = mock.patch("torch.empty", side_effect=torch.OutOfMemoryError)
    with routed("emulated"), full, pytest.raises(torch.OutOfMemoryError):
        scan.solve("joseph", "project", None)
