"""How much each measured ray counts in filtered backprojection.

For a source on any plane curve, a ray counts by how far the source moves across it during the view,
which on a circle is FDK's cosine weight, times a redundancy weight that adds up to one over the
rays on the same line.
"""

import math

import torch
from torch import Tensor

from ..geometry import Geometry
from ..geometry.orbit import Orbit, dot, pixel_steps

_HOLE = math.radians(10)  # a narrower gap between views is always bridged
_FEATHER = math.radians(30)  # the arc over which a short scan fades in and out
_OFFSET = 0.05  # a detector further off centre than this fraction of its width is a half fan
_SEAM = 8  # a half fan fades over at least so many columns, or it would ring


class RayWeights:
    """The weights of a scan whose rotation axis runs roughly along the detector's columns.

    Those of a helix lack the view's arc and the redundancy weight, which depend on the slice.

    Attributes:
        is_even: Whether every ray shares its line equally with the opposite one.
        half_fan: For an offset detector: its long side, the overlap, and the width of the seam.
        field: How far from the axis the outermost rays pass, in the unit of ``lateral``.
    """

    def __init__(self, geometry: Geometry, orbit: Orbit, is_helical: bool = False) -> None:
        self.is_cone, self.angles = geometry.is_cone, orbit.angles
        source, detector, v, u = geometry.vectors.unbind(1)
        across, _ = pixel_steps(geometry, orbit)
        radius = dot(source - orbit.center, orbit.outward)
        arc, rise, self.holes = cells(orbit.angles, radius)
        self.is_helical = is_helical
        if is_helical:
            arc, rise = torch.ones_like(arc), torch.zeros_like(arc)

        # Every quantity per pixel is linear in the ray, and so in (1, row, column).
        start = detector - (source if self.is_cone else orbit.center)
        self.rays = torch.stack([start, v, u], 1)
        self.sideways = dot(self.rays, orbit.tangent[:, None])
        self.inward = -dot(self.rays, orbit.outward[:, None])
        if self.is_cone:
            travel = (radius * arc)[:, None] * orbit.tangent + rise[:, None] * orbit.outward
            skew = dot(travel, orbit.normal) / dot(start, orbit.normal)
            self.sweep = -skew[:, None] * dot(self.rays, across[:, None])
            self.sweep[:, 0] += dot(travel, across)
        else:
            self.sweep = arc * -dot(orbit.normal, orbit.outward)

        half = geometry.det_shape[1] / 2
        edges = self.lateral(slice(None), v.new_zeros(1), v.new_tensor([-half, half]))[0]
        low, high = edges.amin(1), edges.amax(1)
        width, offset = (high - low).mean(), (high + low).mean() / 2
        self.field, self.half_fan = edges.abs().max(), None
        if offset.abs() > _OFFSET * width:
            overlap = (-low if offset > 0 else high).min().clamp(min=0.005 * width)
            seam = offset.abs().maximum(_SEAM * width / geometry.det_shape[1])
            self.half_fan = offset.sign(), overlap, seam.minimum(2 * overlap)
        self.is_even = self.half_fan is None and len(self.holes) == 0 and not is_helical

    def mean_lateral(self, columns: Tensor) -> Tensor:
        """How far the middle row passes from the axis on average, at columns from the centre.

        The sign is chosen so that the distances rise with the columns.
        """
        lateral = self.lateral(slice(None), columns.new_zeros(1), columns)[0]
        return (lateral * self.sideways[:, 2:].sign()).mean(0)

    def __call__(self, views: slice, rows: Tensor, columns: Tensor) -> Tensor:
        """Weights that broadcast to ``(rows, views, columns)``, for pixels from the centre.

        ``rows`` is ``(rows,)``, or ``(rows, views)`` if each view has its own.
        """
        if self.is_cone:
            # Lengths are in units of the central ray's, so that their squares cannot overflow.
            unit = self.rays[views, :1].norm(dim=2)
            inverse = _squared_lengths(self.rays[views] / unit[..., None], rows, columns).rsqrt()
            weights = _on_pixels(self.sweep[views] / unit, rows, columns).abs() * inverse
        else:
            weights = self.sweep[views, None].to(rows)
        if self.is_even or self.is_helical:
            return weights / 2 if self.is_even else weights
        own, opposite = self.presences(
            self.angles[views, None].to(rows), self.lateral(views, rows, columns)
        )
        return weights * (own + 1e-20) / (own + 1e-20 + opposite)

    def presences(self, angles: Tensor, lateral: Tensor) -> tuple[Tensor, Tensor]:
        """The presence of some rays, and of those that run the other way along the same lines."""
        opposite = angles + math.pi - (2 * lateral if self.is_cone else 0)
        return self._presence(angles, lateral), self._presence(opposite, -lateral)

    def seam(self, lateral: Tensor) -> Tensor:
        """1 on the long side of a half fan, falling smoothly to 0 at the edge of the short side."""
        if self.half_fan is None:
            return torch.ones_like(lateral)
        side, overlap, feather = (value.to(lateral) for value in self.half_fan)
        return _smoothstep((side * lateral + overlap) / feather) + 1e-8

    def lateral(self, views: slice, rows: Tensor, columns: Tensor) -> Tensor:
        """How far a ray passes from the axis: an angle in a cone beam, otherwise a length."""
        sideways = _on_pixels(self.sideways[views], rows, columns)
        if not self.is_cone:
            return sideways
        return torch.atan2(sideways, _on_pixels(self.inward[views], rows, columns))

    def _presence(self, angles: Tensor, lateral: Tensor) -> Tensor:
        """1 for a ray well inside the measured set, falling smoothly to 0 at its border."""
        presence = torch.ones_like(angles)
        for middle, reach in self.holes.to(angles):
            distance = ((angles - middle + math.pi) % math.tau - math.pi).abs() - reach
            presence = presence * _smoothstep(distance / _FEATHER)
        return presence if self.half_fan is None else presence * self.seam(lateral)


def cells(angles: Tensor, radius: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The arc that each view stands for, the change of radius over it, and the holes in the scan.

    A hole is given by its middle and half its width. Views at one angle share one cell.
    """
    tolerance = 0.01 * math.tau / len(angles)
    angles, order = ((angles + tolerance) % math.tau - tolerance).sort()
    group = (angles.diff(prepend=angles[:1]) > tolerance).cumsum(0)
    count = group.bincount()
    angles, radius = (
        values.new_zeros(len(count)).index_add(0, group, values) / count
        for values in (angles, radius[order])
    )
    gaps = angles.diff(append=angles[:1] + math.tau)
    is_hole = _find_holes(gaps.detach())

    def on_both_sides(steps: Tensor) -> tuple[Tensor, Tensor]:
        """The steps to both neighbours; a view beside a hole mirrors its other side."""
        after = steps * ~is_hole
        before = after.roll(1)
        return before.where(~is_hole.roll(1), after), after.where(~is_hole, before)

    before, after = on_both_sides(gaps)
    lone = is_hole & is_hole.roll(1)
    before, after = (side.where(~lone, gaps[~is_hole].median()) for side in (before, after))
    first, last = angles + after / 2, angles + gaps - before.roll(-1) / 2
    holes = torch.stack([first + last, last - first], 1)[is_hole] / 2

    rise = torch.add(*on_both_sides(radius.roll(-1) - radius)) / 2
    cell = group[order.argsort()]
    return ((before + after) / 2 / count)[cell], (rise / count)[cell], holes


def _find_holes(gaps: Tensor) -> Tensor:
    """The few gaps that dwarf all the others. A sparse or uneven full scan has none."""
    widest = gaps.sort(descending=True).values[: 1 + min(8, max(1, len(gaps) // 4))]
    stands_out = (widest[:-1] > 2.5 * widest[1:]) & (widest[:-1] > _HOLE)
    # Even a handful of views cannot bridge a gap that leaves half the circle unseen.
    stands_out |= (widest[:-1] > 1.2 * widest[1:]) & (widest[:-1] > 0.75 * math.pi)
    if not stands_out.any():
        return torch.zeros_like(gaps, dtype=torch.bool)
    is_hole = gaps >= widest[:-1][stands_out][-1]
    # A few tight clusters all around the circle, such as repeated angles, are a sparse full scan.
    return is_hole & ((gaps[is_hole].sum() < 0.75 * math.tau) | (widest[0] > 0.75 * math.pi))


def _on_pixels(coefficients: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    constant, per_row, per_column = coefficients.to(rows)[:, :, None].unbind(1)
    return (constant + per_column * columns) + per_row * rows.reshape(len(rows), -1, 1)


def _squared_lengths(rays: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Of the rays that ``(views, 3, 3)`` coefficients give, in two passes over the pixels."""
    start, down, across = rays[:, :, None].unbind(1)
    level = start + across * columns.to(rays)[:, None]
    constant, linear, square = (
        term.sum(2).to(rows) for term in (level * level, 2 * level * down, down * down)
    )
    rows = rows.reshape(len(rows), -1, 1)
    return torch.addcmul(constant, linear + square * rows, rows)


def _smoothstep(t: Tensor) -> Tensor:
    t = t.clamp(0, 1)
    return t * t * (3 - 2 * t)
