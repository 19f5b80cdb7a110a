"""From the world to voxel indices: the one road from geometry and pose to the kernels."""

from typing import Any

from torch import Tensor

from . import motion
from .beams import Geometry, point_rows
from .pose import as_pose
from .volume import Volume


def index_views(volume: Volume, geometry: Geometry, pose: Any = None) -> tuple[Tensor, Tensor]:
    """The scan as the object sees it, in voxels from the middle of the volume.

    ``pose`` acts after the volume's own pose. A single step or view is repeated to match the rest.
    The result is on the first device other than the CPU that an argument is on.

    Returns:
        The ``(..., views, 4, 3)`` vectors, differentiable in the geometry and the poses, and the
        ``(views, 3, 3)`` metric that turns steps in voxels into lengths.
    """
    poses = [as_pose(p) for p in (pose, volume.pose) if p is not None]
    scanned = max(geometry.num_angles, volume.num_steps)
    if volume.num_steps not in (1, scanned) or geometry.num_angles not in (1, scanned):
        raise ValueError(
            f"The volume has {volume.num_steps} steps, but the geometry has {geometry.num_angles} "
            "views. Give one step, or one for each view."
        )
    if pose is not None and scanned > 1 and len(poses[0]) not in (1, scanned):
        raise ValueError(
            f"pose has {len(poses[0])} steps, but the scan has {scanned} views. "
            "Give one pose, or one for each view."
        )

    vectors, motions = geometry.vectors, [p._motion() for p in poses]
    devices = [vectors.device, volume.basis.device, *(m.turn.device for m in motions)]
    device = next((d for d in devices if d.type != "cpu"), devices[0])
    vectors = vectors.to(device)
    is_point = point_rows(vectors, geometry.is_cone)
    for now in motions:
        now = motion.to_device(now, device)
        center = is_point * now.center[..., None, :]
        vectors = (vectors - center).addcmul(is_point, now.translation[..., None, :], value=-1)
        vectors = vectors @ now.turn + center
    vectors = (vectors - is_point * volume.center.to(device)[:, None]) @ volume._to_index.to(device)
    return vectors, volume._metric.to(device).expand(vectors.shape[-3], 3, 3).contiguous()
