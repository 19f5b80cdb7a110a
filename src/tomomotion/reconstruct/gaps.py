"""Stand-ins for pixels that were not measured."""

import torch
from torch import Tensor

from .. import arrays


def fill_in(y: Tensor, is_known: Tensor) -> None:
    """Overwrite the unknown pixels of ``(rows, views, columns)`` by interpolation within each view.

    ``y`` must be finite, and every view must have a known pixel.
    """
    for views in arrays.view_chunks(y.shape, itemsize=64):
        part, known = y[:, views], is_known[:, views]
        # A pixel whose whole row and column are unknown is reached in the second round.
        for _ in range(2):
            if not known.all():
                known = _interpolate(part, known)


def _interpolate(y: Tensor, known: Tensor) -> Tensor:
    """Fill ``y`` in from the nearest known pixel in four directions; return what is known now.

    Weighting by the inverse distance is linear interpolation, mostly across a gap's narrow side.
    """
    total, weight = torch.zeros_like(y), torch.zeros_like(y)
    for dim in (0, 2):
        count = y.shape[dim]
        here = torch.arange(count, device=y.device).view(-1, *[1] * (2 - dim))
        before = here.where(known, -1).cummax(dim).values
        after = here.where(known, count).flip(dim).cummin(dim).values.flip(dim)
        for nearest in (before, after):
            inside = nearest.clamp(0, count - 1)
            closeness = (inside == nearest) / (nearest - here).abs().clamp(min=1).to(y)
            total += closeness * y.gather(dim, inside)
            weight += closeness
    y.copy_((total / weight).where(~known & (weight > 0), y))
    return weight > 0
