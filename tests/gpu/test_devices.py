"""The Python code keeps to the device of its input: a pretend one, and the card if there is one."""

import contextlib
from unittest import mock

import matplotlib.figure
import pytest
import torch
from gpu import pretend

import tomomotion as tm
from tomomotion import backend
from tomomotion.cli.check import _scan

VIEWS, LABELS = 16, torch.nn.functional.pad(torch.ones(4, 4, 4), [2, 6] * 3)
needs_card = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")


@pytest.fixture(params=["pretend"] + ["cuda"] * torch.cuda.is_available())
def device(request):
    if request.param == "cuda":
        yield torch.device("cuda", torch.cuda.device_count() - 1)
        return
    with pretend.second_device():
        yield pretend.DEVICE


@pytest.fixture(scope="module")
def scan():
    A = _scan(12, VIEWS, cone=True)
    generator = torch.Generator().manual_seed(0)
    motion = 0.03 * torch.randn(2, VIEWS, 3, generator=generator, dtype=torch.float64)
    x = tm.phantom.head(12).double()
    return A, x, A(x, pose=pose_of(motion)), motion


def pose_of(motion):
    return tm.Pose(translation=motion[0], rotation=motion[1])


def with_gradients(function):
    def task(A, *tensors):
        tensors = [tensor.detach().requires_grad_() for tensor in tensors]
        result = function(A, *tensors)
        gradients = torch.autograd.grad(result.square().sum(), tensors, allow_unused=True)
        return [result, *(each for each in gradients if each is not None)]

    return task


def curved(A):
    return tm.operator(
        A.volume,
        A.geometry.replace(
            det_radius=torch.tensor(900.0).to(A.geometry.vectors, non_blocking=True)
        ),
    )


def by_parts(A, motion):
    return tm.PartMotion({0: tm.Pose(), 1: pose_of(motion)}, LABELS, A.volume, rough=True)


def bent(A, motion):
    return tm.Deformation(100 * motion[0, :8].view(1, 2, 2, 2, 3), 10 * motion[1, :, :1], A.volume)


def second_order(A, x, y, motion):
    loss = (A(x, pose=pose_of(motion)) - y).square().sum()
    return torch.autograd.grad(loss, x, create_graph=True)[0]


def shifted_source(A, x, y, motion):
    g = A.geometry.to(x.device)
    beam = tm.cone_vec(
        shape=g.det_shape,
        src_pos=g.src_pos + motion[0],
        det_pos=g.det_pos,
        det_v=(1, 0, 0),
        det_u=g.det_u,
    )
    return tm.operator(A.volume, beam)(x)


def from_matrices(A, x, y, motion):
    P = A.geometry.transformed(pose_of(motion)).to_matrices()
    return tm.operator(A.volume, tm.from_matrices(P, shape=A.geometry.det_shape, pixel_size=1))(x)


def pose_algebra(A, x, y, motion):
    spline = tm.Pose.from_spline(motion[0, :4], motion[1, :4], views=VIEWS)
    euler = tm.Pose.from_euler(motion[0], motion[1], (1, 2, 3))
    pose = tm.Pose.from_matrix((spline * euler.inv * tm.Pose(rotation=(0.1, 0, 0))).matrix)
    return pose[[1, 3]].rotation


def losses(A, x, y, motion):
    similar = tm.losses.mse, tm.losses.ncc, tm.losses.gradient_ncc, tm.losses.ssim
    sharp = tm.losses.gradient_entropy, tm.losses.total_variation, tm.losses.negative_variance
    values = [loss(y, y.roll(1, 1), mask=y > 0.01) for loss in similar]
    return torch.stack(values + [loss(x) for loss in sharp])


PROJECTIONS = {
    "project": lambda A, x, y, m: A(x, pose=pose_of(m)),
    "backproject": lambda A, x, y, m: A.T(y, pose=pose_of(m)),
    "at rest": lambda A, x, y, m: A.T(A(x)),
    "posed volume": lambda A, x, y, m: tm.operator(pose_of(m) * A.volume, A.geometry)(x),
    "continuous": lambda A, x, y, m: tm.operator(A, model="siddon")(x, pose=pose_of(m)),
    "batch": lambda A, x, y, m: A(torch.stack([x, 2 * x]), pose=pose_of(m)),
    "second order": second_order,
    "curved": lambda A, x, y, m: curved(A).T(curved(A)(x, pose=pose_of(m))),
}
DIFFERENTIABLE = {
    **PROJECTIONS,
    "supersampled": lambda A, x, y, m: tm.operator(A, None, 2, 2)(x, pose=pose_of(m)),
    "shifted source": shifted_source,
    "matrices": from_matrices,
    "pose algebra": pose_algebra,
    "losses": losses,
    "parts": lambda A, x, y, m: A(x, pose=by_parts(A, m)),
    "deformed points": lambda A, x, y, m: bent(A, m).transform_point(1000 * m[0]),
    "fdk": lambda A, x, y, m: tm.fdk(A, y, pose=pose_of(m), window="hann", pad=0.2),
}
TASKS = {
    **{name: with_gradients(function) for name, function in DIFFERENTIABLE.items()},
    "jacobian": lambda A, x, y, m: A.jacobian(x, pose=pose_of(m)),
    "curved jacobian": lambda A, x, y, m: curved(A).jacobian(x, pose=pose_of(m)),
    "curved points": lambda A, x, y, m: [curved(A).geometry.project_point(m[0])],
    "pose on the cpu": lambda A, x, y, m: A.jacobian(x, pose=pose_of(m.cpu())),
    "out": lambda A, x, y, m: [A(x, out=torch.empty_like(y))],
    "short scan": lambda A, x, y, m: [tm.fdk(tm.operator(A.volume, A.geometry[:11]), y[:, :11])],
    "parallel fbp": lambda A, x, y, m: [tm.fdk(_scan(12, VIEWS, cone=False), y)],
    "offset fdk": lambda A, x, y, m: [
        tm.fdk(A, y, pose=tm.Pose(0.2 * A.geometry.det_u.to(m.device)))
    ],
    "helical fdk": lambda A, x, y, m: [_fdk_along(A, y, m, travel=200)],
    "resampled fdk": lambda A, x, y, m: [_fdk_along(A, y, m, roll=1.5)],
    "fdk in slabs": lambda A, x, y, m: [tm.fdk(A, y, out=torch.empty(x.shape)).to(y)],
    "wls with a prior": lambda A, x, y, m: [
        tm.wls(A, y, total_variation=0.1, prior=x, iterations=2)
    ],
    "masked wls": lambda A, x, y, m: [tm.wls(A, y, weights=y > y.mean() / 4, iterations=1)],
    "wls": lambda A, x, y, m: [tm.wls(A, y, pose=pose_of(m), photons=1e4, iterations=2)],
    "wls by parts": lambda A, x, y, m: [
        tm.wls(A, y, pose=by_parts(A, m), nonnegative=True, iterations=2)
    ],
    "penalised wls": lambda A, x, y, m: [
        tm.wls(A, y, weights=1 + y, penalty=0.1, huber=0.01, nonnegative=True, iterations=2)
    ],
}


def _fdk_along(A, y, m, travel=0.0, roll=0.0):
    time = torch.linspace(-1, 1, VIEWS).double()[:, None]
    beam = torch.nn.functional.normalize(A.geometry.src_pos.cpu())
    pose = tm.Pose(time * time.new_tensor([travel, 0, 0]), time * roll * beam)
    return tm.fdk(A, y, pose=pose.to(m.device))


def stop_soon():
    steps = iter(range(1000))
    return lambda step: next(steps) >= 2


ESTIMATORS = {
    "register": lambda A, x, y: tm.register(A, x, y, starts=2, iterations=2),
    "shared": lambda A, x, y: tm.register(A, x, y, shared=True, starts=2, iterations=2, mask=y > 0),
    "adam": lambda A, x, y: tm.register(A, x, y, method="adam", starts=1, iterations=2),
    "patches": lambda A, x, y: tm.register(
        A, x, y, shared=True, parts=x > x.mean(), starts=1, callback=lambda _: True
    ).parts[1],
    "calibrate": lambda A, x, y: tm.calibrate(A, x, y, dof=9, starts=1, smoothness=1.0),
    "autofocus": lambda A, x, y: tm.autofocus(A, y, knots=4, callback=stop_soon()),
    "align": lambda A, x, y: tm.align(A, y, iterations=2),
}


@pytest.mark.parametrize("where", ["on the cpu", "moved"])
@pytest.mark.parametrize("task", TASKS)
def test_results_stay_on_the_device_and_match_the_cpu(scan, device, task, where):
    A, *tensors = scan
    expected = TASKS[task](A, *tensors)
    A = A.to(device) if where == "moved" else A
    results = TASKS[task](A, *(tensor.to(device) for tensor in tensors))
    for result, reference in zip(results, expected, strict=True):
        assert result.device == device
        torch.testing.assert_close(result.detach().cpu(), reference.detach())


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_estimators_stay_on_the_device(scan, device, estimator):
    A, x, y, _ = scan
    fit = ESTIMATORS[estimator](A, x.to(device), y.to(device))
    for tensor in (fit.pose.matrix, fit.geometry.vectors, fit.score, fit.converged):
        assert tensor.device == device
    assert tm.fdk(A, y.to(device), pose=fit.pose).isfinite().all()
    assert isinstance(tm.plot.motion(fit), matplotlib.figure.Figure)


def test_align_follows_parts_on_the_device(scan, device):
    A, _, y, _ = scan
    fit = tm.align(A, y.to(device), parts=LABELS, iterations=1)
    assert fit.parts[1].pose.device == fit.parts[1].score.device == device
    assert tm.fdk(A, y.to(device), pose=fit.pose).isfinite().all()


def test_align_finds_a_deformation_on_the_device(scan, device):
    A, x, _, _ = scan
    stretch = torch.zeros(1, 2, 2, 2, 3)
    stretch[0, 0, ..., 0], stretch[0, 1, ..., 0] = -1.5, 1.5
    breathing = tm.Deformation(stretch, (2.0 * torch.arange(VIEWS)[:, None]).sin(), A.volume)
    y = A(x, pose=breathing).to(device)
    fit = tm.align(A, y, deformable=True, free=(), iterations=1)
    assert fit.pose.device == fit.score.device == device
    assert fit.pose.fields.any()
    assert tm.fdk(A, y, pose=fit.pose).isfinite().all()


def test_register_waits_about_once_for_each_kernel_call(scan):
    A, x, y, _ = scan
    with pretend.second_device() as waits:
        x, y = x.to(pretend.DEVICE), y[:, :1].to(pretend.DEVICE)
        with mock.patch.object(backend, "_run", wraps=backend._run) as kernel:
            tm.register(A.replace(geometry=A.geometry[:1]), x, y, loss="ncc", starts=2)
    assert 0 < len(waits) <= kernel.call_count + 8


def test_the_pretend_device_catches_what_a_gpu_would():
    with pretend.second_device():
        there = torch.arange(3.0).to(pretend.DEVICE)
        assert (there + torch.tensor(1.0)).tolist() == [1, 2, 3]
        with pytest.raises(RuntimeError, match="two devices"):
            there + torch.ones(3)
        with pytest.raises(RuntimeError, match="two devices"):
            torch.ones(3)[there.long()]
        with pytest.raises((RuntimeError, TypeError), match="numpy"):
            there.numpy()
        for refused in (there.nanmedian, there.cumsum):
            with pytest.raises(RuntimeError, match="deterministic"):
                refused(0)


@pytest.mark.parametrize("task", PROJECTIONS)
def test_projections_and_their_gradients_never_wait_for_the_device(scan, task):
    with pretend.second_device() as waits:
        operands = [each.to(pretend.DEVICE) for each in scan]
        assert waits, "copying the geometry must count"
        waits.clear()
        TASKS[task](*operands)
    assert waits == []


@contextlib.contextmanager
def forbid_waiting():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@needs_card
@pytest.mark.parametrize("task", PROJECTIONS)
def test_a_card_works_on_the_current_stream_without_waiting(scan, task):
    expected = TASKS[task](*scan)
    with torch.cuda.stream(torch.cuda.Stream()):
        A, x, y, motion = (each.to("cuda") for each in scan)
        late = torch.zeros_like(x)
        with forbid_waiting():
            torch.cuda._sleep(10**8)  # a kernel on another stream would read `late` too early
            results = TASKS[task](A, late.copy_(x), y, motion)
        for result, reference in zip(results, expected, strict=True):
            torch.testing.assert_close(result.detach().cpu(), reference.detach())
