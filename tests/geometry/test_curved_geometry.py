"""A cylindrical detector means what it means in ASTRA, and survives all that a geometry can do."""

import pickle

import numpy as np
import pytest
import torch
from closed_forms import cylinder_pixels, grid, random, scan
from torch.testing import assert_close

import tomomotion as tm

FLAT = scan(True, (5, 8), random(3, 3), pixel=3.0, source=30.0)
SIDEWAYS = torch.eye(4)[0, :, None] * 10 * FLAT.det_u[:, None]  # of the source alone
RADII = np.array([45.0, 20.0, 300.0])
CURVED = FLAT.replace(vectors=FLAT.vectors + 0.3 * random(3, 4, 3), det_radius=RADII)


def test_astras_13_numbers_round_trip_and_place_the_pixels():
    pg = CURVED.to_astra()
    assert (pg["type"], pg["Vectors"].shape) == ("cyl_cone_vec", (3, 13))
    assert_close(tm.as_geometry(pg).pixel_positions(), cylinder_pixels(pg))
    assert_close(CURVED.pixel_positions(), cylinder_pixels(pg))


@pytest.mark.parametrize("geometry", [FLAT, CURVED], ids=["flat", "curved"])
def test_a_point_on_a_pixels_ray_lands_on_that_pixel(geometry):
    pixels = 2 * random(3, 9, 2).clamp(-2, 2)
    points = torch.lerp(geometry.src_pos[:, None], geometry.pixel_positions(pixels), 0.6)
    assert_close(geometry.project_point(points), pixels)
    assert_close(geometry.pixel_positions((0, 0)), geometry.det_pos)


def test_a_ray_that_misses_the_cylinder_lands_nowhere():
    assert CURVED[1].project_point(CURVED.det_pos[1] + 50 * CURVED.det_u[1]).isinf().all()


def test_the_radius_survives_indexing_moving_resampling_and_pickling():
    pose, pixels = tm.Pose((1, 2, 3), (0.3, 0.2, 0.1)), CURVED.pixel_positions()
    assert_close(CURVED[[2, 0]].pixel_positions(), pixels[:, [2, 0]])
    moved = pose.transform_point(pixels.reshape(-1, 3)).view(pixels.shape)
    assert_close((pose * CURVED).pixel_positions(), moved)
    assert_close(CURVED.resampled((15, 24)).pixel_positions()[1::3, :, 1::3], pixels)
    assert_close(CURVED.replace(det_shape=(3, 4)).pixel_positions(), pixels[1:4, :, 2:6])
    assert_close(pickle.loads(pickle.dumps(CURVED.detach().to("cpu"))).pixel_positions(), pixels)
    assert (tm.Pose(random(4, 3)) * CURVED[0]).det_radius.tolist() == [45] * 4


def test_a_geometry_follows_its_radius():
    radius = torch.tensor(RADII, requires_grad=True)
    geometry = CURVED.replace(det_radius=radius)[1:]
    snapshot = geometry.detach()
    with torch.no_grad():
        radius += 1
    assert (geometry.det_radius.tolist(), snapshot.det_radius.tolist()) == ([21, 301], [20, 300])


def test_a_fits_file_keeps_the_radius(tmp_path):
    tm.Fit(tm.Pose(), CURVED, np.ones(3), np.ones(3, bool)).save(tmp_path / "fit.npz")
    loaded = tm.Fit.load(tmp_path / "fit.npz").geometry
    assert_close(loaded.pixel_positions(), CURVED.pixel_positions())


def test_an_operator_presents_the_geometry_that_it_was_given():
    pg = CURVED.to_astra()
    assert tm.operator(grid((4, 4, 4)), pg).range is pg


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (CURVED.to_matrices, "matrix cannot describe a cylindrical"),
        (CURVED.to_tomosipo, "tomosipo geometry cannot describe a cylindrical"),
        (lambda: FLAT.replace(det_radius=0), "positive"),
        (lambda: FLAT.replace(det_radius=[45, np.nan, 45]), "view 1"),
        (lambda: FLAT.replace(det_radius=[45, 45]), "det_radius has 2 steps"),
        (lambda: FLAT.replace(det_radius=np.ones((3, 3))), "must have shape"),
        (lambda: FLAT.replace(det_radius=0.045), "curves too far"),
        (lambda: FLAT.replace(det_radius=11.5, vectors=FLAT.vectors + SIDEWAYS), "face the source"),
        (lambda: scan(False, 4, random(1, 3)).replace(det_radius=9), "Only a cone beam"),
        (lambda: tm.as_geometry(FLAT.to_astra() | {"type": "cyl_cone_vec"}), "13"),
    ],
)
def test_what_cannot_hold_a_curve_says_so(build, words):
    with pytest.raises(ValueError, match=words):
        build()
