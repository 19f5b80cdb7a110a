"""From the world to voxel indices: the one road from geometry and pose to the kernels."""

import torch
from torch import Tensor

from .. import _checks
from ..arrays import send
from . import cylinder, motion
from .beams import Geometry, point_rows
from .inputs import gpu_of, is_at_hand
from .pose import ToPose, as_pose
from .volume import Volume


def index_views(
    volume: Volume, geometry: Geometry, pose: ToPose | None = None, *, curve: bool = False
) -> tuple[Tensor, Tensor]:
    """The scan as the object sees it, in voxels from the middle of the volume.

    ``pose`` acts after the volume's own pose. A single step or view is repeated to match the rest.
    The result is on the first device other than the CPU that an argument is on.

    Returns:
        The ``(..., views, 4, 3)`` vectors, differentiable in the geometry and the poses, and the
        ``(views, 3, 3)`` metric that turns steps in voxels into lengths. With ``curve``, a
        cylindrical detector has the two more vectors of ``backend.Views``.
    """
    poses = [as_pose(p) for p in (pose, volume.pose) if p is not None]
    views = _checks.steps(volume=volume.num_steps, geometry=geometry.num_angles)
    if pose is not None and views > 1:
        _checks.steps(views, pose=len(poses[0]))

    vectors, motions = _savable(geometry.vectors), [each._motion() for each in poses]
    device = gpu_of(vectors, volume.basis, *[now.turn for now in motions]) or vectors.device
    vectors = send(vectors, device)
    radius = geometry.det_radius if curve else None
    if radius is not None:
        if geometry._is_learnt() and is_at_hand(vectors) and is_at_hand(radius):
            cylinder.check(vectors.detach(), radius.detach(), geometry.det_shape[1])
        sag, angle = cylinder.curve(vectors, _savable(send(radius, device)))
        vectors = torch.cat([vectors, sag[:, None]], 1)
    is_point = point_rows(vectors, geometry.is_cone)
    for now in motions:
        now = motion.to_device(now, device)
        center = is_point * now.center[..., None, :]
        vectors = (vectors - center - is_point * now.translation[..., None, :]) @ now.turn + center
    origin = is_point * send(volume.center, device)[:, None]
    vectors = (vectors - origin) @ _savable(send(volume._to_index, device))
    if radius is not None:
        vectors = with_angle(vectors, angle)
    metric = _savable(send(volume._metric, vectors.device))
    if metric.shape[0] != vectors.shape[-3]:
        metric = metric.expand(vectors.shape[-3], 3, 3)
    return vectors, metric.contiguous()


def with_angle(vectors: Tensor, angle: Tensor) -> Tensor:
    """``(..., 5, 3)`` vectors of a cylinder, followed by ``(angle, 0, 0)``."""
    last = torch.nn.functional.pad(angle[..., None, None], (0, 2))
    return torch.cat([vectors, last.expand_as(vectors[..., :1, :])], -2)


def _savable(tensor: Tensor) -> Tensor:
    """Autograd cannot save what an operator built under ``inference_mode`` holds, but a copy."""
    if torch.compiler.is_compiling() or not tensor.is_inference():
        return tensor
    return tensor.clone()
