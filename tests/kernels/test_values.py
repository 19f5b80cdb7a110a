"""The projectors against closed forms and against ASTRA's CPU projectors."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from closed_forms import (
    MATCHED,
    box_integrals,
    distance,
    gaussian,
    gaussian_integrals,
    grid,
    random,
    rays,
    scan,
    voxel_centres,
)

import tomomotion as tm

beams = pytest.mark.parametrize("cone", [True, False], ids=["cone", "parallel"])
EIGHTH = math.pi / 4
# At rest; 45° about each axis (about y, that is roll); rays along z, then also rolled; a diagonal.
AWKWARD = [
    *[[0, 0, 0], [EIGHTH, 0, 0], [0, EIGHTH, 0], [0, 0, EIGHTH], [0, 2 * EIGHTH, 0]],
    *[[0, 0, 2 * EIGHTH], [0.613943, 0.613943, 1.48219], [0.675511, 0, 0.675511]],
]
TURNS = torch.cat([torch.tensor(AWKWARD).double(), 1.5 * random(8, 3)])


@beams
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("model", "limit"), [("joseph", 0.01), ("distance", 0.02), ("footprint", 0.02)]
)
def test_a_gaussian_projects_to_its_closed_form_under_any_pose(model, limit, dtype, cone):
    volume, geometry, centre = grid((47, 48, 49)), scan(cone, (44, 45), TURNS), (1.2, -0.7, 2.1)
    y = tm.operator(volume, geometry, model=model)(gaussian(volume, centre, 5).to(dtype))
    assert distance(y, gaussian_integrals(geometry, centre, 5), dim=(0, 2)).max() < limit


@beams
@pytest.mark.parametrize("model", MATCHED)
def test_line_integrals_are_physical_on_an_anisotropic_grid_far_away(model, cone):
    far = (1000.0, -2000.0, 500.0)
    volume = grid((60, 40, 50), (0.6, 0.9, 0.7), far)
    geometry = tm.Pose(translation=far) * scan(cone, (20, 21), TURNS[8:], pixel=1.5)
    y = tm.operator(volume, geometry, model=model)(gaussian(volume, far, 5).float())
    assert distance(y, gaussian_integrals(geometry, far, 5)) < 0.02


@pytest.mark.parametrize("model", ["joseph", "siddon"])
def test_rays_start_at_a_source_inside_the_volume(model):
    volume, geometry = grid((48, 48, 48)), scan(True, (15, 16), TURNS, pixel=0.2, source=3.3)
    y = tm.operator(volume, geometry, model=model)(gaussian(volume, (0, 0, 0), 5))
    assert distance(y, gaussian_integrals(geometry, (0, 0, 0), 5)) < 0.01


@pytest.mark.parametrize("model", ["astra", "voxel", "distance", "footprint"])
def test_voxels_behind_the_source_receive_nothing(model):
    volume, geometry = grid((9, 20, 9)), scan(True, (15, 16), [[0, 0, 0]], source=3.3)
    x = tm.operator(volume, geometry, model=model).T(torch.ones(15, 1, 16))
    behind = voxel_centres(volume)[..., 1] < -3.3
    assert x.isfinite().all()
    assert not x[behind].any()
    assert (x[4, 8:, 4] > 0).all()


@beams
@pytest.mark.parametrize("source", [150.0, 1.7])
def test_siddon_is_exact_for_a_box(cone, source):
    x = torch.zeros(9, 10, 11).double()
    x[2:8, 1:7, 3:] = 1
    geometry = scan(cone, (23, 24), TURNS, pixel=0.437, source=source)
    geometry = tm.Pose(translation=(0.013, 0.007, 0.021)) * geometry
    y = tm.operator(grid(x.shape, (1.0, 0.5, 0.75)), geometry, model="siddon")(x)
    expected = box_integrals(geometry, (-2.5, -2, -1.875), (3.5, 1, 4.125))
    torch.testing.assert_close(y, expected, atol=1e-11, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_siddon_counts_a_ray_along_voxel_faces_once(dtype):
    quarter_turns = [[0, 0, 0], [2 * EIGHTH, 0, 0], [4 * EIGHTH, 0, 0], [0, 0, 2 * EIGHTH]]
    A = tm.operator(grid((8, 8, 8)), scan(False, (9, 9), quarter_turns), model="siddon")
    x = torch.zeros(8, 8, 8, dtype=dtype)
    x[2:6, 2:6, 2:6] = 1
    y = A(x)
    assert (y[3:6, :, 3:6] == 4).all()
    assert y.unique().tolist() == [0, 4]
    assert y.sum((0, 2)).tolist() == [64] * 4


@beams
@pytest.mark.parametrize("model", ["astra", "voxel"])
def test_the_voxel_driven_weights_follow_their_formula(model, cone):
    volume = grid((5, 6, 7), (1.0, 0.7, 1.3), (0.5, -1.0, 0.3))
    vectors = scan(cone, (9, 11), TURNS[9:10], source=20.0).vectors + 0.2 * random(1, 4, 3)
    image = random(9, 1, 11, seed=1)
    x = tm.operator(volume, tm.Geometry(vectors, (9, 11), cone), model=model).T(image)

    (first, centre, down, across), points = vectors[0], voxel_centres(volume)
    normal = torch.linalg.cross(across, down)
    ray = points - first if cone else first.expand_as(points)
    hits = points + ray * ((centre - points) @ normal / (ray @ normal))[..., None]
    at = (hits - centre) @ torch.stack([across, down]).pinverse() * 2 / torch.tensor([11, 9])
    values = F.grid_sample(image[None, None, :, 0], at.view(1, 1, -1, 2), align_corners=False)
    weight = volume.basis[0].det() / normal.norm()
    if cone:
        weight = weight * ((centre - first) @ normal / (ray @ normal)) ** 2
    if model == "voxel":
        weight = weight / F.cosine_similarity(ray, normal, dim=-1).abs()
    torch.testing.assert_close(x, weight * values.view(x.shape), atol=1e-12, rtol=1e-10)


@pytest.mark.parametrize(
    ("model", "theirs", "beam", "limit"),
    [
        ("joseph", "linear", "parallel", 1e-4),
        ("siddon", "line", "parallel", 1e-4),
        ("siddon", "line_fanflat", "fanflat", 1e-4),
        ("footprint", "strip", "parallel", 1e-4),
        ("footprint", "strip_fanflat", "fanflat", 5e-3),
        ("distance", "strip", "parallel", 5e-3),
    ],
)
def test_one_slice_agrees_with_astra(model, theirs, beam, limit):
    astra = pytest.importorskip("astra")
    vg, distances = astra.create_vol_geom(30, 37), (200, 100) if beam == "fanflat" else ()
    pg = astra.create_proj_geom(beam, 1.2, 61, np.linspace(0.05, 6.2, 23), *distances)
    x = (1 + 0.2 * random(30, 37)).float().numpy()
    projector = astra.create_projector(theirs, pg, vg)
    sinogram, expected = astra.create_sino(x, projector)
    astra.data2d.delete(sinogram)
    astra.projector.delete(projector)
    y = tm.operator(vg, pg, model=model)(x)
    assert np.linalg.norm(y - expected) < limit * np.linalg.norm(expected)


@beams
@pytest.mark.parametrize("tilt", [0, 20])
def test_footprints_are_closer_than_rays_to_what_a_wide_pixel_averages(cone, tilt):
    volume, x = grid((20, 20, 20)), random(20, 20, 20).abs()
    orbit = tm.Pose(rotation=[[0.2, 0, 0], [0.7, 0, 0], [1.3, 0, 0]])
    tilted = tm.Pose.from_euler(angles=(tilt, tilt, 0), degrees=True)
    geometry = tilted * orbit * scan(cone, (15, 15), [[0, 0, 0]], pixel=2.0)
    truth = tm.operator(volume, geometry, model="siddon", detector_supersampling=8)(x)
    errors = {
        model: distance(tm.operator(volume, geometry, model=model)(x), truth)
        for model in ("siddon", "distance", "footprint")
    }
    assert max(errors["distance"], errors["footprint"]) < 0.6 * errors["siddon"]


@pytest.mark.parametrize("model", ["distance", "footprint"])
def test_footprints_tile_the_detector_at_any_roll(model):
    geometry = scan(False, (16, 16), [[0, roll, 0] for roll in (0.2, EIGHTH, 1.2)], pixel=0.6)
    y = tm.operator(grid((24, 5, 24)), geometry, model=model)(torch.ones(24, 5, 24).double())
    torch.testing.assert_close(y, torch.full_like(y, 5.0), atol=1e-9, rtol=0)


def test_the_detector_does_not_stop_the_rays():
    volume, geometry = grid((12, 12, 12)), scan(True, (8, 9), TURNS[8:10])
    source, vectors = geometry.vectors[:, :1], geometry.vectors
    nearer = 0.5 * vectors + 0.5 * source * torch.tensor([1, 1, 0, 0])[:, None]
    nearer = tm.Geometry(nearer, (8, 9), True)
    assert torch.allclose(rays(nearer)[1], rays(geometry)[1])
    x = random(12, 12, 12)
    for model in MATCHED:
        A, B = (tm.operator(volume, each, model=model) for each in (geometry, nearer))
        torch.testing.assert_close(A(x), B(x))
