"""Exact scans of a uniform ball, for the tests of filtered backprojection."""

import astra
import numpy as np
import torch
from closed_forms import voxel_centres
from moving_scans import shifted

import tomomotion as tm

CENTER, RADIUS, VALUE = np.array([0.0, 2.0, -3.0]), 15.0, 0.02


def degrees(stop, count, start=0):
    return np.radians(np.linspace(start, stop, count, endpoint=False))


FULL = degrees(360, 90)


def orbit(angles, beam="cone", shape=(12, 72), offset=0.0):
    if beam == "cone":
        pg = astra.create_proj_geom("cone", 1.5, 1.5, *shape, angles, 160, 80)
    else:
        pg = astra.create_proj_geom("parallel3d", 1, 1, *shape, angles)
    return shifted(tm.as_geometry(pg), np.float64(offset))


def edited(geometry, edit, shape=None):
    vectors = torch.stack(edit(*geometry.vectors.unbind(1)), 1)
    return tm.Geometry(vectors, shape or geometry.det_shape, geometry.is_cone)


def grid(shape=(3, 48, 48), voxel=(1, 1, 1), center=(0, 0, 0)):
    return tm.Volume(shape, center, np.diag(voxel))


def ball_scan(geometry, radius=RADIUS):
    """Exact chord lengths, averaged over 2×2 rays in each pixel."""
    rows, columns = geometry.det_shape
    pixels = geometry.resampled((2 * rows, 2 * columns)).pixel_positions().numpy()
    source = geometry.vectors.numpy()[:, :1]
    rays = pixels - source if geometry.is_cone else source
    miss = (np.cross(pixels - CENTER, rays) ** 2).sum(-1) / (rays**2).sum(-1)
    chords = 2 * np.sqrt(np.maximum(radius**2 - miss, 0))
    return VALUE * chords.reshape(rows, 2, -1, columns, 2).mean((1, 4))


def distances(volume):
    return np.linalg.norm(voxel_centres(volume).numpy() - CENTER, axis=-1)


def worst_error(x, volume):
    return np.abs(x[distances(volume) < RADIUS - 3] / VALUE - 1).max()


def rolled(angle):
    cos, sin = np.cos(angle), np.sin(angle)
    return lambda s, d, v, u: (s, d, cos * v - sin * u, cos * u + sin * v)


def helix(pitch, length=44.0, per_turn=72, view=None):
    """By default the detector sees 12 along the axis."""
    view = orbit([0.0]) if view is None else view
    turns = np.arange(round(per_turn * length / (12 * abs(pitch)))) / per_turn
    turns -= turns.mean()
    path = tm.Pose(np.outer(12 * pitch * turns, (1, 0, 0)), np.outer(2 * np.pi * turns, (1, 0, 0)))
    return path * view


def laminography(detector, tilt=45.0, views=60, shape=(56, 64)):
    """The rays make ``tilt`` degrees with the board, which lies across z."""
    sin, cos = np.sin(np.radians(tilt)), np.cos(np.radians(tilt))
    beam, turn = (
        np.array([-sin, 0, -cos]),
        tm.Pose(rotation=np.outer(degrees(360, views), (1, 0, 0))),
    )
    plane = {"shape": shape, "det_v": (0, 0, 1.5), "det_u": (0, 1.5, 0)}
    if detector == "parallel beam":
        return turn * tm.parallel_vec(ray_dir=beam, det_pos=0 * beam, **plane)
    if detector == "facing":
        plane["det_v"] = (-1.5 * cos, 0, 1.5 * sin)
    scan = turn * tm.cone_vec(src_pos=-300 * beam, det_pos=100 * beam, **plane)
    if detector in ("facing", "turning"):
        return scan
    middle = scan.det_pos if detector == "shifting" else (-3, 0, 0)
    return tm.cone_vec(src_pos=scan.src_pos, det_pos=middle, **plane)


def tomosynthesis(path, half_angle=25.0, views=21, shape=(48, 64)):
    """A detector across y that stands still, or with ``"opposed"`` moves against the source."""
    angles = np.radians(np.linspace(-half_angle, half_angle, views))
    sources = 300 * np.c_[0 * angles, -np.cos(angles), np.sin(angles)]
    sources = sources if path == "arc" else sources / np.cos(angles)[:, None]
    middle = -sources / 5 if path == "opposed" else (0, 18, 0)
    return tm.cone_vec(
        shape=shape, src_pos=sources, det_pos=middle, det_v=(1, 0, 0), det_u=(0, 0, 1)
    )


def wobble(views, shift, angle, seed=0, knots=6):
    """A smooth motion through poses within so many units of length and degrees."""
    t, r = np.random.default_rng(seed).uniform(-1, 1, (2, knots, 3))
    return tm.Pose.from_spline(shift * t, np.radians(angle) * r, views=views)
