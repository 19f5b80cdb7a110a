"""Simulated scans of a moving object, and the error of a motion estimated from them."""

import astra
import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

import tomomotion as tm

MOTIONS = ("drift", "smooth", "waves", "jitter", "still")


def cube(n, size=256.0):
    return astra.create_vol_geom(n, n, n, *[-size / 2, size / 2] * 3)


def circle(beam, views, pixels, width=435.2):
    """A full cone-beam turn, or half a parallel one with the same pixels at the axis."""
    if beam == "cone":
        angles = np.linspace(0, 2 * np.pi, views, endpoint=False)
        pitch = width / pixels
        return astra.create_proj_geom("cone", pitch, pitch, pixels, pixels, angles, 800, 400)
    angles, pitch = np.linspace(0, np.pi, views, endpoint=False), width / pixels / 1.5
    return astra.create_proj_geom("parallel3d", pitch, pitch, pixels, pixels, angles)


def motion(kind, views, seed=0):
    """Per axis: a drift of 10 mm and 0.5°; a spline through 8 random poses within ±5 mm and ±5°;
    waves of that full height; or jitter of σ = 2 mm and 1°."""
    random, time = np.random.default_rng(seed), np.linspace(0, 1, views)[:, None]
    if kind == "drift":
        values = (time - 0.5) * np.repeat([10, 0.5], 3)
    elif kind == "smooth":
        values = CubicSpline(np.linspace(0, 1, 8), random.uniform(-5, 5, (8, 6)))(time[:, 0])
    elif kind == "waves":
        values = 5 * np.sin(2 * np.pi * (random.uniform(0.7, 2.5, 6) * time + random.random(6)))
    elif kind == "jitter":
        values = random.normal(size=(views, 6)) * np.repeat([2, 1], 3)
    else:
        values = np.zeros((views, 6))
    return tm.Pose(values[:, :3], np.radians(values[:, 3:]))


def points_where(chosen, size, count=1000):
    """About ``count`` points ``(z, y, x)``, spread over the true voxels of a cube."""
    indices = chosen.nonzero()
    return (indices[:: max(1, len(indices) // count)] - (len(chosen) - 1) / 2) * size / len(chosen)


def object_points(volume, size=256.0, count=300):
    """``(count, 3)`` random points ``(z, y, x)`` of the object in a cubic volume."""
    inside = (volume > 0.2 * volume.max()).nonzero().numpy()
    chosen = np.random.default_rng(0).choice(inside, count)
    return (chosen - (len(volume) - 1) / 2) * size / len(volume)


def reprojection_error(estimate, truth, points):
    """The mean of ``view_errors``, and the similarity."""
    errors, similarity = view_errors(estimate, truth, points)
    return errors.mean(), similarity


def view_errors(estimate, truth, points):
    """Each view's mean distance in pixels between the points' images, and a similarity.

    A scan alone cannot tell where the object is as a whole, nor in a cone beam how large. So the
    points are first moved and scaled, for ``estimate``, by the 4×4 matrix that suits it best.
    """
    points = np.c_[points, np.ones(len(points))].T

    def project(matrices, where):
        seen = matrices[:, :, [2, 1, 0, 3]] @ where
        return seen[:, :2] / seen[:, 2:]

    def similarity(values):
        matrix = tm.Pose(values[:3] * size, values[3:6]).matrix[0].numpy()
        return matrix @ np.diag([*[1 + values[6] * tm.as_geometry(truth).is_cone] * 3, 1])

    def offsets(values):
        return (project(matrices, similarity(values) @ points) - target).ravel()

    size = points[:3].std()
    matrices = tm.as_geometry(estimate).to_matrices().numpy()
    target = project(tm.as_geometry(truth).to_matrices().numpy(), points)
    best = least_squares(offsets, np.zeros(7), method="lm", xtol=1e-4, ftol=1e-4)
    return np.linalg.norm(best.fun.reshape(target.shape), axis=1).mean(1), similarity(best.x)


def scan(volume, geometry, pose=None, size=256.0, rays=2):
    """Project a cubic volume, averaging ``rays``² rays in each pixel as a real detector does."""
    geometry = tm.as_geometry(geometry)
    rows, columns = geometry.det_shape
    A = tm.operator(cube(len(volume), size), geometry.resampled((rays * rows, rays * columns)))
    with torch.no_grad():
        return A(volume, pose=pose).view(rows, rays, -1, columns, rays).mean((1, 4))
