"""Odd arrays simply work, and bad arguments get an error that says what to change."""

import _thread
import signal
import threading

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from operator_scenes import VIEWS, motion, noise, scene
from torch.testing import assert_close

import tomomotion as tm
from tomomotion import arrays


@pytest.fixture(params=["A", "A.T"])
def B(request):
    A = tm.operator(*scene())
    return A if request.param == "A" else A.T


def counts(shape):
    return (noise(shape) * 100).round().numpy().astype(np.float32)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def in_records(array):
    records = np.zeros(array.shape, dtype=[("flag", "u1"), ("value", "f4")])
    records["value"] = array
    return records["value"]


ODD_ARRAYS = {
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "negative strides": lambda a: a[::-1, :, ::-1].copy()[::-1, :, ::-1],
    "read-only": read_only,
    "big-endian": lambda a: a.astype(">f4"),
    "uint16": lambda a: a.astype(np.uint16),
    "int64": lambda a: a.astype(np.int64),
    "float16": lambda a: a.astype(np.float16),
    "unaligned": in_records,
    "integer tensor": lambda a: torch.from_numpy(a).int(),
    "transposed tensor": lambda a: torch.from_numpy(a.T.copy()).permute(2, 1, 0),
    "negated tensor": lambda a: torch._neg_view(-torch.tensor(a)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ODD_ARRAYS)
def test_odd_arrays_give_the_same_result_and_stay_intact(B, kind):
    data = counts(B.domain_shape)
    odd = ODD_ARRAYS[kind](data)
    result = B(odd)
    assert type(result) is type(odd)
    np.testing.assert_array_equal(np.asarray(result), B(data), strict=True)
    assert odd.tolist() == data.tolist()


@pytest.mark.parametrize("dtype", ["f4", "f8", ">f8"])
def test_floats_keep_their_precision(B, dtype):
    assert B(counts(B.domain_shape).astype(dtype)).dtype == np.dtype(dtype[-2:])


def test_numpy_in_gives_numpy_out_even_if_the_pose_has_gradients(B):
    pose = tm.Pose(*(each.requires_grad_() for each in motion()))
    data = noise(B.domain_shape)
    np.testing.assert_allclose(B(data.numpy(), pose=pose), B(data, pose=pose).detach(), atol=1e-12)


def test_an_empty_batch_gives_an_empty_batch(B):
    assert B(torch.zeros(0, 2, *B.domain_shape)).shape == (0, 2, *B.range_shape)


OUTPUTS = {
    "array": lambda shape: np.ones(shape, np.float32),
    "double": np.ones,
    "big-endian": lambda shape: np.ones(shape, ">f4"),
    "reversed": lambda shape: np.ones(shape, np.float32)[::-1],
    "tensor": torch.ones,
    "strided tensor": lambda shape: torch.ones(*shape, 2)[..., 0],
}


@pytest.mark.parametrize("additive", [False, True])
@pytest.mark.parametrize("back", [False, True])
@pytest.mark.parametrize("kind", OUTPUTS)
def test_out_is_overwritten_or_added_to(kind, back, additive):
    A = tm.operator(*scene(), additive=additive)
    B = A.T if back else A
    data, out = counts(B.domain_shape), OUTPUTS[kind](B.range_shape)
    assert B(data, out=out) is out
    np.testing.assert_allclose(np.asarray(out), B(data) + additive, rtol=1e-5)


def test_gradients_flow_through_out(B):
    data, out = noise(B.domain_shape).requires_grad_(), noise(B.range_shape)
    B(data, out=out)
    assert_close(*(torch.autograd.grad(y.square().sum(), data) for y in (out, B(data))))


def test_autograd_notices_that_out_was_overwritten():
    A = tm.operator(*scene(), additive=True)
    out, scale = noise(A.range_shape), torch.ones((), requires_grad=True)
    loss = (scale * out).sum()
    A(noise(A.domain_shape), out=out)
    with pytest.raises(RuntimeError, match="inplace"):
        loss.backward()


@pytest.mark.parametrize("input_kind", [np.asarray, torch.from_numpy])
@pytest.mark.parametrize("out_kind", [np.asarray, torch.from_numpy])
def test_out_may_touch_the_input_but_not_overlap_it(B, input_kind, out_kind):
    size, out_size = np.prod(B.domain_shape), np.prod(B.range_shape)
    memory = np.ones(size + out_size)
    data = input_kind(memory[:size].reshape(B.domain_shape))
    with pytest.raises(ValueError, match="out overlaps"):
        B(data, out=out_kind(memory[size - 1 : -1].reshape(B.range_shape)))
    assert (memory == 1).all()
    B(data, out=out_kind(memory[size:].reshape(B.range_shape)))
    np.testing.assert_array_equal(memory[size:], B(np.ones(B.domain_shape)).ravel())


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda shape: np.zeros(shape[1:]), ValueError, "out must have shape"),
        (lambda shape: np.zeros(shape, int), TypeError, "floating-point"),
        (lambda shape: read_only(np.zeros(shape)), ValueError, "read-only"),
        (lambda shape: np.zeros(shape).tolist(), TypeError, "not list"),
        (lambda shape: torch.zeros(()).expand(shape), ValueError, "share memory"),
        (lambda shape: torch.zeros(shape, device="meta"), ValueError, "Mixed devices"),
    ],
)
def test_an_unusable_out_is_refused(B, make, error, message):
    with pytest.raises(error, match=message):
        B(noise(B.domain_shape), out=make(B.range_shape))


@pytest.mark.parametrize("data", [None, "volume", {}, np.zeros(3, complex), torch.zeros(3) * 1j])
def test_data_must_be_real_numbers(B, data):
    with pytest.raises(TypeError, match="real"):
        B(data)


def test_wrong_shapes_are_explained():
    A = tm.operator(*scene())
    with pytest.raises(ValueError, match=r"volume must have shape \(4, 5, 6\).*has \(5, 6\)"):
        A(np.zeros((5, 6)))
    with pytest.raises(ValueError, match="out of order"):
        A.jacobian(np.zeros((6, 5, 4)))
    with pytest.raises(ValueError, match="views and rows look swapped"):
        A.T(np.zeros(A.range_shape).swapaxes(0, 1))
    with pytest.raises(ValueError, match="batch dimensions"):
        A(np.zeros((2, 4, 5, 6)), pose=tm.Pose(torch.zeros(3, VIEWS, 3)))


def test_bad_poses_are_refused(B):
    data = noise(B.domain_shape)
    with pytest.raises(ValueError, match="pose has 2 steps, but the scan has 3 views"):
        B(data, pose=tm.Pose(torch.zeros(2, 3)))
    with pytest.raises(ValueError, match="not rigid"):
        B(data, pose=np.diag([2.0, 1, 1, 1]))
    with pytest.raises(TypeError, match="pose must be"):
        B(data, pose="still")
    with pytest.raises(TypeError, match="write pose="):
        B(data, tm.Pose())
    with pytest.raises(ValueError, match="Mixed devices"):
        B(data, pose=tm.Pose(torch.zeros(3, device="meta")))


def test_the_number_of_poses_is_checked_everywhere():
    (vg, pg), pose = scene(), tm.Pose(torch.zeros(2, 3))
    with pytest.raises(ValueError, match="2 steps, but the scan has 3 views"):
        tm.operator(pose * vg, pg)
    with pytest.raises(ValueError, match="2 steps, but the scan has 3 views"):
        tm.operator(vg, pg).jacobian(np.zeros((4, 5, 6)), pose=pose)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_pose_that_an_optimiser_ruined_is_refused(B, value):
    shift = torch.zeros(VIEWS, 3, requires_grad=True)
    pose = tm.Pose(shift)
    with torch.no_grad():
        shift[1, 2] = value
    with pytest.raises(ValueError, match=r"(?i)finite|nan"):
        B(noise(B.domain_shape), pose=pose)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"model": "fast"}, ValueError, "model must be one of"),
        ({"model": "siddon", "gradient": "exact"}, ValueError, "must be 'continuous'"),
        ({"gradient": "numerical"}, ValueError, "'exact' or 'continuous'"),
        ({"backend": "cuda"}, ValueError, "backend must be"),
        ({"backend": "astra", "model": "voxel"}, ValueError, "only model='astra'"),
        ({"voxel_supersampling": 0}, ValueError, "at least 1"),
        ({"voxel_supersampling": "joseph"}, TypeError, "model='joseph'"),
        ({"detector_supersampling": 1.5}, TypeError, "integer"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        tm.operator(*scene(), **options)


def test_the_geometries_must_be_both_there_and_in_order():
    vg, pg = scene()
    with pytest.raises(TypeError, match="the volume comes first"):
        tm.operator(pg, vg)
    with pytest.raises(TypeError, match="got only a dict"):
        tm.operator(vg)
    with pytest.raises(TypeError, match="its own geometries"):
        tm.operator(tm.operator(vg, pg), pg)


def test_an_output_too_large_for_memory_is_refused():
    A = tm.operator(*scene(det_shape=(2_000_000, 2_000_000)))
    for call in (A, A.jacobian):
        with pytest.raises(MemoryError, match="GB"):
            call(np.zeros(A.domain_shape))
    A = tm.operator(*scene(shape=(30_000,) * 3))
    with pytest.raises(MemoryError, match="GB"):
        A.T(torch.zeros(A.range_shape, requires_grad=True))


def interrupted(B):
    """What ``B`` has written of its result for ones, if Ctrl-C comes with the first values."""
    data, out = torch.ones(B.domain_shape), torch.zeros(B.range_shape)
    over = threading.Event()

    def interrupt_once_running():
        while not over.wait(0.01):
            if out.view(-1)[::1009].any():
                return _thread.interrupt_main()

    # A shell's background jobs ignore SIGINT, and then Python installs no handler for it.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    watcher = threading.Thread(target=interrupt_once_running)
    watcher.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            B(data, out=out)
    finally:
        over.set()
        watcher.join()
        signal.signal(signal.SIGINT, handler)
    return out


def test_ctrl_c_leaves_most_of_a_long_projection_undone():
    vg, pg = scene(views=2000, shape=(300, 300, 300), det_shape=(128, 128))
    sample = tm.operator(vg, pg[::1000])(torch.ones(300, 300, 300))
    assert interrupted(tm.operator(vg, pg)).sum() < 0.5 * 1000 * sample.sum()


def test_ctrl_c_leaves_most_of_a_long_backprojection_undone():
    vg, pg = scene(views=20_000, shape=(200, 200, 200), det_shape=(8, 8))
    sample = tm.operator(vg, pg[::10_000]).T(torch.ones(8, 2, 8))
    assert interrupted(tm.operator(vg, pg).T).sum() < 0.5 * 10_000 * sample.sum()


@settings(max_examples=60)
@given(st.data())
def test_overlap_agrees_with_writing_through_one_view_and_reading_the_other(data):
    memory = np.zeros((4, 5, 6))
    a, b = (memory[tuple(data.draw(st.slices(n)) for n in memory.shape)] for _ in range(2))
    a[...] = 1
    assert arrays.overlap(a, b) == b.any()
