"""The G-matrix gradients against finite differences, and against the bridge."""

import pytest
import torch
import torch.nn.functional as F
from closed_forms import MATCHED, distance, gaussian, gaussian_integrals, grid, random, scan

import tomomotion as tm
from tomomotion.operators.models import MODELS

beams = pytest.mark.parametrize("cone", [True, False], ids=["cone", "parallel"])
CENTRE = (2.0, -3.0, 4.0)


def gradient(function, vectors):
    vectors = vectors.clone().requires_grad_()
    return torch.autograd.grad(function(vectors), vectors)[0]


def finite_differences(function, vectors, steps):
    units = torch.eye(12).double().view(12, 1, 4, 3) * steps
    slopes = [(function(vectors + unit) - function(vectors - unit)) / 2 for unit in units]
    return torch.stack(slopes).view(vectors.shape)


@beams
@pytest.mark.parametrize("direction", ["forward", "back"])
@pytest.mark.parametrize("model", MODELS)
def test_all_twelve_numbers_get_their_gradient(model, direction, cone):
    """The volume and the detector both cut through the data, so this needs the halos."""
    volume, geometry = (
        grid((30, 28, 32), (1.0, 1.1, 0.9)),
        scan(cone, (40, 44), random(1, 3), source=60.0),
    )
    x = gaussian(volume, CENTRE, 9)
    y = gaussian_integrals(geometry, (-3.0, 2.0, -1.0), 12)
    if direction == "back":
        y, geometry = y[8:-8, :, 8:-8], tm.Geometry(geometry.vectors, (24, 28), cone)

    def product(vectors):
        moved = tm.Geometry(vectors, geometry.det_shape, cone)
        A = tm.operator(volume, moved, model=model, gradient="continuous")
        return (A(x) * y).sum() if direction == "forward" else (A.T(y) * x).sum()

    # Each step moves the edge of the beam by about half a voxel.
    steps = torch.tensor([0.5 if cone else 0.01, 0.5, 0.03, 0.03]).double()[:, None]
    expected = finite_differences(product, geometry.vectors, steps)
    assert distance(steps * gradient(product, geometry.vectors), expected) < 0.03


def pair(model, volume, geometry, **options):
    def build(vg, pg):
        return tm.operator(vg, pg, model=model)

    fused = tm.operator(volume, geometry, model=model, gradient="continuous")
    return fused, tm.bridge(build, volume, geometry, **options)


@beams
@pytest.mark.parametrize("model", MATCHED)
def test_the_fused_forward_gradient_is_the_bridges(model, cone):
    volume = grid((7, 9, 8), (1.0, 0.7, 1.3), (0.5, -1.0, 0.3))
    operators = pair(model, volume, scan(cone, (9, 11), random(3, 3), source=30.0))
    x, y, parameters = random(7, 9, 8), random(9, 3, 11, seed=1), 0.3 * random(2, 3, 3, seed=2)

    def pose(p):
        return tm.Pose(translation=p[0], rotation=p[1])

    fused, bridged = (A.jacobian(x, pose=pose(parameters))[1] for A in operators)
    assert distance(fused, bridged) < 1e-11
    fused, bridged = (
        gradient(lambda p, A=A: (A(x, pose=pose(p)) * y).sum(), parameters) for A in operators
    )
    assert distance(fused, bridged) < 1e-11


@beams
@pytest.mark.parametrize(("model", "direction"), [("joseph", "A"), ("astra", "T"), ("voxel", "T")])
def test_the_bridge_reaches_all_twelve_numbers(model, direction, cone):
    volume, geometry = (
        grid((7, 9, 8), (1.0, 0.7, 1.3)),
        scan(cone, (9, 11), random(2, 3), source=30.0),
    )
    x, y, tangent = random(7, 9, 8), random(9, 2, 11, seed=1), random(2, 4, 3, seed=2)

    def apply(which, vectors):
        moved = tm.Geometry(vectors, (9, 11), cone)
        A = pair(model, volume, moved, astra_weight=model == "astra")[which]
        return A(x) * y if direction == "A" else A.T(y) * x

    fused, bridged = (gradient(lambda v, i=i: apply(i, v).sum(), geometry.vectors) for i in (0, 1))
    assert distance(fused, bridged) < 1e-10
    _, change = torch.func.jvp(lambda v: apply(1, v), (geometry.vectors,), (tangent,))
    torch.testing.assert_close(change.sum(), (fused * tangent).sum())


def test_a_bridged_astra_weight_is_undone_for_the_gradient_in_the_data():
    volume, geometry = grid((24, 24, 24)), scan(True, (40, 40), random(2, 3), source=25.0)
    A = pair("astra", volume, geometry, astra_weight=True)[1]
    x, y = gaussian(volume, CENTRE, 5), gaussian_integrals(geometry, (-5.0, 5.0, 0.0), 8)
    forward, back = float((A(x) * y).sum()), float((A.T(y) * x).sum())
    assert abs(back / forward - 1) > 0.02
    assert (gradient(lambda x: (A(x) * y).sum(), x) * x).sum() == pytest.approx(forward, rel=0.005)
    assert (gradient(lambda y: (A.T(y) * x).sum(), y) * y).sum() == pytest.approx(back, rel=0.005)


def test_the_halo_keeps_the_gradient_of_a_cropped_object():
    """Only the faces of a uniform block carry its gradient."""
    volume, geometry = grid((16, 16, 16)), scan(True, (40, 40), random(1, 3))
    A = tm.operator(volume, geometry, model="siddon")
    y = gaussian_integrals(geometry, CENTRE, 8)

    def product(shift):
        return (A(torch.ones(16, 16, 16).double(), pose=tm.Pose(translation=shift)) * y).sum()

    expected = torch.stack([product(step) - product(-step) for step in 0.5 * torch.eye(3).double()])
    found = gradient(product, torch.zeros(3).double())
    assert F.cosine_similarity(found, expected, dim=0) > 0.999
    assert distance(found, expected) < 0.02
