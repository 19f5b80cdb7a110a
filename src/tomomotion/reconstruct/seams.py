"""Matter near a part that does not move as its label says.

Labels cut the volume into pieces, which leave a gap or overlap as they move. But a label is never
exact, and a bone glides through flesh without a gap. Least squares would bend the volume to hide
those false edges. So about each part there is a second unknown: matter that is added to the part
and taken from the bulk. It changes the projections, and leaves the volume at rest as it is.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays import send_like
from ..geometry import PartMotion, Pose
from ..geometry.orbit import sub_volume
from ..operators import Operator
from .penalties import inner
from .settings import WLS


class Seam(NamedTuple):
    """The projections of matter in the pose of a ``part``, less those in that of the ``bulk``."""

    A: Operator
    part: Pose
    bulk: Pose
    gain: float = 1.0

    def __call__(self, matter: Tensor) -> Tensor:
        return self.A(matter, pose=self.part).sub_(self.A(matter, pose=self.bulk)).mul_(self.gain)

    def reverse(self, y: Tensor) -> Tensor:
        own, other = (self.A.reverse(y, pose=pose) for pose in (self.part, self.bulk))
        return own.sub_(other).mul_(self.gain)


def find_seams(A: Operator, motion: PartMotion, w: Tensor, y: Tensor) -> list[Seam]:
    """One for each part, if the bulk has a pose. ``w`` are the weights of the projections ``y``.

    Each has the gain with which conjugate gradients find it as fast as the volume's coarse shapes.
    """
    if 0 not in motion.poses:
        return []
    chords = A(y.new_ones(A.volume.shape), pose=motion.poses[0])
    voxel = float(A.volume.basis[0].det().abs()) ** (1 / 3)
    total = max(inner(w.expand_as(chords), chords), 1e-30)
    chord, density = inner(w * chords, chords) / total, total / math.prod(A.volume.shape)
    margin = math.ceil(WLS.seam * float(motion.grids[0].basis[0].det().abs()) ** (1 / 3) / voxel)
    seams = []
    for label, piece in motion.pieces(A.volume):
        if label != 0 and chord > 0:
            box = tuple(slice(max(s.start - margin, 0), s.stop + margin) for s in piece.box[1:])
            B = A.replace(volume=sub_volume(A.volume, box))
            seam = Seam(B, motion.poses[label], motion.poses[0], (chord * density) ** -0.5)
            largest = max(_largest_eigenvalue(seam, w, y), WLS.faintest_seam)
            seams.append(seam._replace(gain=seam.gain * (chord / voxel / largest) ** 0.5))
    return seams


def _largest_eigenvalue(seam: Seam, w: Tensor, like: Tensor) -> float:
    """That of the seam's Hessian, by power iteration."""
    random = torch.Generator().manual_seed(0)
    matter = send_like(torch.randn(seam.A.volume.shape, generator=random), like)
    for _ in range(WLS.power_iterations):
        matter = seam.reverse(w * seam(matter / matter.norm().clamp(min=1e-30)))
    return float(matter.norm())
