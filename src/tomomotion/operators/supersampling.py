"""Supersampling, as a mean over shifted copies of the scan."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from .. import arrays


def count(voxel: int, detector: int) -> int:
    return voxel**3 * detector**2


def shifted(vectors: Tensor, cone: bool, voxel: int, detector: int) -> Iterator[Tensor]:
    """``(..., 4, 3)`` views in voxel units, once for each pair of a sub-voxel and a sub-pixel."""
    for offset in itertools.product(_offsets(voxel), repeat=3):
        for moved in _sub_pixels(vectors, detector):
            if voxel == 1:
                yield moved
            else:
                zero = (0.0, 0.0, 0.0)
                yield moved - _constant([offset if cone else zero, offset, zero, zero], vectors)


def shifted_tangents(tangents: Tensor, voxel: int, detector: int) -> Iterator[Tensor]:
    """What ``shifted`` does to changes of the vectors."""
    for _ in range(voxel**3):
        yield from _sub_pixels(tangents, detector)


def _sub_pixels(vectors: Tensor, side: int) -> Iterator[Tensor]:
    if side == 1:
        yield vectors
        return
    for row, column in itertools.product(_offsets(side), repeat=2):
        mix = [[1, 0, 0, 0], [0, 1, row, column], [0, 0, 1, 0], [0, 0, 0, 1]]
        yield _constant(mix, vectors) @ vectors


def _constant(rows: list, like: Tensor) -> Tensor:
    return arrays.send(torch.tensor(rows, dtype=like.dtype, device="cpu"), like.device)


def _offsets(side: int) -> list[float]:
    return [(index + 0.5) / side - 0.5 for index in range(side)]
