"""Cylindrical detectors against closed forms, finite differences, flat detectors and RTK."""

import os

import numpy as np
import pytest
import torch
from closed_forms import cylinder_pixels, distance, gaussian, grid, random, scan, voxel_centres
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import tomomotion as tm
from tomomotion.operators import kept

MODELS = ["astra", "joseph", "voxel", "siddon"]
CENTRE = (1.2, -0.7, 2.1)


def curved(det_shape, turns, radius, pixel=1.0, source=60.0):
    """The source is 1.5 ``source`` from the detector, and off its middle in both directions."""
    flat = scan(True, det_shape, turns, pixel, source)
    vectors = flat.vectors.clone()
    vectors[:, 0] += (3 * vectors[:, 2] - 4 * vectors[:, 3]) / pixel
    return flat.replace(vectors=vectors, det_radius=radius)


def gaussian_integrals(geometry, sigma):
    directions = cylinder_pixels(geometry.to_astra()) - geometry.src_pos[:, None]
    offsets = torch.tensor(CENTRE).double() - geometry.src_pos[:, None]
    ahead = (offsets * directions).sum(-1) / directions.norm(dim=-1)
    miss = offsets.square().sum(-1) - ahead**2
    return sigma * (2 * torch.pi) ** 0.5 * torch.exp(-miss / (2 * sigma**2))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("radius", [90, 45, 30], ids=["source on axis", "on cylinder", "outside"])
@pytest.mark.parametrize("model", ["joseph", "siddon", "voxel"])
def test_a_gaussian_projects_to_its_closed_form_under_any_pose(model, radius, dtype):
    # The voxel-driven model needs voxels well below the size of a pixel.
    volume, sub = grid((57, 48, 53), (0.7, 0.85, 0.75)), 1 + (model == "voxel")
    geometry = curved((30, 36), torch.zeros(4, 3), radius)
    pose = tm.Pose(2 * random(4, 3, seed=1), 1.5 * random(4, 3))
    A = tm.operator(volume, geometry, sub, model=model)
    y = A(gaussian(volume, CENTRE, 5).to(dtype), pose=pose)
    error = distance(y, gaussian_integrals(pose.inv * geometry, 5), dim=(0, 2)).max()
    assert error < (0.02 if model == "siddon" else 0.01)  # Siddon's voxels are boxes


@settings(max_examples=25)
@given(
    model=st.sampled_from(MODELS),
    det_shape=st.tuples(st.sampled_from([1, 2, 9, 33]), st.sampled_from([1, 3, 17, 40])),
    radius=st.floats(30, 1e4),
    sub=st.sampled_from([1, 2]),
    seed=st.integers(0, 100),
)
def test_the_adjoint_identity(model, det_shape, radius, sub, seed):
    geometry = curved(det_shape, 2 * random(2, 3, seed=seed), radius)
    A = tm.operator(grid((9, 12, 17), (3, 2, 2.5)), geometry, 1, sub, model=model)
    x, y = random(*A.domain_shape).abs(), random(*A.range_shape, seed=1).abs()
    assert_close((A(x) * y).sum(), (A.adjoint(y) * x).sum(), rtol=1e-11, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("model", ["astra", "voxel"])
def test_each_voxel_reads_its_shadow_with_the_documented_weight(model, dtype):
    volume, geometry = grid((20, 31, 50), (1, 2, 2)), curved((9, 50), 0.2 * random(1, 3), 35)
    image = 2 + torch.sin(torch.arange(9 * 50).double()).view(9, 1, 50)
    points = voxel_centres(volume).view(-1, 3)
    pixels = geometry.project_point(points)[0].clamp(-99, 99)
    at = (pixels / torch.tensor([4.5, 25])).flip(1)[None, None]
    value = torch.nn.functional.grid_sample(image.view(1, 1, 9, 50), at, align_corners=False)
    hit, step = geometry.pixel_positions(pixels)[0], torch.tensor([0, 1e-5]).double()
    ray = hit - geometry.src_pos
    weight = 4 / 1.5**2 * (ray.norm(dim=1) / (points - geometry.src_pos).norm(dim=1)) ** 2
    if model == "voxel":
        across = geometry.pixel_positions(pixels + step) - geometry.pixel_positions(pixels - step)
        normal = torch.linalg.cross(across[0], geometry.det_v)
        weight /= torch.cosine_similarity(normal, ray).abs()
    found = tm.operator(volume, geometry, model=model).T(image.to(dtype))
    assert distance(found.flatten(), weight * value.flatten()) < max(
        100 * torch.finfo(dtype).eps, 1e-8
    )


@pytest.mark.parametrize("model", MODELS)
def test_a_huge_radius_is_a_flat_detector_even_in_float32(model):
    volume, geometry = grid((20, 21, 22)), curved((19, 23), random(3, 3), 1e9)
    flat = tm.Geometry(geometry.vectors, geometry.det_shape, True)
    A, B = (tm.operator(volume, each, model=model) for each in (geometry, flat))
    x = gaussian(volume, CENTRE, 4).float()
    assert distance(A(x), B(x)) < 1e-4
    assert distance(A.T(B(x)), B.T(B(x))) < 1e-4
    assert distance(A.jacobian(x)[1], B.jacobian(x)[1]) < 1e-3


def tiny(model, back, sub=1, source=9.0):
    """A function of all 13 numbers, a pose and the data, on a skewed and strongly bent detector."""
    volume = grid((4, 5, 6), (1.1, 0.9, 1.0), (0.2, 0.1, -0.3))
    vectors = scan(True, (5, 7), random(2, 3), 1.2, source).vectors + 0.2 * random(2, 4, 3, seed=1)

    def function(vectors, radius, pose, data):
        A = tm.operator(volume, tm.Geometry(vectors, (5, 7), True, radius), 1, sub, model=model)
        return (A.T if back else A)(data, pose=tm.Pose(*pose))

    data = random(5, 2, 7) if back else random(4, 5, 6)
    inputs = vectors, torch.tensor([8.0, 14.0]).double(), 0.2 * random(2, 2, 3, seed=2), data
    return function, [each.requires_grad_() for each in inputs]


@pytest.mark.parametrize("back", [False, True], ids=["forward", "back"])
@pytest.mark.parametrize(
    ("model", "sub"), [("astra", 1), ("joseph", 2), ("voxel", 1), ("voxel", 2)]
)
def test_gradcheck_in_all_13_numbers_the_pose_and_the_data(model, sub, back):
    function, inputs = tiny(model, back, sub)
    options = {"eps": 1e-7, "atol": 1e-5, "rtol": 1e-5, "fast_mode": True}
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True, **options)


def test_one_pass_and_two_passes_give_the_same_gradient(monkeypatch):
    function, inputs = tiny("joseph", back=False, sub=1)
    once = function(*inputs)
    monkeypatch.setattr(kept, "MAX_BYTES", 0)
    twice = function(*inputs)
    assert type(once.grad_fn) is not type(twice.grad_fn)
    assert_close(*(torch.autograd.grad(y, inputs, random(*y.shape)) for y in (once, twice)))


@pytest.mark.parametrize("model", ["joseph", "voxel"])
def test_derivative_images_match_finite_differences(model):
    volume, geometry = grid((6, 7, 8)), curved((7, 9), random(2, 3), 9.0, source=12.0)
    A, x = tm.operator(volume, geometry, 1, 2, model=model), random(6, 7, 8)
    pose, tangent = 0.3 * random(2, 2, 3), 1e-7 * random(2, 4, 3, seed=3)
    steps = 1e-7 * torch.eye(6).double().view(6, 2, 1, 3)
    moved = [A(x, pose=tm.Pose(*(pose + s))) - A(x, pose=tm.Pose(*(pose - s))) for s in steps]
    assert distance(A.jacobian(x, pose=tm.Pose(*pose))[1], torch.stack(moved) / 2e-7) < 1e-6
    ahead, behind = (
        A.replace(geometry=geometry.replace(vectors=geometry.vectors + each))(x)
        for each in (tangent, -tangent)
    )
    assert distance(A.derivatives(x, tangent[None])[1][0], (ahead - behind) / 2) < 1e-6


@pytest.mark.parametrize("direction", ["forward", "back"])
@pytest.mark.parametrize("model", MODELS)
def test_continuous_gradients_approach_the_closed_form(model, direction):
    volume, start = grid((48, 48, 48), (0.8, 0.8, 0.8)), curved((50, 50), random(1, 3), 36, 0.8)
    x = gaussian(volume, CENTRE, 4.5)
    rows, columns = torch.meshgrid(*[torch.linspace(-1, 1, 50).double()] * 2, indexing="ij")
    y = torch.exp(-((rows - 0.15) ** 2 + (columns + 0.3) ** 2) / 0.08)[:, None]
    leaves = [start.vectors.clone().requires_grad_(), start.det_radius.clone().requires_grad_()]
    geometry = start.replace(vectors=leaves[0], det_radius=leaves[1])
    A = tm.operator(volume, geometry, model=model, gradient="continuous")
    found = (A(x) * y).sum() if direction == "forward" else (A.T(y) * x).sum()
    if (model, direction) == ("astra", "back"):  # its weight has no closed form, but is exact
        expected = (tm.operator(volume, geometry).T(y) * x).sum()
    else:
        rays = geometry.pixel_positions() - geometry.src_pos[:, None]
        offset = torch.tensor(CENTRE).double() - geometry.src_pos[:, None]
        miss = offset.square().sum(-1) - (offset * rays).sum(-1) ** 2 / rays.square().sum(-1)
        expected = (4.5 * (2 * torch.pi) ** 0.5 * torch.exp(-miss / 40.5) * y).sum()
    (a, of_radius), (b, wanted) = (torch.autograd.grad(each, leaves) for each in (found, expected))
    assert distance(a, b, dim=2).max() < 0.03
    assert distance(of_radius, wanted) < 0.05


@pytest.mark.parametrize("model", ["joseph", "voxel"])
def test_sub_pixels_lie_along_the_arc(model):
    volume, geometry = grid((30, 30, 30)), curved((6, 5), random(2, 3), 25.0, pixel=5.0)
    x, A = gaussian(volume, CENTRE, 6), tm.operator(volume, geometry, 1, 3, model=model)
    if model == "joseph":
        fine = tm.operator(volume, geometry.resampled((18, 15)), model=model)(x)
        assert_close(A(x), fine.view(6, 3, 2, 5, 3).mean((1, 4)))
    assert distance(A(x), tm.operator(volume, geometry, model=model)(x)) < 0.15


def test_one_row_and_a_2d_volume_are_a_curved_fan_beam():
    turns = torch.tensor([[0.3, 0, 0], [2.0, 0, 0]])
    radius = torch.tensor(40.0, requires_grad=True)
    geometry = scan(True, (1, 30), turns, source=40.0).replace(det_radius=radius)
    A = tm.operator({"GridRowCount": 20, "GridColCount": 20}, geometry)
    B = tm.operator(grid((1, 20, 20), (1, -1, 1)), geometry)
    x = random(20, 20)
    assert_close(A(x), B(x[None])[0])
    assert_close(*(torch.autograd.grad(y.square().sum(), radius) for y in (A(x), B(x[None]))))


@pytest.mark.parametrize(("value", "words"), [(-3.0, "positive"), (1.0, "curves too far")])
def test_a_radius_that_an_optimiser_ruined_is_refused(value, words):
    radius = torch.tensor(90.0, requires_grad=True)
    A = tm.operator(grid((4, 4, 4)), curved((4, 4), random(1, 3), radius))
    with torch.no_grad():
        radius.fill_(value)
    with pytest.raises(ValueError, match=words):
        A(torch.ones(4, 4, 4))


def test_projectors_that_need_a_flat_detector_refuse_by_name():
    volume, geometry = grid((4, 4, 4)), curved((4, 4), random(1, 3), 90)
    for model in ("distance", "footprint"):
        with pytest.raises(ValueError, match=f"'{model}' needs a flat detector"):
            tm.operator(volume, geometry, model=model)
    with pytest.raises(ValueError, match=r"bridged projector.*needs a flat detector"):
        tm.bridge(tm.operator, volume, geometry)


@pytest.mark.skipif(
    not os.environ.get("TOMOMOTION_RTK"), reason="ITK loads slowly: set TOMOMOTION_RTK"
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("radius", [90.0, 50.0])
def test_joseph_agrees_with_rtks(radius):
    itk = pytest.importorskip("itk")
    volume = grid((48, 44, 46), (1.0, 1.1, 0.9))
    geometry = scan(True, (40, 60), random(4, 3), source=60.0).replace(det_radius=radius)
    x = gaussian(volume, (3, -2, 4), 4) + gaussian(volume, (-6, 3, -7), 2.5)
    views = itk.RTK.ThreeDCircularProjectionGeometry.New()
    views.SetRadiusCylindricalDetector(radius)
    for source, centre, v, u in geometry.vectors.flip(-1):
        views.AddProjection(*(w.tolist() for w in (source, centre, -u / u.norm(), -v / v.norm())))

    def image(array, spacing):
        result = itk.image_from_array(np.ascontiguousarray(array, np.float32))
        result.SetSpacing(spacing)
        result.SetOrigin((-np.multiply(spacing, np.subtract(array.shape[::-1], 1)) / 2).tolist())
        return result

    stack, voxels = image(np.zeros((4, 40, 60)), [1.5, 1.5, 1.0]), image(x, [0.9, 1.1, 1.0])
    step = itk.RTK.JosephForwardProjectionImageFilter[type(stack), type(voxels)].New()
    step.SetGeometry(views)
    step.SetInput(0, stack)
    step.SetInput(1, voxels)
    step.Update()
    theirs = torch.from_numpy(itk.array_from_image(step.GetOutput())).transpose(0, 1).flip(0, 2)
    ours = tm.operator(volume, geometry)(x)
    assert distance(ours, theirs) < 1e-4
