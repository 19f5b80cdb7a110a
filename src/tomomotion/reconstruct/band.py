"""The band of rays that only the long side of a slightly offset detector sees.

Half-fan weights would cover it, but add noise where both sides see. So every ray keeps its half
share, and the data in the band are doubled instead. A step in the data would ring, so the short
side fades out beyond its last column, and the long side gives up the same amount.
"""

import math

import torch
from torch import Tensor

from .weights import smoothstep

_NARROWEST = 0.01  # in columns; the correction vanishes with the band


class Band:
    """The correction for a full turn whose columns pass the axis at these signed distances.

    Attributes:
        reach: The number of columns that it adds on each side; zero for a centred detector.
    """

    def __init__(self, lateral: Tensor) -> None:
        self.is_first = bool(lateral[0].abs() > lateral[-1].abs())
        lateral = lateral.flip(0) if self.is_first else lateral
        # The number of columns beyond the mirror image of the short side's last one.
        width = ((lateral[1:] + lateral[0]) / lateral.diff()).clamp(0, 1).sum()
        self.reach = math.ceil(float(width.detach()) - _NARROWEST)

        steps = torch.arange(-self.reach, 1).to(width)
        depth = width + steps
        self.fade = 1 - smoothstep(-steps[:-1] / (width + 1))
        given_up = torch.outer((1 - depth.abs()).relu(), 1 - smoothstep(depth / (width + 1)))
        self.mix = (depth > 0) * (torch.eye(len(steps)).to(width) - given_up)

    def __call__(self, y: Tensor) -> Tensor:
        """``(..., columns)`` with the band made up for, and ``reach`` more columns on each side."""
        y = y.flip(-1) if self.is_first else y
        inner, outer = y.tensor_split([-len(self.mix)], -1)
        short = y[..., :1] * self.fade.to(y)
        y = torch.cat([short, inner, outer + outer @ self.mix.to(y), torch.zeros_like(short)], -1)
        return y.flip(-1) if self.is_first else y
