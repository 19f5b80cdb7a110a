"""Supersampling, as a mean over shifted copies of the scan."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import arrays


class Supersampling(NamedTuple):
    """Sub-voxels and sub-pixels a side. A ``planar`` scan has none across its slice or its row."""

    voxel: int
    detector: int
    planar: bool

    @property
    def copies(self) -> int:
        return self.voxel ** (3 - self.planar) * self.detector ** (2 - self.planar)

    def scans(self, vectors: Tensor, cone: bool) -> Iterator[Tensor]:
        """``(..., 4, 3)`` views in voxel units, for each pair of a sub-voxel and a sub-pixel."""
        zero = (0.0, 0.0, 0.0)
        for offset in self._offsets(self.voxel, 3):
            for moved in self._sub_pixels(vectors):
                if self.voxel == 1:
                    yield moved
                else:
                    yield moved - _constant([offset if cone else zero, offset, zero, zero], moved)

    def tangents(self, tangents: Tensor) -> Iterator[Tensor]:
        """What ``scans`` does to changes of the vectors."""
        for _ in self._offsets(self.voxel, 3):
            yield from self._sub_pixels(tangents)

    def _sub_pixels(self, vectors: Tensor) -> Iterator[Tensor]:
        if self.detector == 1:
            yield vectors
            return
        for row, column in self._offsets(self.detector, 2):
            mix = [[1, 0, 0, 0], [0, 1, row, column], [0, 0, 1, 0], [0, 0, 0, 1]]
            yield _constant(mix, vectors) @ vectors

    def _offsets(self, side: int, axes: int) -> Iterator[tuple[float, ...]]:
        along = [(index + 0.5) / side - 0.5 for index in range(side)]
        return itertools.product([0.0] if self.planar else along, *[along] * (axes - 1))


def _constant(rows: list, like: Tensor) -> Tensor:
    return arrays.send(torch.tensor(rows, dtype=like.dtype, device="cpu"), like.device)
