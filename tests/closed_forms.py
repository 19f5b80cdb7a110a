"""Scans at any orientation, and objects whose line integrals are known exactly."""

import torch

import tomomotion as tm
from tomomotion.operators.models import MODELS

DOUBLE = {"dtype": torch.float64}
MATCHED = [name for name, model in MODELS.items() if model.forward == model.back]


def grid(shape, voxel=(1.0, 1.0, 1.0), center=(0.0, 0.0, 0.0)):
    return tm.Volume(shape, center, torch.tensor(voxel, **DOUBLE).diag())


def voxel_centres(volume):
    axes = [torch.arange(n, **DOUBLE) - (n - 1) / 2 for n in volume.shape]
    indices = torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1)
    return volume.center[0] + indices @ volume.basis[0].T


def scan(cone, det_shape, turns, pixel=1.0, source=150.0):
    """Rays along y, with pixels of that size at the origin, turned by each rotation vector."""
    size = 1.5 * pixel if cone else pixel
    detector = {
        "shape": det_shape,
        "det_pos": (0, source / 2, 0),
        "det_v": (size, 0, 0),
        "det_u": (0, 0, size),
    }
    if cone:
        rest = tm.cone_vec(src_pos=(0, -source, 0), **detector)
    else:
        rest = tm.parallel_vec(ray_dir=(0, 1, 0), **detector)
    return tm.Pose(rotation=torch.as_tensor(turns, **DOUBLE)) * rest


def rays(geometry):
    """A point on each ray (the source, if there is one) and its unit direction."""
    first, centre, down, across = geometry.vectors[:, None].unbind(2)
    row, col = (torch.arange(n, **DOUBLE) - (n - 1) / 2 for n in geometry.det_shape)
    pixels = centre + row[:, None, None, None] * down + col[:, None] * across
    points, directions = (first, pixels - first) if geometry.is_cone else (pixels, first)
    return torch.broadcast_tensors(points, directions / directions.norm(dim=-1, keepdim=True))


def gaussian(volume, centre, sigma):
    offsets = voxel_centres(volume) - torch.tensor(centre, **DOUBLE)
    return torch.exp(-offsets.square().sum(-1) / (2 * sigma**2))


def gaussian_integrals(geometry, centre, sigma):
    points, directions = rays(geometry)
    offsets = torch.tensor(centre, **DOUBLE) - points
    ahead = (offsets * directions).sum(-1)
    miss = offsets.square().sum(-1) - ahead**2
    whole = sigma * (2 * torch.pi) ** 0.5 * torch.exp(-miss / (2 * sigma**2))
    return whole * torch.special.ndtr(ahead / sigma) if geometry.is_cone else whole


def box_integrals(geometry, low, high):
    points, directions = rays(geometry)
    ends = torch.stack([(torch.tensor(c, **DOUBLE) - points) / directions for c in (low, high)])
    enter, leave = ends.amin(0).amax(-1), ends.amax(0).amin(-1)
    return (leave - (enter.clamp(min=0) if geometry.is_cone else enter)).clamp(min=0)


def distance(a, b, dim=None):
    """Relative L2."""
    return torch.linalg.vector_norm(a - b, dim=dim) / torch.linalg.vector_norm(b, dim=dim)


def random(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), **DOUBLE)


def cylinder_pixels(pg):
    """``(rows, views, columns, 3)`` positions from the 13 numbers of ASTRA's ``cyl_cone_vec``."""
    table = torch.as_tensor(pg["Vectors"])
    source, centre, u, v = table[:, :12].view(-1, 4, 1, 3).flip(3).unbind(1)
    radius, pitch = table[:, 12, None, None], u.norm(dim=2, keepdim=True)
    outward = torch.linalg.cross(u, v) * radius / (pitch * v.norm(dim=2, keepdim=True))
    outward = outward * (outward * (centre - source)).sum(2, keepdim=True).sign()
    counts = pg["DetectorRowCount"], pg["DetectorColCount"]
    row, col = (torch.arange(n, **DOUBLE) - (n - 1) / 2 for n in counts)
    angle = col[:, None] * pitch / radius
    circle = outward * angle.cos() + u * radius / pitch * angle.sin()
    return centre - outward + circle + row[:, None, None, None] * v
