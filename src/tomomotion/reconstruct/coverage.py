"""Whether the rays suffice for filtered backprojection, and what to tell the user if not."""

import math

import torch
from torch import Tensor

from ..geometry import Volume
from ..geometry.orbit import corners, dot
from .filters import ScanFilter
from .helix import Layer
from .settings import COVERAGE

_USE_WLS = "Use tm.wls with nonnegative=True and total_variation= to fill in part of the gap."


class MissingDataWarning(UserWarning):
    """The scan lacks rays that ``fdk`` needs, so its values are not the true attenuation."""


class Coverage:
    """Takes note of what a reconstruction meets, to say afterwards what was missing."""

    def __init__(self, scan: ScanFilter, volume: Volume) -> None:
        self.scan, orbit, geometry = scan, scan.orbit, scan.geometry
        offsets = corners(volume) - orbit.center
        reach = torch.linalg.cross(offsets, orbit.axis.expand_as(offsets)).norm(dim=1).max()
        if geometry.is_cone:
            radius = dot(geometry.src_pos - orbit.center, orbit.outward).mean()
            reach = (reach / radius).clamp(max=1).asin()
        # Lines that pass further from the axis are not counted.
        self.reach = torch.minimum(reach, COVERAGE.field * scan.weights.field).detach()
        self.gap = self.peak = self.peak_at_ends = 0.0
        self.profile: Tensor | None = None

    def note_data(self, y: Tensor) -> None:
        """Sum up the values, and their sizes, in each column of ``(..., rows, views, columns)``."""
        lines = y.detach()[..., :: 1 + y.shape[-3] // 16, :, :].flatten(0, -2)
        profile = torch.stack([lines.sum(0), lines.abs().sum(0)])
        self.profile = profile if self.profile is None else self.profile + profile

    def note_layer(self, layer: Layer, image: Tensor) -> None:
        assert self.scan.helix is not None
        missing = float(layer.missing[self.scan.helix.lateral.abs() <= self.reach].max())
        peak = float(image.detach().abs().max()) if image.numel() else 0.0
        self.peak = max(self.peak, peak)
        if not layer.is_at_end:
            self.gap = max(self.gap, missing)
        elif missing > COVERAGE.wedge:
            self.peak_at_ends = max(self.peak_at_ends, peak)

    def doubts(self, is_padded: bool) -> list[str]:
        """A message for each kind of missing ray."""
        found = self._of_circle() if self.scan.helix is None else self._of_helix()
        if not is_padded and self._is_truncated():
            found.append(
                "The object is wider than the detector, so the rays beside it are missing: the "
                "values are off, most of all in a bright rim. Pass pad=0.5."
            )
        return found

    def _of_circle(self) -> list[str]:
        orbit, geometry, weights = self.scan.orbit, self.scan.geometry, self.scan.weights
        angles = torch.arange(1440).to(self.reach)[:, None] * math.tau / 1440
        lateral = self.reach * torch.linspace(-1, 1, 17).to(angles)
        is_missing = torch.maximum(*weights.presences(angles, lateral)) < 1e-7
        wedge = math.pi * float(is_missing.double().mean(0).max())
        arc = math.degrees(math.tau - 2 * float(weights.holes.detach()[:, 1].sum()))
        fan = 2 * math.degrees(weights.field.item()) if geometry.is_cone else 0
        found = []
        is_half_fan = weights.half_fan is not None
        if is_half_fan and (on_axis := math.radians(180 - arc)) > COVERAGE.wedge:
            # This wedge comes first: it also harms an object that the short side sees whole.
            is_half_fan, wedge = False, on_axis
        if wedge > COVERAGE.wedge and is_half_fan:
            found.append(
                f"An offset detector (half fan) needs a full turn, but the views cover {arc:.0f}°: "
                f"up to {math.degrees(wedge):.0f}° of directions are missing, so the values are "
                f"wrong if the object reaches beyond the short side. Scan 360°. {_USE_WLS}"
            )
        elif wedge > COVERAGE.wedge:
            found.append(
                f"The views cover {arc:.0f}°, but {180 + fan:.0f}° are needed: a wedge of about "
                f"{math.degrees(wedge):.0f}° is missing, so the values are too low and smeared "
                f"along the beam. {_USE_WLS}"
            )
        rays = geometry.det_pos - geometry.src_pos if geometry.is_cone else geometry.ray_dir
        sines = dot(rays, orbit.axis).detach() / rays.detach().norm(dim=1)
        if (stray := float(sines.asin().std())) > COVERAGE.stray:
            found.append(
                f"The rays stray by {math.degrees(stray):.0f}° from any one orbit, which filtered "
                "backprojection assumes, so the values are wrong. Use tm.wls."
            )
        elif (tilt := float(sines.mean().abs().asin())) > COVERAGE.cone:
            found.append(
                f"The rays are tilted by {math.degrees(tilt):.0f}° out of the orbit's plane, as in "
                "laminography: a cone of directions about the axis is missing, so the values are "
                f"too low and smeared along the axis. {_USE_WLS}"
            )
        return found

    def _of_helix(self) -> list[str]:
        if self.gap > COVERAGE.wedge:
            return [
                f"The helix leaves gaps: some slices lack up to {math.degrees(self.gap):.0f}° of "
                "directions, so their values are wrong. Scan with a pitch of at most 1.4, or 0.9 "
                f"with an offset detector. {_USE_WLS}"
            ]
        if self.peak_at_ends > COVERAGE.matter * self.peak:
            return [
                "The object goes on beyond an end of the helix, where slices lack views and their "
                "values are wrong. Keep the volume half a turn inside both ends."
            ]
        return []

    def _is_truncated(self) -> bool:
        if self.profile is None:
            return False
        weights, edges = self.scan.weights, self.profile[0, [0, -1]]
        if weights.is_even or weights.half_fan is not None:  # the long side makes up for the short
            half = self.scan.detector.geometry.det_shape[1] / 2
            lateral = weights.mean_lateral(self.reach.new_tensor([-half, half]))
            edges = edges[int(lateral.abs().argmax())]
        return bool(edges.max() > COVERAGE.edge * self.profile[1].max())
