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
        """The ``Views.vectors`` of each pair of a sub-voxel and a sub-pixel."""
        for offset, (row, column) in self._pairs():
            moved = self._sub_pixel(vectors, row, column)
            if self.copies > 1:
                zero = (0.0, 0.0, 0.0)
                shifts = [offset if cone else zero, offset, zero, zero, zero, (0.0, -column, 0.0)]
                moved = moved - _constant(shifts[: vectors.shape[-2]], moved)
            yield moved

    def tangents(self, tangents: Tensor) -> Iterator[Tensor]:
        """What ``scans`` does to changes of the vectors."""
        for _, (row, column) in self._pairs():
            yield self._sub_pixel(tangents, row, column)

    def _pairs(self) -> list[tuple[tuple[float, ...], tuple[float, ...]]]:
        pixels = list(self._offsets(self.detector, 2))
        return [(voxel, pixel) for voxel in self._offsets(self.voxel, 3) for pixel in pixels]

    def _sub_pixel(self, vectors: Tensor, row: float, column: float) -> Tensor:
        """Moves the detector's centre, except along a cylinder's arc, which its kernels do."""
        if self.detector == 1:
            return vectors
        count = vectors.shape[-2]
        mix = [[float(i == j) for j in range(count)] for i in range(count)]
        mix[1][2:4] = row, column if count == 4 else 0.0
        return _constant(mix, vectors) @ vectors

    def _offsets(self, side: int, axes: int) -> Iterator[tuple[float, ...]]:
        along = [(index + 0.5) / side - 0.5 for index in range(side)]
        return itertools.product([0.0] if self.planar else along, *[along] * (axes - 1))


def _constant(rows: list, like: Tensor) -> Tensor:
    return arrays.send(torch.tensor(rows, dtype=like.dtype, device="cpu"), like.device)
