"""Kernels that divide the views among the ranks of a process group.

Every rank makes the same calls and receives the whole result, so the layers above need not know.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .. import backend
from ..backend import Kernel, Scheme, Views
from .kernels import Kernels


class ShardedKernels:
    """``Kernels`` that run ``local`` (``None`` for the native ones) on this rank's views."""

    def __init__(self, local: Kernels | None, group: Any) -> None:
        self.local, self.group = local, group

    def shares(self, count: int) -> list[slice]:
        """Each rank's part of ``count`` views. The parts differ in length by one at most."""
        ranks = dist.get_world_size(self.group)
        return [slice(n * count // ranks, (n + 1) * count // ranks) for n in range(ranks)]

    def own(self, count: int) -> slice:
        return self.shares(count)[dist.get_rank(self.group)]

    def total(self, part: Tensor) -> Tensor:
        """The sum of ``part`` over the ranks, which may overwrite it."""
        part = part.contiguous()
        dist.all_reduce(part, group=self.group)
        return part

    def project(self, kernel: Kernel, views: Views, volume: Tensor, out: Tensor) -> None:
        own, part = self._select(views)
        images = out.new_zeros(out[..., own, :].shape)
        with together(self, part.vectors):
            if len(part.vectors):
                self._kernels.project(kernel, part, volume, images)
        self._gather(images, out)

    def backproject(self, kernel: Kernel, views: Views, projections: Tensor, out: Tensor) -> None:
        own, part = self._select(views)
        volume = torch.zeros_like(out)
        with together(self, part.vectors):
            if len(part.vectors):
                self._kernels.backproject(kernel, part, projections[:, own].contiguous(), volume)
        out += self.total(volume)

    def gradient(
        self, kernel: Kernel, scheme: Scheme, views: Views, volume: Tensor, projections: Tensor
    ) -> Tensor:
        own, part = self._select(views)
        result = views.vectors.new_zeros(views.vectors.shape)
        with together(self, part.vectors):
            if len(part.vectors):
                images = projections[:, own].contiguous()
                result[own] = self._kernels.gradient(kernel, scheme, part, volume, images)
        return self.total(result)

    def project_derivatives(
        self,
        kernel: Kernel,
        scheme: Scheme,
        views: Views,
        tangents: Tensor,
        volume: Tensor,
        out: Tensor,
    ) -> None:
        own, part = self._select(views)
        images = out.new_zeros(out[..., own, :].shape)
        with together(self, part.vectors):
            if len(part.vectors):
                directions = tangents[:, own]
                self._kernels.project_derivatives(kernel, scheme, part, directions, volume, images)
        self._gather(images, out)

    def backproject_derivative(
        self,
        kernel: Kernel,
        scheme: Scheme,
        views: Views,
        tangent: Tensor,
        projections: Tensor,
        out: Tensor,
    ) -> None:
        own, part = self._select(views)
        volume = torch.zeros_like(out)
        with together(self, part.vectors):
            if len(part.vectors):
                images = projections[:, own].contiguous()
                self._kernels.backproject_derivative(
                    kernel, scheme, part, tangent[own], images, volume
                )
        out += self.total(volume)

    @property
    def _kernels(self) -> Kernels:
        return self.local or backend

    def _select(self, views: Views) -> tuple[slice, Views]:
        own = self.own(len(views.vectors))
        return own, Views(views.vectors[own], views.metric[own], views.cone)

    def _gather(self, images: Tensor, out: Tensor) -> None:
        """Add each rank's ``(..., views, columns)`` images to their place in ``out``."""
        for rank, views in enumerate(self.shares(out.shape[-2])):
            place = out[..., views, :]
            if place.numel():
                mine = rank == dist.get_rank(self.group)
                received = images if mine else out.new_empty(place.shape)
                source = rank if self.group is None else dist.get_global_rank(self.group, rank)
                dist.broadcast(received, source, group=self.group)
                place += received


def share(kernels: Kernels | None, views: int) -> tuple[Any, slice, Callable[[Tensor], Tensor]]:
    """For a sum over views: the kernels that this rank runs, its views, and the sum over ranks."""
    if isinstance(kernels, ShardedKernels) and len(kernels.shares(views)) <= views:
        return kernels.local, kernels.own(views), kernels.total
    return kernels, slice(0, views), lambda whole: whole


@contextmanager
def together(kernels: Kernels | None, like: Tensor) -> Iterator[None]:
    """If this block refuses its views on one rank, raise on all, so that none is left waiting.

    GPU kernels refuse nothing, and asking would make the host wait for them.
    """
    if not (isinstance(kernels, ShardedKernels) and like.is_cpu):
        yield
        return
    try:
        yield
    except ValueError:
        kernels.total(like.new_ones(1))
        raise
    if kernels.total(like.new_zeros(1)):
        raise ValueError(
            "Another rank refused its views, such as for a geometry that is degenerate or not "
            "finite. Its error has the details."
        )
