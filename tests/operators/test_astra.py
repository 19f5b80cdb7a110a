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


def test_cylindrical_detectors_are_refused_by_name():
    pg = {"type": "cyl_cone_vec", "DetectorRowCount": 4, "DetectorColCount": 4}
    with pytest.raises(ValueError, match="Cylindrical"):
        tm.operator(astra.create_vol_geom(4, 4, 4), {**pg, "Vectors": np.ones((2, 13))})
