"""A deformation as the kernels see it: displacements at coarse nodes, for a few views at a time."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import arrays
from ..backend import MOST_SPACING, Lattice
from ..geometry import Deformation, Volume
from . import checks

_MOST_VIEWS = 32  # whose lattices, and whose copied projections, are held at a time
_TEMPORARIES = 8  # `through_inverse` takes so many times fewer views, for its many temporaries


class Layout(NamedTuple):
    """Where the nodes lie in a volume. ``backend.Lattice`` documents the fields."""

    spacing: tuple[int, ...]
    margin: tuple[int, ...]
    reach: tuple[float, ...]

    def lattices(self, fields: Tensor, signals: Tensor) -> Iterator[tuple[slice, Lattice]]:
        """The lattices of a few views at a time, from the results of ``sample``.

        Each overwrites the one before, since fresh memory would take as long as the product.
        """
        step = _views_at_once(fields[0].nbytes)
        memory = fields.new_empty(min(step, len(signals)), fields[0].numel())
        for start in range(0, len(signals), step):
            own = signals[start : start + step]
            nodes = torch.mm(own, fields.flatten(1), out=memory[: len(own)])
            yield slice(start, start + step), Lattice(nodes.unflatten(1, fields.shape[1:]), *self)


def _views_at_once(bytes_each: int) -> int:
    return min(max(1, arrays.CHUNK_BYTES // bytes_each), _MOST_VIEWS)


def sample(motion: Deformation, volume: Volume) -> tuple[Layout, Tensor]:
    """Nodes for ``volume``, and the ``(count, z, y, x, 4)`` fields there, in voxels, with zeros."""
    checks.still_volume(volume)
    volume = volume.placed().to("cpu")
    to_voxels, to_controls = map(torch.linalg.inv, (volume.basis[0], motion.control_steps()))
    bounds = motion.bound(torch.cat([to_voxels, to_controls]))
    if not bounds[3:].max() <= 100 * max(motion.fields.shape[1:4]):
        raise ValueError(
            "The Deformation is not finite, or far larger than its box. Check its fields and "
            "signals for NaN and for their units."
        )
    # Four nodes from one control point to the next; two if they would be under four voxels apart.
    gaps = (1 / (to_controls @ volume.basis[0]).norm(dim=0)).tolist()
    spacing = [
        min(n, MOST_SPACING, math.ceil(max(gap / 4, min(gap / 2, 4)) - 1e-6))
        for n, gap in zip(volume.shape, gaps, strict=True)
    ]
    reach = bounds[:3].tolist()
    margin = [math.ceil((far + 1) / step) for far, step in zip(reach, spacing, strict=True)]
    voxels, steps, before = (torch.tensor(v).double() for v in (volume.shape, spacing, margin))
    counts = ((voxels - 1) / steps).ceil() + 1 + 2 * before
    if counts.prod() > 2**22:
        raise ValueError(
            "The Deformation is too fine, or reaches too far, for this volume. "
            "Use fewer control points, and check the units of its fields."
        )
    middle = ((counts - 1) / 2 - before) * steps - (voxels - 1) / 2
    center = volume.center[0] + volume.basis[0] @ middle
    fields = motion.on_grid(Volume(counts.long().tolist(), center, volume.basis[0] * steps))
    fields = pad(fields @ arrays.send(to_voxels, fields.device).T, (0, 1))
    return Layout(tuple(spacing), tuple(margin), tuple(reach)), fields


def through_inverse(lattice: Lattice) -> Tensor:
    """The gradient in ``lattice.nodes``, from the one in its inverse that a kernel has left."""
    assert lattice.inverse is not None
    assert lattice.gradient is not None
    step = _views_at_once(_TEMPORARIES * lattice.nodes[0].nbytes)
    groups = (each.split(step) for each in (lattice.nodes, lattice.inverse, lattice.gradient))
    return torch.cat([_pull_back(lattice, *group) for group in zip(*groups, strict=True)])


def _pull_back(lattice: Lattice, nodes: Tensor, inverse: Tensor, d_inverse: Tensor) -> Tensor:
    """The inverse ``v`` solves ``v = u(node + v)``, so ``dv = (I − ∇u)⁻¹ du`` at that place."""

    def constant(values: Sequence[int]) -> Tensor:
        return arrays.send(torch.tensor(values, dtype=nodes.dtype), nodes.device)

    spacing = constant(lattice.spacing)
    shifts, gradient = inverse[..., :3], d_inverse[..., :3]
    if lattice.grows:
        gradient = gradient + _through_growth(shifts, d_inverse[..., 3:], lattice.spacing)
    shape = nodes.shape[1:4]
    places = torch.cartesian_prod(*(torch.arange(n).to(nodes) for n in shape))
    places = places + shifts.flatten(1, 3) / spacing
    cells = places.floor().clamp(min=0).minimum(constant(shape) - 2)
    sides = (1 - (places - cells)).unbind(-1), (places - cells).unbind(-1)
    first = (cells @ constant([shape[1] * shape[2], shape[2], 1])).long()
    first += math.prod(shape) * torch.arange(len(nodes), device=nodes.device)[:, None]

    corners, transposed = [], torch.eye(3).to(nodes).repeat(*first.shape, 1, 1)
    for corner in itertools.product((0, 1), repeat=3):
        z, y, x = (sides[side][axis] for axis, side in enumerate(corner))
        index = first + (corner[0] * shape[1] + corner[1]) * shape[2] + corner[2]
        slopes = torch.stack([y * x, z * x, z * y], -1) * (2 * constant(corner) - 1)
        transposed -= (slopes / spacing)[..., None] * nodes.flatten(0, 3)[index][..., None, :3]
        corners.append((index.flatten(), z * y * x))
    solved = torch.linalg.solve_ex(transposed, gradient.flatten(1, 3))[0].nan_to_num(0, 0, 0)
    result = torch.zeros_like(nodes).flatten(0, 3)
    for index, weight in corners:
        result.index_add_(0, index, pad(weight[..., None] * solved, (0, 1)).flatten(0, 1))
    return result.view_as(nodes)


def _through_growth(shifts: Tensor, gradient: Tensor, spacing: tuple[int, ...]) -> Tensor:
    """The transposed derivative of the determinant of central differences; zero on the rim."""

    def difference(values: Tensor, axis: int) -> Tensor:
        return (values.roll(-1, axis + 1) - values.roll(1, axis + 1)) / (2 * spacing[axis])

    edges = [difference(shifts, axis) + torch.eye(3).to(shifts)[axis] for axis in range(3)]
    faces = (torch.linalg.cross(edges[axis - 2], edges[axis - 1]) for axis in range(3))
    return -torch.stack([difference(gradient * face, k) for k, face in enumerate(faces)]).sum(0)
