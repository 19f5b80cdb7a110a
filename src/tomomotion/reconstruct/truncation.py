"""What lies beside the detector: padding, and the band that only its long side sees.

Half-fan weights would cover the band of a slightly offset detector, but add noise where both sides
see. So every ray keeps its weight of ½, and the data in the band are doubled instead. A step in
the data would ring, so the short side fades out beyond its last column, and the long side gives up
the same amount.
"""

import math

import torch
from torch import Tensor

_NARROWEST = 0.01  # in columns; the correction vanishes with the band


class Band:
    """Extends the rows of a detector whose columns pass the axis at these signed distances.

    With ``pad``, both sides fade out over so many columns, as an object that leaves them would.

    Attributes:
        reach: The number of columns that it adds on each side.
    """

    def __init__(self, lateral: Tensor, pad: int) -> None:
        self.is_first = bool(lateral[0].abs() > lateral[-1].abs())
        lateral = lateral.flip(0) if self.is_first else lateral
        # The number of columns beyond the mirror image of the short side's last one.
        width = ((lateral[1:] + lateral[0]) / lateral.diff()).clamp(0, 1).sum()
        band = math.ceil(float(width.detach()) - _NARROWEST)
        self.reach, length = max(band, pad), width.clamp(min=pad) + 1

        # The long side's columns, counted from its last one, and then from that mirror image.
        steps = torch.arange(-band, self.reach + 1).to(width)
        depth, known = width + steps, band + 1
        self.fade = _fade(steps[known:].flip(0) / length)
        padded = torch.eye(known, len(steps)).to(width)
        padded[-1, known:] = _fade(steps[known:] / (pad + 1))
        given_up = torch.outer((1 - depth[:known].abs()).relu(), _fade(depth / length))
        self.mix = padded + (depth > 0) * (padded - given_up)

    def __call__(self, y: Tensor) -> Tensor:
        """``(..., columns)`` with the band made up for, and ``reach`` more columns on each side."""
        y = y.flip(-1) if self.is_first else y
        inner, outer = y.tensor_split([-len(self.mix)], -1)
        y = torch.cat([y[..., :1] * self.fade.to(y), inner, outer @ self.mix.to(y)], -1)
        return y.flip(-1) if self.is_first else y


def _fade(t: Tensor) -> Tensor:
    """From 1 at ``t = 0`` to 0 from ``t = 1`` on."""
    return 0.5 + 0.5 * torch.cos(math.pi * t.clamp(0, 1))
