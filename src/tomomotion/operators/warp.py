"""The volume as it lies after a motion."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from .. import _checks, arrays
from .._typing import Array, ToMotion, ToVolume
from ..geometry import Deformation, PartMotion, Pose, Volume, as_pose, as_volume
from ..geometry.parts import on_grid


def warp(x: Array | Mapping[Any, Array], vg: ToVolume, motion: ToMotion) -> Any:
    """Resample a volume as it lies at each step of a motion, differentiably in both.

    Projecting step ``k`` of the result is ``A(x, pose=motion[k])``, up to the blur of trilinear
    interpolation and what leaves the grid. Parts that overlap add up.

    Args:
        x: The ``(z, y, x)`` volume at rest. For parts that were cropped apart, a dict of theirs.
        vg: Its grid, which is also that of the result.
        motion: A pose, the motion of parts, or a deformation. ``motion[k]`` gives one step.

    Returns:
        ``(steps, z, y, x)``, as the input's kind of array.

    Example:
        >>> vg = tm.Volume((1, 1, 4), (0, 0, 0), np.eye(3))
        >>> tm.warp(np.array([[[1.0, 2, 3, 4]]]), vg, tm.Pose((0, 0, 1))).round(6).tolist()
        [[[[0.0, 1.0, 2.0, 3.0]]]]
    """
    grid = as_volume(vg)
    if isinstance(motion, PartMotion):
        bodies = list(motion.split(x, grid))
    elif isinstance(motion, Deformation):
        bodies = [(on_grid(x, grid, "x"), grid, motion.pose)]
    else:
        bodies = [(on_grid(x, grid, "x"), grid, as_pose(motion, "motion"))]
    if grid.num_steps > 1 or any(v.ndim != 3 or pose.matrix.ndim != 3 for v, _, pose in bodies):
        raise ValueError("warp takes one volume, one motion and a grid vg that stands still.")
    if isinstance(motion, Deformation):
        result = torch.stack([*_deformed(bodies[0][0], grid, motion)])
    else:
        steps = zip(*(_moved(*body, grid) for body in bodies), strict=True)
        result = torch.stack([sum(parts[1:], parts[0]) for parts in steps])
    given = next(iter(x.values())) if isinstance(x, Mapping) else x
    is_flat = given is x and arrays.as_tensor(x, "x").ndim == 2
    return arrays.like(result[:, 0] if is_flat else result, given)


def _moved(x: Tensor, own: Volume, pose: Pose, target: Volume) -> Iterator[Tensor]:
    """``x``, which lies on the grid ``own``, at each step of ``pose`` on the grid ``target``."""
    for points in _origins(x, own, pose, target):
        yield grid_sample(x[None, None], points, align_corners=False)[0, 0]


def _deformed(x: Tensor, grid: Volume, motion: Deformation) -> Iterator[Tensor]:
    """``x`` at each step of ``motion``, on its own grid."""
    _checks.same_device(x=x, motion=None if motion.device.type == "cpu" else motion.device)
    grid = grid.placed().to("cpu")
    to_cube = torch.linalg.inv(_from_cube(grid)[:3, :3]).flip(0).to(x)
    for step, points in enumerate(_origins(x, grid, motion.pose, grid)):
        field = torch.tensordot(motion.signals[step].double(), motion.fields.double(), 1)
        u = Deformation(field[None], [[1]], motion.grid).on_grid(grid).to(x) @ to_cube.T
        u = grid_sample(u.movedim(-1, 1), points, padding_mode="border", align_corners=False)
        yield grid_sample(x[None, None], points - u.movedim(1, -1), align_corners=False)[0, 0]


def _origins(x: Tensor, own: Volume, pose: Pose, target: Volume) -> Iterator[Tensor]:
    """For each step, where in the cube of ``own`` each voxel of ``target`` has come from."""
    _checks.same_device(x=x, motion=None if pose.device.type == "cpu" else pose.device)
    back = pose.inv.matrix.to(x.device)
    maps = torch.linalg.solve(_from_cube(own).to(back), back @ _from_cube(target).to(back))
    for each in maps[:, [2, 1, 0]][:, :, [2, 1, 0, 3]].to(x):  # torch's order is (x, y, z)
        yield affine_grid(each[None], [1, 1, *target.shape], align_corners=False)


def _from_cube(grid: Volume) -> Tensor:
    """The 4×4 matrix that takes the cube from −1 to 1 onto the grid's box."""
    grid = grid.placed()
    half = grid.basis[0] * grid.basis.new_tensor(grid.shape) / 2
    return torch.cat([torch.cat([half, grid.center.T], 1), half.new_tensor([[0, 0, 0, 1]])])
