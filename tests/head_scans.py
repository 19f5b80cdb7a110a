"""Small scans of the built-in head for the tests of the estimators."""

import functools

import numpy as np
import torch

import tomomotion as tm

POINTS = np.random.default_rng(0).uniform(-60, 60, (50, 3))


def cube(voxels, unit=1.0):
    return tm.Volume(voxels, (0, 0, 0), np.eye(3) * unit * 256 / voxels)


def orbit(views, pixels=64, *, cone=True, unit=1.0, arc=2 * np.pi):
    turn = tm.Pose(rotation=np.outer(np.arange(views) * arc / views + 0.3, (1, 0, 0)))
    pitch = unit * (380 if cone else 260) / pixels
    detector = {"det_pos": (0, 250 * unit, 0), "det_v": (pitch, 0, 0), "det_u": (0, 0, pitch)}
    if cone:
        return turn * tm.cone_vec(shape=pixels, src_pos=(0, -500 * unit, 0), **detector)
    return turn * tm.parallel_vec(shape=pixels, ray_dir=(0, 1, 0), **detector)


head = functools.cache(tm.phantom.head)


def measure(geometry, pose=None, *, noise=0.01, seed=0):
    """Noisy projections from a finer grid than any that the tests register."""
    clean = tm.operator(cube(96), geometry)(head(96), pose=pose)
    generator = torch.Generator().manual_seed(seed)
    return clean + noise * torch.randn(clean.shape, generator=generator)


def with_photons(y, photons):
    """Line integrals as measured with so many photons a pixel in air."""
    counts = torch.poisson(photons * torch.exp(-y), generator=torch.Generator().manual_seed(0))
    return -torch.log(counts.clamp(min=1) / photons)


def random_pose(steps, millimetres, degrees, seed=0):
    t, r = np.random.default_rng(seed).normal(size=(2, steps, 3))
    return tm.Pose(millimetres * t, np.radians(degrees) * r)


def error(pose, truth):
    """Each step's mean 3D error in mm."""
    return (pose.transform_point(POINTS) - truth.transform_point(POINTS)).norm(dim=2).mean(1)


def reprojection(geometry, truth):
    """Each view's mean error on the detector, in pixels."""
    points = torch.tensor(np.vstack([POINTS.T, np.ones(len(POINTS))]))
    a, b = (g.to_matrices() @ points for g in (geometry, truth))
    return (a[:, :2] / a[:, 2:] - b[:, :2] / b[:, 2:]).norm(dim=1).mean(1)
