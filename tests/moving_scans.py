"""Small simulated scans of a moving object, and the error of what is estimated from them."""

import astra
import numpy as np
import torch
from head_scans import cube, head, with_photons

import tomomotion as tm

VIEWS = 40


def orbit(beam="cone", shape=(32, 32), pixel=7.5, span=None):
    """``pixel`` is the size of a pixel at the axis."""
    angles = np.radians(np.arange(VIEWS) / VIEWS * (span or (360 if beam == "cone" else 180)))
    if beam == "cone":
        pixel *= 1.5
        return tm.as_geometry(astra.create_proj_geom(beam, pixel, pixel, *shape, angles, 800, 400))
    return tm.as_geometry(astra.create_proj_geom("parallel3d", pixel, pixel, *shape, angles))


def jitter(shift=6.0, degrees=2.0, seed=0):
    t, r = np.random.default_rng(seed).normal(size=(2, VIEWS, 3))
    return tm.Pose(shift * t, np.radians(degrees) * r)


def drift():
    return tm.Pose(np.outer(np.linspace(-0.5, 0.5, VIEWS), [30.0] * 3))


def shifted(geometry, columns, rows=0.0):
    vectors = geometry.vectors.clone()
    for index, pixels in ((2, rows), (3, columns)):
        vectors[:, 1] += torch.as_tensor(pixels).reshape(-1, 1) * vectors[:, index]
    return tm.Geometry(vectors, geometry.det_shape, geometry.is_cone)


def measure(geometry, volume=None, photons=1e5):
    """Noisy projections from a finer grid than any estimator uses, with four rays a pixel."""
    rows, columns = geometry.det_shape
    A = tm.operator(cube(64), geometry.resampled((2 * rows, 2 * columns)))
    y = A(head(64) if volume is None else volume).view(rows, 2, -1, columns, 2).mean((1, 4))
    return with_photons(y, photons)


def error(estimate, truth, height=60.0):
    """The mean reprojection error in pixels, after the best small similarity transform."""
    points = torch.tensor(np.random.default_rng(0).uniform(-1, 1, (40, 3)) * (height, 60, 60))

    def project(geometry, values):
        moved = tm.Pose(values[:3], values[3:6]).transform_point(points)[0] * (1 + values[6])
        matrices = geometry.to_matrices()
        seen = matrices[:, :, :3] @ moved.flip(1).T + matrices[:, :, 3:]
        return (seen[:, :2] / seen[:, 2:]).movedim(1, 2).flatten()

    values = torch.zeros(7, dtype=torch.float64)
    target = project(truth, values)
    for _ in range(3):
        here = project(estimate, values)
        slopes = torch.stack([project(estimate, values + e) - here for e in torch.eye(7) * 1e-5], 1)
        values = values + torch.linalg.pinv(slopes / 1e-5, rtol=1e-6) @ (target - here)
    return float((project(estimate, values) - target).view(-1, 2).norm(dim=1).mean())
