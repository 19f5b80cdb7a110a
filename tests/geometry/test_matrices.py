"""Projection matrices put points where the rays do, whichever way they are written."""

import os

import numpy as np
import pytest
import torch
from closed_forms import gaussian, grid
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import tomomotion as tm

SHAPE, VOLUME = (30, 40), grid((64, 64, 64))
quick = settings(max_examples=20)
scales = st.sampled_from([1.0, -1.0, 1e-9, -3e7])


def scan(seed, is_cone, offset=0.0):
    """Views from anywhere, on skewed, tilted and oblong pixels, half of them mirrored."""
    rng = np.random.default_rng(seed)
    first = [0, -300, 0] if is_cone else [0, 1, 0]
    base = np.array([first, [0, 150, 0], [0.7, 0, 0], [0, 0, 1.1]], dtype=float)
    vectors = base + rng.normal(size=(6, 4, 3)) * np.array([0.1, 3, 0.1, 0.1])[:, None]
    vectors[::2, 3] *= -1
    vectors[:, 2:] /= np.sqrt(np.linalg.norm(vectors[:, 2:], axis=2).prod(1))[:, None, None]
    return tm.Pose([offset] * 3, rng.normal(size=(6, 3))) * tm.Geometry(vectors, SHAPE, is_cone)


def pixel_of(P, point):
    seen = np.asarray(P) @ [*point[::-1], 1]
    return seen[:, :2] / seen[:, 2:]


@quick
@given(st.integers(0, 999), st.booleans())
def test_a_matrix_takes_every_point_of_a_ray_to_its_pixel(seed, is_cone):
    geometry = scan(seed, is_cone)
    first, det, v, u = geometry.vectors[0].numpy()
    pixel = det + (3 - 14.5) * v + (31 - 19.5) * u
    point = pixel + 0.3 * (first - pixel) if is_cone else pixel + 50 * first
    np.testing.assert_allclose(pixel_of(geometry.to_matrices(), point)[0], (31, 3), atol=1e-9)


@quick
@given(st.integers(0, 999), scales, st.sampled_from([0.0, 2000.0]))
def test_cone_vectors_round_trip_at_any_scale_sign_and_place(seed, scale, offset):
    geometry = scan(seed, True, offset)
    P = geometry.to_matrices() * scale * torch.tensor([1, -2, 3, 1, -1, 5])[:, None, None]
    again = tm.from_matrices(P, shape=SHAPE, pixel_size=1.0)
    assert_close(again.vectors, geometry.vectors, atol=1e-9, rtol=0)


@quick
@given(st.integers(0, 999), scales)
def test_parallel_matrices_round_trip(seed, scale):
    P = scan(seed, False).to_matrices()
    again = tm.from_matrices(scale * P.numpy(), shape=SHAPE)
    assert again.is_parallel
    assert_close(again.to_matrices(), P, atol=1e-9, rtol=0)


@pytest.mark.parametrize("beam", ["cone", "parallel"])
def test_tomosipo_geometries_round_trip(beam):
    ts = pytest.importorskip("tomosipo")
    distances = {"src_orig_dist": 80, "src_det_dist": 130} if beam == "cone" else {}
    pg = getattr(ts, beam)(angles=5, shape=SHAPE, size=(15, 28), **distances).to_vec()
    again = tm.from_matrices(tm.as_geometry(pg).to_matrices(), shape=SHAPE, pixel_size=(0.5, 0.7))
    vectors = again.to_tomosipo().to_astra()["Vectors"]
    np.testing.assert_allclose(vectors, pg.to_astra()["Vectors"], atol=1e-9)


@pytest.mark.parametrize("is_cone", [True, False])
def test_both_conversions_are_differentiable(is_cone):
    geometry = scan(0, is_cone)[:2]
    P, vectors = geometry.to_matrices(), geometry.vectors.clone().requires_grad_()
    rows = 3 if is_cone else 2

    def there(top):
        return tm.from_matrices(torch.cat([top, P[:, rows:]], 1), shape=SHAPE, pixel_size=1).vectors

    assert torch.autograd.gradcheck(
        there, P[:, :rows].clone().requires_grad_(), eps=1e-8, atol=1e-3
    )
    assert torch.autograd.gradcheck(lambda v: tm.Geometry(v, SHAPE, is_cone).to_matrices(), vectors)


def test_bad_matrices_are_refused_with_their_view():
    cone, parallel = scan(0, True).to_matrices(), scan(0, False).to_matrices()
    with pytest.raises(ValueError, match="mixes cone and parallel beams: view 6"):
        tm.from_matrices(torch.cat([cone, parallel]), shape=SHAPE)
    with pytest.raises(ValueError, match="pixel_size"):
        tm.from_matrices(cone, shape=SHAPE, pixel_size=-1)
    with pytest.raises(ValueError, match="P must have shape"):
        tm.from_matrices(cone.mT, shape=SHAPE)
    for P in (cone, parallel):
        P[4, 1] = 2 * P[4, 0]
        with pytest.raises(ValueError, match="view 4 is singular"):
            tm.from_matrices(P, shape=SHAPE)


def blob(center, sigma=5.0):
    return gaussian(VOLUME, center, sigma).float().numpy()


def project(volume, geometry, **options):
    return tm.operator(VOLUME, geometry, **options)(volume)


def test_a_conrad_table_puts_a_blob_where_its_matrices_say(data_dir):
    blocks = (data_dir / "projtable.txt").read_text().split("@")[1:]
    P = np.array([block.split()[3:15] for block in blocks], dtype=float).reshape(-1, 3, 4)[::25]
    geometry = tm.from_matrices(P, shape=(150, 200), pixel_size=1)
    images = project(blob((6, -9, 11), 2.0), geometry, detector_supersampling=3)
    moments = [np.einsum("rvc,c->v", images, np.arange(200)), images.sum(2).T @ np.arange(150)]
    centroids = (np.array(moments) / images.sum((0, 2))).T
    np.testing.assert_allclose(centroids, pixel_of(P, (6, -9, 11)), atol=0.01)


@pytest.mark.skipif(
    not os.environ.get("TOMOMOTION_RTK"), reason="ITK loads slowly: set TOMOMOTION_RTK"
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("source_to_detector", [450.0, 0.0], ids=["cone", "parallel"])
def test_projections_match_rtks(source_to_detector):
    itk = pytest.importorskip("itk")
    if not hasattr(itk, "RTK"):
        pytest.skip("itk-rtk is not installed")
    geometry = itk.RTK.ThreeDCircularProjectionGeometry.New()
    source_offset = (2.0, -3.0) if source_to_detector else (0.0, 0.0)
    for angle in (0.0, 70.0, 215.0):
        geometry.AddProjection(
            300.0, source_to_detector, angle, 4.0, -5.0, 12.0, 7.0, *source_offset
        )
    volume = blob((4, -6, 7)) + blob((-8, 5, -3))
    origin, spacing = (-45.0, -33.0), (1.1, 1.3)
    image = itk.image_from_array(volume)
    image.SetOrigin([-31.5] * 3)
    stack = itk.image_from_array(np.zeros((3, 60, 80), np.float32))
    stack.SetOrigin([*origin, 0])
    stack.SetSpacing([*spacing, 1])
    projector = itk.RTK.JosephForwardProjectionImageFilter[type(image), type(image)].New()
    projector.SetInput(0, stack)
    projector.SetInput(1, image)
    projector.SetGeometry(geometry)
    projector.Update()
    theirs = itk.array_from_image(projector.GetOutput()).swapaxes(0, 1)

    in_mm = np.array([itk.array_from_matrix(geometry.GetMatrix(i)) for i in range(3)])
    to_mm = np.array([[spacing[0], 0, origin[0]], [0, spacing[1], origin[1]], [0, 0, 1]])
    P = np.linalg.inv(to_mm) @ in_mm
    ours = project(volume, tm.from_matrices(P, shape=(60, 80), pixel_size=spacing[::-1]))
    difference = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    assert difference < 1e-6
