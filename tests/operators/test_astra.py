"""ASTRA's 2D geometries against its own CPU projectors."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import tomomotion as tm

astra = pytest.importorskip("astra")

ANGLES = np.linspace(0, 2 * np.pi, 60, endpoint=False) + 0.1
VG = astra.create_vol_geom(40, 48, -20, 28, -22, 18)


def planar(kind):
    if kind.startswith("parallel"):
        pg = astra.create_proj_geom("parallel", 0.9, 80, ANGLES)
    else:
        pg = astra.create_proj_geom("fanflat", 1.3, 90, ANGLES, 150, 70)
    return astra.geom_postalignment(pg, 1.5) if kind.endswith("_vec") else pg


def image():
    """Unlike any of its own mirror images."""
    y, x = np.mgrid[:40, :48]
    blobs = [(13, 17, 1.0), (26, 31, 0.5)]
    values = sum(a * np.exp(-((y - i) ** 2 + (x - j) ** 2) / 32) for i, j, a in blobs)
    return values.astype(np.float32)


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


@pytest.mark.parametrize("kind", ["parallel", "parallel_vec", "fanflat", "fanflat_vec"])
def test_planar_scans_match_astra_in_both_directions(kind):
    pg, x = planar(kind), image()
    projector = astra.create_projector("line_fanflat" if "fan" in kind else "line", pg, VG)
    theirs = astra.OpTomo(projector)
    y = theirs.FP(x)
    back = theirs.BP(y)
    astra.projector.delete(projector)

    A = tm.operator(VG, pg, model="joseph")
    assert (A.domain_shape, A.range_shape) == (x.shape, y.shape)
    assert distance(A(x), y) < 0.02
    assert distance(A.T(y), back) < 0.03
    assert distance(tm.fdk(A, y), x) < 0.1


def test_planar_scans_have_batches_poses_and_out():
    A, x = tm.operator(VG, planar("fanflat")), torch.from_numpy(image())
    shift = torch.tensor([0.0, 2.0, 3.0], requires_grad=True)
    y, J = A.jacobian(x, pose=tm.Pose(shift))
    # ASTRA's images have their first row at the top, so +y is towards lower rows.
    assert distance(y.detach(), A(x.roll((-2, 3), (0, 1)))) < 0.01
    assert_close(torch.autograd.grad(y.square().sum() / 2, shift)[0], (J * y).sum((1, 2))[:3].data)
    out = torch.empty(2, *A.range_shape)
    assert_close(A(torch.stack([x, 2 * x]), out=out)[1], 2 * A(x))
    assert_close(tm.operator(VG, tm.as_geometry(planar("fanflat")))(x), A(x))
    with pytest.raises(ValueError, match="look swapped"):
        A.T(A(x).T)


def test_a_fan_of_wide_rays_stays_inside_its_slice_when_reconstructing():
    A, x = tm.operator(VG, planar("fanflat"), model="footprint"), image()
    y = tm.operator(VG, planar("fanflat"), model="siddon")(x)
    assert distance(A(x), y) < 0.02
    assert distance(tm.wls(A, A(x), initial=x, iterations=5), x) < 1e-4


@pytest.mark.parametrize("model", ["astra", "joseph", "voxel", "footprint"])
@pytest.mark.parametrize("kind", ["parallel", "fanflat"])
def test_planar_supersampling_keeps_the_values(kind, model):
    A, B = (tm.operator(VG, planar(kind), n, n, model=model) for n in (1, 2))
    y = A(image())
    assert distance(B(image()), y) < 0.03
    assert distance(B.jacobian(image())[0], y) < 0.03
    assert distance(B.T(y), A.T(y)) < 0.03


@pytest.mark.parametrize("model", ["astra", "voxel", "footprint"])
@pytest.mark.parametrize("kind", ["parallel", "fanflat"])
def test_planar_derivatives_stay_in_the_plane(kind, model):
    A, x = tm.operator(VG, planar(kind), model=model), torch.from_numpy(image())
    in_plane = [False, True, True, True, False, False]
    both = torch.tensor([0, 0.7, -0.4, 0.2, 0, 0], requires_grad=True)
    pose = tm.Pose(both[:3], both[3:])
    for result in (A(x, pose=pose), A.T(A(x), pose=pose) * x):
        assert (torch.autograd.grad(result.square().sum(), both)[0] != 0).tolist() == in_plane
    assert A.jacobian(x, pose=pose.detach())[1].flatten(1).any(1).tolist() == in_plane


def test_a_planar_volume_is_refused_for_a_detector_with_rows():
    with pytest.raises(ValueError, match="2D, but the detector has 3 rows"):
        tm.operator(VG, astra.create_proj_geom("parallel3d", 1, 1, 3, 8, ANGLES))


@pytest.fixture
def configuration():
    """The plugin's configuration for a scan of a head whose position jitters."""
    from tomomotion.astra_plugin import Align

    astra.plugin.register(Align)
    pg = astra.create_proj_geom("cone", 14, 14, 30, 32, ANGLES[::2], 800, 400)
    vg, fine = (astra.create_vol_geom(n, n, n, *(-128, 128) * 3) for n in (24, 48))
    rng = np.random.default_rng(0)
    y = tm.operator(fine, pg)(tm.phantom.head(48).numpy(), pose=tm.Pose(rng.normal(0, 6, (30, 3))))
    cfg = astra.astra_dict("TOMOMOTION_ALIGN")
    ids = [
        astra.data3d.create("-sino", pg, y + rng.normal(0, 0.01, y.shape)),
        astra.data3d.create("-vol", vg, 7.0),
    ]
    cfg["ProjectionDataId"], cfg["ReconstructionDataId"] = ids
    yield cfg
    astra.data3d.delete(ids)


def test_the_plugin_writes_a_better_volume_and_offers_its_geometry(configuration):
    ids = configuration["ReconstructionDataId"], configuration["ProjectionDataId"]
    (vg, pg), y = map(astra.data3d.get_geometry, ids), astra.data3d.get(ids[1])
    algorithm = astra.algorithm.create({**configuration, "option": {"Window": "cosine"}})
    astra.algorithm.run(algorithm)
    corrected = astra.algorithm.get_plugin_object(algorithm).geometry
    astra.algorithm.delete(algorithm)

    x, truth = astra.data3d.get(ids[0]), tm.phantom.head(24).numpy()
    assert distance(x, truth) < 0.85 * distance(
        tm.fdk(tm.operator(vg, pg), y, window="cosine"), truth
    )
    assert corrected["type"] == "cone_vec"
    astra.data3d.change_geometry(ids[1], corrected)
    B = tm.operator(*map(astra.data3d.get_geometry, ids))
    assert distance(tm.fdk(B, y, window="cosine"), x) < 1e-3
    np.testing.assert_array_equal(astra.data3d.get(ids[1]), y)


def test_the_plugin_names_what_is_wrong_with_its_configuration(configuration):
    volume_id = configuration["ReconstructionDataId"]
    for change, message in [
        ({"ProjectionDataId": volume_id}, "swapped"),
        ({"ProjectionDataId": -1}, "no astra.data3d id"),
        ({"ReconstructionDataId": configuration["ProjectionDataId"]}, "swapped"),
    ]:
        with pytest.raises(astra.log.AstraError, match=message):
            astra.algorithm.create({**configuration, **change})
    algorithm = astra.algorithm.create({**configuration, "option": {"Window": "round"}})
    with pytest.raises(astra.log.AstraError, match="window"):
        astra.algorithm.run(algorithm)
    astra.algorithm.delete(algorithm)
    assert (astra.data3d.get(volume_id) == 7).all()
