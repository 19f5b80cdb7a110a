"""The bridge around a projector that we did not write."""

import os

import numpy as np
import pytest
import torch
from closed_forms import distance, gaussian, gaussian_integrals, grid, random, scan

import tomomotion as tm

pytestmark = [
    pytest.mark.skipif(
        not os.environ.get("TOMOMOTION_RTK"), reason="ITK loads slowly: set TOMOMOTION_RTK"
    ),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
]


def rtk_joseph(volume, geometry):
    itk = pytest.importorskip("itk")
    views = itk.RTK.ThreeDCircularProjectionGeometry.New()
    for source, centre, v, u in geometry.vectors.flip(-1):
        views.AddProjection(*(w.tolist() for w in (source, centre, u / u.norm(), v / v.norm())))
    rows, cols = geometry.det_shape
    voxel = volume.basis[0].diagonal().flip(0).tolist()
    pixel = [float(geometry.det_u[0].norm()), float(geometry.det_v[0].norm()), 1.0]

    def image(array, spacing):
        result = itk.image_from_array(np.ascontiguousarray(array, np.float32))
        result.SetSpacing(spacing)
        result.SetOrigin(
            [-h * (n - 1) / 2 for h, n in zip(spacing, array.shape[::-1], strict=True)]
        )
        return result

    def run(name, target, source):
        step = getattr(itk.RTK, name)[type(target), type(source)].New()
        step.SetGeometry(views)
        step.SetInput(0, target)
        step.SetInput(1, source)
        step.Update()
        return itk.array_from_image(step.GetOutput())

    def forward(x):
        stack = image(np.zeros((geometry.num_angles, rows, cols)), pixel)
        return run("JosephForwardProjectionImageFilter", stack, image(x, voxel)).swapaxes(0, 1)

    def back(y):
        empty = image(np.zeros(volume.shape), voxel)
        return run("JosephBackProjectionImageFilter", empty, image(y.transpose(0, 1), pixel))

    return forward, back


@pytest.mark.parametrize("direction", ["forward", "back"])
def test_the_bridge_differentiates_rtks_joseph(direction):
    volume, geometry = grid((48, 44, 46), (1.0, 1.1, 0.9)), scan(True, (56, 60), 0.4 * random(2, 3))
    x = (gaussian(volume, (3, -2, 4), 5) + gaussian(volume, (-6, 3, -2), 4)).float()
    y = gaussian_integrals(geometry, (-2, 5, 1), 7).float()
    A = tm.bridge(rtk_joseph, volume, geometry)

    def loss(p):
        pose = tm.Pose(translation=p[:3], rotation=p[3:] / 10)
        return (A(x, pose=pose) * y if direction == "forward" else A.T(y, pose=pose) * x).sum()

    start = random(6, seed=1).requires_grad_()
    (found,) = torch.autograd.grad(loss(start), start)
    with torch.no_grad():
        expected = (
            torch.stack([loss(start + s) - loss(start - s) for s in 0.25 * torch.eye(6)]) / 0.5
        )
    assert distance(found, expected) < 0.01
