"""Volumes and beams mean what they mean in ASTRA and tomosipo."""

import pickle

import numpy as np
import pytest
import torch
from closed_forms import random
from torch.testing import assert_close

from tomomotion.geometry import (
    Pose,
    Volume,
    as_geometry,
    as_volume,
    cone_vec,
    from_matrices,
    index_views,
    parallel_vec,
)

ANGLES = np.array([0.1, 1.3, 4.0])
VIEW = {"shape": 4, "det_pos": (0, 5, 0), "det_v": (1, 0, 0), "det_u": (0, 0, 1)}
BOX = Volume((3, 4, 5), (1, -2, 0.5), np.diag([1.0, 2.0, 0.5]))


def scan(is_cone, vectors):
    first, det_pos, det_v, det_u = vectors.unbind(-2)
    build, name = (cone_vec, "src_pos") if is_cone else (parallel_vec, "ray_dir")
    return build(shape=(4, 6), det_pos=det_pos, det_v=det_v, det_u=det_u, **{name: first})


@pytest.mark.parametrize(
    "arguments", [("cone", 0.5, 0.7, 4, 6, ANGLES, 20, 9), ("parallel3d", 0.5, 0.7, 4, 6, ANGLES)]
)
def test_circular_scans_have_astras_vectors(arguments):
    astra = pytest.importorskip("astra")
    pg = astra.create_proj_geom(*arguments)
    theirs = astra.geom_2vec(pg)
    np.testing.assert_equal(as_geometry(theirs).to_astra(), theirs)
    np.testing.assert_allclose(as_geometry(pg).to_astra()["Vectors"], theirs["Vectors"])
    assert as_geometry(pg).det_shape == (4, 6)


@pytest.mark.parametrize("vector_form", [False, True])
@pytest.mark.parametrize(
    ("projector", "arguments"),
    [
        ("linear", ("parallel", 0.5, 90, ANGLES)),
        ("line_fanflat", ("fanflat", 0.5, 120, ANGLES, 90, 40)),
    ],
)
def test_a_2d_pixel_lands_where_astra_projects_it(projector, arguments, vector_form):
    astra = pytest.importorskip("astra")
    vg, pg = astra.create_vol_geom(10, 12, -10, 14, -13, 7), astra.create_proj_geom(*arguments)
    pg = astra.geom_2vec(pg) if vector_form else pg
    image = np.zeros((10, 12), np.float32)
    image[1, 8] = 1
    handle = astra.create_projector(projector, pg, vg)
    sinogram = (astra.OpTomo(handle) @ image.ravel()).reshape(3, -1)
    astra.projector.delete(handle)
    centroid = sinogram @ np.arange(sinogram.shape[1]) / sinogram.sum(1)

    volume = as_volume(vg)
    point = volume.center[0] + volume.basis[0] @ torch.tensor([0, 1 - 4.5, 8 - 5.5]).double()
    seen = as_geometry(pg).to_matrices() @ torch.cat([point.flip(0), point.new_ones(1)])
    np.testing.assert_allclose(seen[:, 0] / seen[:, 2], centroid, atol=0.4)
    np.testing.assert_allclose(seen[:, 1], 0, atol=1e-12)


def test_astra_volumes_round_trip_under_either_spelling_of_the_window():
    astra = pytest.importorskip("astra")
    vg = astra.create_vol_geom(4, 5, 3, -1, 9, 0, 2, -6, 0)
    assert as_volume(vg).shape == (3, 4, 5)
    assert as_volume(vg).to_astra() == vg
    respelled = {key.replace("option", "options"): value for key, value in vg.items()}
    assert as_volume(respelled).to_astra() == vg


def test_moving_geometries_agrees_with_tomosipo():
    ts = pytest.importorskip("tomosipo")
    pose = Pose(*random(3, 3, 3))
    vg = ts.volume(shape=(3, 4, 5), size=(1, 2, 3), pos=(4, 5, 6))
    assert as_volume(vg).to_tomosipo() == vg
    assert (pose * (pose * vg)).to_tomosipo() == (pose * pose).to_tomosipo() * vg.to_vec()
    for pg in (ts.cone(angles=3, shape=(4, 6), cone_angle=0.3), ts.parallel(angles=3, shape=5)):
        assert (pose * pg).to_tomosipo() == pose.to_tomosipo() * pg.to_vec()
        assert as_geometry(pg)[1:].to_tomosipo() == pg.to_vec()[1:]


@pytest.mark.parametrize("is_cone", [True, False])
def test_moving_the_object_is_moving_the_scanner_back(is_cone):
    geometry, pose = scan(is_cone, random(3, 4, 3)), Pose(*random(3, 3, 3, seed=1))
    expected = index_views(BOX, geometry, pose)
    assert_close(index_views(pose * BOX, geometry), expected)
    assert_close(index_views((pose * BOX).placed(), geometry), expected)
    assert_close(index_views(BOX, pose.inv * geometry), expected)
    assert_close(index_views(pose[0] * BOX, geometry, pose * pose[0].inv), expected)


@pytest.mark.parametrize("is_cone", [True, False])
@pytest.mark.parametrize(("views", "steps", "turn"), [(2, 2, 1.0), (2, 1, 0.0), (1, 2, 1e-6)])
def test_index_views_passes_gradcheck_in_every_mode(is_cone, views, steps, turn):
    def indices(vectors, t, r, c):
        return index_views(BOX, scan(is_cone, vectors), Pose(t, r, c))[0]

    inputs = [random(views, 4, 3), random(steps, 3), turn * random(steps, 3, seed=1), random(3)]
    inputs = [x.requires_grad_() for x in inputs]
    options = {"check_forward_ad": True, "check_batched_grad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(indices, inputs, **options)
    assert torch.autograd.gradgradcheck(indices, inputs, fast_mode=True)


def test_a_geometry_built_once_follows_its_tensors_and_pickles():
    source = torch.tensor([0.0, -9, 0], requires_grad=True)
    geometry = cone_vec(src_pos=source, **VIEW).resampled(2)[0]
    with torch.no_grad():
        source *= 2
    assert geometry.src_pos.tolist() == [[0, -18, 0]]
    assert geometry.det_u.tolist() == [[0, 0, 2]]
    assert_close(pickle.loads(pickle.dumps(geometry)).vectors, geometry.vectors)


def test_tuples_of_tensors_are_followed_all_the_way_to_the_kernels():
    d = torch.tensor(1.0, requires_grad=True)
    geometry, pose = cone_vec(src_pos=(0, d, 0), **VIEW), Pose([d, 0, 0])
    with torch.no_grad():
        d -= 10
    expected = index_views(BOX, cone_vec(src_pos=(0, -9, 0), **VIEW), Pose((-9, 0, 0)))
    assert_close(index_views(BOX, geometry, pose), expected)


@pytest.mark.parametrize("derived", [False, True])
def test_what_was_built_in_inference_mode_can_be_differentiated_later(derived):
    with torch.inference_mode():
        volume, geometry = BOX.resampled(2), cone_vec(src_pos=(0, -9, 0), **VIEW)[0]
    t = torch.zeros(3, requires_grad=True)
    vectors, metric = index_views(volume, geometry, Pose(t).inv if derived else Pose(t))
    (vectors @ metric).sum().backward()
    assert t.grad.abs().min() > 0


def test_geometries_are_built_under_compile_and_vmap():
    def indices(P):
        pose = Pose.from_spline(P[:, 0, :3], views=3)
        geometry = pose * from_matrices(P, shape=(4, 6), pixel_size=(1.0, 2.0))
        other = cone_vec(src_pos=P[0, 0, :3], **VIEW)
        return index_views(pose * BOX, geometry)[0] + other.vectors

    P = random(2, 3, 3, 4)
    expected = torch.stack([indices(each) for each in P])
    assert_close(torch.func.vmap(indices)(P), expected)
    assert_close(torch.compile(indices, backend="eager", fullgraph=True)(P[0]), expected[0])


def test_tomosipo_draws_a_moving_volume():
    ts = pytest.importorskip("tomosipo")
    moving, geometry = Pose(*random(2, 3, 3)) * BOX, scan(True, random(3, 4, 3))
    assert (
        ts.svg(moving, geometry).svg_str
        == ts.svg(moving.to_tomosipo(), geometry.to_tomosipo()).svg_str
    )


def test_resampling_keeps_the_box():
    window = BOX.resampled((6, 1, 10)).to_astra()["option"]
    assert window == pytest.approx(BOX.to_astra()["option"])


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: as_geometry({"type": "sparse_matrix"}), ValueError, "Unsupported.*sparse_matrix"),
        (lambda: as_geometry({"type": "cone"}), ValueError, "lacks 'ProjectionAngles'"),
        (lambda: as_geometry(BOX.to_astra()), TypeError, "not a volume geometry"),
        (lambda: as_volume({"type": "cone"}), TypeError, "volume comes first"),
        (lambda: cone_vec(src_pos=(0, np.inf, 0), **VIEW), ValueError, "src_pos holds NaN"),
        (lambda: cone_vec(src_pos=[(0, 0, 0), (1, 5, 1)], **VIEW), ValueError, "view 1 src_pos"),
        (lambda: parallel_vec(ray_dir=(0, 0, 0), **VIEW), ValueError, "ray_dir is zero"),
        (lambda: scan(True, torch.ones(4, 3)), ValueError, "zero area"),
        (lambda: cone_vec(src_pos=(0, 0, 0), **VIEW | {"shape": 0}), ValueError, "positive"),
        (lambda: cone_vec(src_pos=(0, 0, 0), **VIEW | {"shape": 2.5}), TypeError, "integer"),
        (lambda: (Pose(rotation=(1, 0, 0)) * BOX).to_astra(), ValueError, "cannot be rotated"),
        (
            lambda: index_views(BOX, scan(True, random(3, 4, 3)), Pose(random(2, 3))),
            ValueError,
            "pose has 2 steps, but the scan has 3 views",
        ),
    ],
)
def test_bad_geometries_are_refused(build, error, words):
    with pytest.raises(error, match=words):
        build()


@pytest.mark.parametrize("is_cone", [True, False])
def test_points_land_where_their_rays_meet_the_detector(is_cone):
    geometry, pixels = scan(is_cone, random(3, 4, 3)), random(3, 5, 2, seed=1)
    first, detector = geometry.vectors[:, :1], geometry.vectors[:, 1:2]
    hits = detector + pixels @ geometry.vectors[:, 2:]
    points = hits + 0.3 * (first - hits if is_cone else first)
    assert_close(geometry.project_point(points), pixels)
    assert_close(geometry.project_point(points[1])[1], pixels[1])
    assert_close(geometry.project_point(points[1, 2].tolist())[1], pixels[1, 2])
    assert geometry.project_point(2 * first - hits).isinf().all() == is_cone


def test_replace_keeps_what_it_is_not_given():
    geometry, other = scan(False, random(3, 4, 3)), random(2, 4, 3, seed=1).requires_grad_()
    assert_close(geometry.replace(det_shape=9).vectors, geometry.vectors)
    assert geometry.replace(det_shape=9).det_shape == (9, 9)
    replaced = geometry.replace(vectors=other)
    assert (replaced.det_shape, replaced.is_cone, len(replaced)) == (geometry.det_shape, False, 2)
    assert replaced.vectors.requires_grad
