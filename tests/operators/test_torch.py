"""The operator under autograd, torch.func, the compiler and autocast."""

import copy
import pickle

import pytest
import torch
from operator_scenes import VIEWS, blob, motion, noise, scene
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.testing import assert_close

import tomomotion as tm
from tomomotion.operators import kept

both_directions = pytest.mark.parametrize("back", [False, True], ids=["A", "A.T"])
exact_models = pytest.mark.parametrize("model", ["astra", "joseph", "voxel"])
# Interpolation has kinks, so the step must be small enough not to straddle one.
CHECK = {"eps": 1e-7, "atol": 1e-5, "rtol": 1e-4}


def posed(back, **options):
    """A function of data, translation and rotation, and arguments for it."""
    A = tm.operator(*scene(cone=options.pop("cone", True)), **options)
    B = A.T if back else A
    return lambda data, t, r: B(data, pose=tm.Pose(t, r)), (noise(B.domain_shape), *motion())


def leaves(tensors):
    return [tensor.detach().clone().requires_grad_() for tensor in tensors]


@exact_models
@both_directions
@pytest.mark.parametrize("cone", [True, False], ids=["cone", "parallel"])
def test_gradcheck_passes_for_data_and_pose(model, back, cone):
    f, args = posed(back, model=model, cone=cone)
    assert gradcheck(f, leaves(args), fast_mode=True, check_forward_ad=True, **CHECK)


@exact_models
@both_directions
@pytest.mark.parametrize("cone", [True, False], ids=["cone", "parallel"])
def test_gradcheck_passes_for_all_twelve_numbers(model, back, cone):
    vg, pg = scene(cone=cone)
    build, first = (tm.cone_vec, "src_pos") if cone else (tm.parallel_vec, "ray_dir")
    A = tm.operator(vg, pg)
    data, weights = noise(A.domain_shape), noise(A.range_shape)

    def f(vectors):
        named = dict(zip([first, "det_pos", "det_v", "det_u"], vectors.unbind(1), strict=True))
        B = tm.operator(vg, build(shape=pg.det_shape, **named), model=model)
        return (B.T(weights) * data).sum() if back else (B(data) * weights).sum()

    assert gradcheck(f, leaves([pg.vectors]), **CHECK)


@both_directions
def test_batched_gradients_agree_with_single_ones(back):
    f, args = posed(back)
    options = {"check_batched_grad": True, "check_batched_forward_grad": True}
    assert gradcheck(f, leaves(args), fast_mode=True, check_forward_ad=True, **options, **CHECK)


@pytest.mark.parametrize("cone", [True, False], ids=["cone", "parallel"])
def test_one_pass_and_two_passes_give_the_same_gradient(monkeypatch, cone):
    f, args = posed(back=False, cone=cone)
    args = leaves(args)
    once = f(*args)
    monkeypatch.setattr(kept, "MAX_BYTES", 0)
    twice = f(*args)
    assert type(once.grad_fn) is not type(twice.grad_fn)
    weights = noise(once.shape)
    assert_close(once, twice)
    assert_close(*(torch.autograd.grad(y, args, weights) for y in (once, twice)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 3, 7), (130, 2, 301)])
def test_kept_images_are_summed_with_their_pixels_levers(shape, dtype):
    whole = torch.randint(-9, 10, (8, *shape), dtype=dtype)  # so that no sum is rounded
    images, weights = whole[:7], whole[7]
    down, across = (torch.arange(n).double() - (n - 1) / 2 for n in (shape[0], shape[2]))
    first, pixel = (images[1:].double() * weights).split(3)
    terms = torch.stack([first, pixel, pixel * down[:, None, None], pixel * across])
    expected = torch.einsum("nirvc->vni", terms)
    assert torch.equal(kept.gradient(images, weights, torch.zeros(shape[1], 4, 3)), expected)


@both_directions
def test_gradients_whose_signs_or_zeros_are_only_flags_are_read_rightly(back):
    f, args = posed(back)
    args = leaves(args)
    result = f(*args)
    weights = noise(result.shape)
    flagged, plain = (
        torch.autograd.grad(result, args, each, retain_graph=True)
        for each in (torch._neg_view(weights), -weights)
    )
    assert_close(flagged, plain)
    assert not any(each.any() for each in torch.autograd.grad(result.sgn().sum(), args))
    zeros = torch._efficientzerotensor(args[0].shape, dtype=result.dtype)
    assert not f(zeros, *motion()).any()


def test_a_pose_may_change_before_backward_if_autograd_saved_copies():
    f, args = posed(back=False)
    args = leaves(args)
    expected = torch.autograd.grad(f(*args).square().sum(), args)
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, lambda copy: copy):
        loss = f(*args).square().sum()
    with torch.no_grad():
        args[2] += 0.5
    assert_close(torch.autograd.grad(loss, args), expected)


def test_forward_mode_passes_through_a_backward_pass():
    f, args = posed(back=False)
    args = leaves(args)
    result = f(*args)
    weights, change = noise(result.shape), noise(result.shape, seed=1)
    expected = torch.autograd.grad(result, args, change, retain_graph=True)
    with forward_ad.dual_level():
        grads = torch.autograd.grad(result, args, forward_ad.make_dual(weights, change))
        assert_close([forward_ad.unpack_dual(each).tangent for each in grads], list(expected))


@both_directions
def test_a_vjp_can_be_called_later_without_a_graph(back):
    f, args = posed(back)
    result, pull = torch.func.vjp(f, *args)
    weights, args = noise(result.shape), leaves(args)
    with torch.no_grad():
        found = pull(weights)
    assert_close(found, torch.autograd.grad(f(*args), args, weights))


@both_directions
def test_double_backward_works_in_the_data(back):
    f, (data, t, r) = posed(back)
    assert gradgradcheck(lambda x: f(x, t, r).square(), leaves([data]), fast_mode=True)


@both_directions
def test_the_pose_gradient_is_differentiable_in_the_data(back):
    f, (data, t, r) = posed(back)
    pose = leaves([t, r])

    def pose_gradient(x):
        return torch.autograd.grad(f(x, *pose).square().sum(), pose, create_graph=True)

    x = leaves([data])[0]
    direction, weights = noise(x.shape, seed=5), motion(seed=6)

    def score(x):
        return sum((g * w).sum() for g, w in zip(pose_gradient(x), weights, strict=True))

    (slope,) = torch.autograd.grad(score(x), x)
    expected = (score(x + direction) - score(x - direction)) / 2  # exact for a quadratic
    assert_close((slope * direction).sum(), expected)


@both_directions
def test_the_data_gradient_is_differentiable_in_the_pose(back):
    f, (data, t, r) = posed(back)
    x = leaves([data])[0]

    def data_gradient(t, r):
        return torch.autograd.grad(f(x, t, r).square().sum(), x, create_graph=True)[0]

    assert gradcheck(data_gradient, leaves([t, r]), fast_mode=True, **CHECK)


@both_directions
def test_forward_mode_nests(back):
    f, (data, t, r) = posed(back)
    change = (noise(data.shape, seed=4), *motion(seed=5))

    def slope(x):
        return torch.func.jvp(f, (x, t, r), change)[1]

    expected = slope(data + change[0]) - slope(data)  # exact, since the slope is affine in x
    assert_close(torch.func.jvp(slope, (data,), change[:1])[1], expected)


@both_directions
@pytest.mark.parametrize("route", ["backward", "hessian", "jacrev", "jacfwd", "functional"])
def test_second_derivatives_in_the_pose_raise(back, route):
    f, (data, t, r) = posed(back)

    def loss(t):
        return f(data, t, r).sum()

    def twice_backward(t):
        t = t.requires_grad_()
        torch.autograd.grad(loss(t), t, create_graph=True)[0].sum().backward()

    second = {
        "backward": twice_backward,
        "hessian": torch.func.hessian(loss),
        "jacrev": torch.func.jacrev(torch.func.jacrev(loss)),
        "jacfwd": torch.func.jacfwd(torch.func.jacfwd(loss)),
        "functional": lambda t: torch.autograd.functional.hessian(loss, t),
    }[route]
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        second(t)


@both_directions
def test_func_grad_and_jvp_agree_with_backward(back):
    f, args = posed(back)

    def loss(*args):
        return f(*args).square().sum()

    tracked = leaves(args)
    expected = torch.autograd.grad(loss(*tracked), tracked)
    assert_close(torch.func.grad(loss, argnums=(0, 1, 2))(*args), expected)
    tangents = tuple(noise(each.shape, seed=3) for each in args)
    slope = sum((g * t).sum() for g, t in zip(expected, tangents, strict=True))
    assert_close(torch.func.jvp(loss, args, tangents)[1], slope)
    with forward_ad.dual_level():
        duals = map(forward_ad.make_dual, args, tangents)
        assert_close(forward_ad.unpack_dual(loss(*duals)).tangent, slope)


@both_directions
@pytest.mark.parametrize("batched", [(0,), (1, 2), (0, 1, 2)], ids=["data", "pose", "both"])
def test_batches_and_vmap_equal_a_loop(back, batched):
    f, args = posed(back)
    args = [torch.stack([a, 0.5 * a, -a]) if i in batched else a for i, a in enumerate(args)]
    dims = tuple(0 if i in batched else None for i in range(3))
    entries = [[a[n] if i in batched else a for i, a in enumerate(args)] for n in range(3)]
    expected = torch.stack([f(*entry) for entry in entries])
    assert_close(f(*args), expected)
    assert_close(torch.func.vmap(f, dims)(*args), expected)

    gradient = torch.func.grad(lambda *args: f(*args).square().sum(), argnums=2)
    expected = torch.stack([gradient(*entry) for entry in entries])
    assert_close(torch.func.vmap(gradient, dims)(*args), expected)
    tracked = leaves(args)
    f(*tracked).square().sum().backward()
    assert_close(tracked[2].grad, expected if 2 in batched else expected.sum(0))


@pytest.mark.parametrize("supersampling", [1, 2])
@pytest.mark.parametrize("cone", [True, False], ids=["cone", "parallel"])
def test_the_jacobian_is_the_derivative_in_each_views_own_pose(cone, supersampling):
    vg, pg = scene(cone=cone)
    placed = tm.Pose(*motion(seed=9)) * vg
    A = tm.operator(placed, pg, detector_supersampling=supersampling)
    x, both, center = noise(A.domain_shape), torch.cat(motion(), 1), (0.5, -1.0, 2.0)

    def f(both):
        return A(x, pose=tm.Pose(both[:, :3], both[:, 3:], center))

    y, J = A.jacobian(x, pose=tm.Pose(both[:, :3], both[:, 3:], center))
    steps = 1e-7 * torch.eye(6, dtype=torch.float64)
    assert_close(y, f(both))
    differences = torch.stack([(f(both + h) - f(both - h)) / 2e-7 for h in steps])
    assert_close(J, differences, atol=1e-5, rtol=1e-4)


def test_the_jacobian_takes_batches_and_keeps_gradients():
    A = tm.operator(*scene())
    x, (t, r) = noise((2, *A.domain_shape)).requires_grad_(), leaves(motion())
    y, J = A.jacobian(x, pose=tm.Pose(t, r))
    with torch.no_grad():
        assert_close((y[1], J[1]), A.jacobian(x[1], pose=tm.Pose(t, r)))
        assert_close((y, J), tm.operator(tm.Pose(t, r) * A.volume, A.geometry).jacobian(x))
    (slope,) = torch.autograd.grad(y.sum(), t, retain_graph=True)
    assert_close(slope, J.sum((0, 2, 4)).T[:, :3])
    (slope,) = torch.autograd.grad(J.sum(), x, retain_graph=True)
    assert_close((slope * x).sum(), J.sum())
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        J.sum().backward()


@pytest.mark.parametrize("model", ["astra", "siddon", "distance", "footprint", "voxel"])
def test_continuous_gradients_agree_between_reverse_mode_and_the_jacobian(model):
    A = tm.operator(*scene(), model=model, gradient="continuous")
    x, weights, pose = blob(A.domain_shape), noise(A.range_shape), leaves(motion())
    gradient = torch.autograd.grad(A(x, pose=tm.Pose(*pose)), pose, weights)
    _, J = A.jacobian(x, pose=tm.Pose(*pose).detach())
    assert_close(torch.cat(gradient, 1), (J * weights).sum((1, 3)).T)


def test_compilation_needs_no_graph_break():
    vg, pg = scene()
    A, volume = tm.operator(vg, pg), tm.operator(vg, pg).volume

    def loss(x, t, r):
        pose = tm.Pose(t, r)
        rebuilt = tm.operator(pose * volume, pg, model="voxel")
        return rebuilt.T(A(x, pose=pose)).square().sum() + A.jacobian(x)[1].square().sum()

    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    args = leaves([noise(A.domain_shape), *motion()])
    assert_close(compiled(*args), loss(*args))
    assert_close(*(torch.autograd.grad(f(*args), args) for f in (compiled, loss)))


@both_directions
def test_autocast_leaves_the_precision_alone(back):
    f, args = posed(back)
    args = leaves(each.float() for each in args)
    expected = f(*args)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        y = f(*args)
        gradient = torch.autograd.grad(y.square().sum(), args)
        assert f(args[0].bfloat16(), *args[1:]).dtype == torch.float32
    assert torch.equal(y, expected)
    assert_close(gradient, torch.autograd.grad(expected.square().sum(), args))


@both_directions
def test_meta_tensors_stay_on_their_device(back):
    f, args = posed(back, voxel_supersampling=2, detector_supersampling=2)
    shape = f(*args).shape
    args = leaves(each.to("meta") for each in args)
    y = f(*args)
    y.sum().backward()
    assert (y.shape, y.device.type) == (shape, "meta")
    assert all(a.grad.is_meta and a.grad.shape == a.shape for a in args)


def test_fake_tensors_pass_through():
    f, args = posed(back=False)
    shape = f(*args).shape
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        assert f(*map(mode.from_tensor, args)).shape == shape


def test_an_operator_moves_to_a_device():
    A = tm.operator(*scene(), additive=True).to("meta")
    y, J = A.jacobian(torch.empty(A.domain_shape, device="meta"))
    assert (A.geometry.vectors.is_meta, y.is_meta, A.additive) == (True, True, True)
    assert J.shape == (6, y.shape[0], VIEWS, y.shape[2])
    assert tm.operator(*scene()).T.to("meta").T.geometry.vectors.is_meta


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda A: pickle.loads(pickle.dumps(A))])
def test_an_operator_survives_pickling(clone):
    vg, pg = scene()
    A = tm.operator(tm.Pose(*motion()) * vg, pg, model="voxel", detector_supersampling=2)
    x, B = noise(A.domain_shape), clone(A)
    assert torch.equal(B.T(B(x)), clone(A.T)(A(x)))
    assert B.T.T is B


def test_the_data_gradient_does_not_need_the_data():
    A = tm.operator(*scene())
    x = noise(A.domain_shape).requires_grad_()
    scratch = x.clone()
    y = A(scratch)
    scratch.zero_()
    y.mul_(2).sum().backward()
    assert_close(x.grad, 2 * A.adjoint(torch.ones_like(y)))
