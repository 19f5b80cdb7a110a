"""Telling that a scan was described wrongly, by fitting the descriptions that are often meant."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .frame import Frame
from .gauss_newton import JointProblem
from .trials import SETTINGS, Trials

_PLAUSIBLE = math.radians(25), math.radians(740)  # the arcs that are tried


def diagnose(trials: Trials, start: Tensor, best: JointProblem) -> str | None:
    """What is wrong with the angles, if others explain the scan far better than ``best`` does."""
    frame, finding = trials.model.frame, None
    needed = SETTINGS.description * best.loss
    # The jumps of a start may be no more than an attempt to make up for wrong angles.
    constants = torch.cat([torch.zeros_like(start[:-1]), start[-1:]])
    for steps, advice in _other_steps(frame):
        other = frame.with_angles(
            frame.angles[0] + torch.cat([steps.new_zeros(1), steps.cumsum(0)])
        )
        rival = replace(
            trials,
            coarse=trials.coarse._replace(
                geometry=other.geometry.resampled(trials.coarse.geometry.det_shape)
            ),
            model=trials.model.in_frame(other),
        )
        loss = rival.run(start, best.nonnegative).loss
        if loss < best.loss and start[:-1].any():
            loss = min(loss, rival.run(constants, best.nonnegative).loss)
        if loss < needed:
            finding, needed = advice, loss
    return finding


def _other_steps(frame: Frame) -> Iterator[tuple[Tensor, str]]:
    """The steps from view to view under each common mistake, and how to put it right."""
    steps = frame.steps()
    arc = float(steps.abs().sum())
    rivals = []
    if frame.geometry.is_cone:  # a parallel beam would only mirror the volume
        rivals.append(
            (-steps, "The scan turns the other way than its geometry says. Negate the angles")
        )
    for factor, amount in ((2.0, "twice"), (0.5, "half")):
        if arc * factor < 1.1 * math.tau:
            advice = (
                f"The views span about {math.degrees(arc * factor):.0f}°, {amount} what the "
                "geometry says. Correct the range of the angles"
            )
            rivals.append((factor * steps, advice))
    rivals.append(
        (steps.rad2deg(), "The angles were converted to radians twice. Convert them once")
    )
    if arc > 2.1 * math.tau or steps.abs().median() > 1:
        # Whole turns between the views are lost in the geometry, so each count is a candidate.
        wholes = [(steps + math.tau * turns).deg2rad() for turns in range(-2, 3)]
        wholes.sort(key=lambda each: min(abs(each.abs().sum() - n * math.pi) for n in (1, 2)))
        advice = "The angles seem to be in degrees. Give them in radians, with numpy.radians"
        rivals += [(each, advice) for each in (*wholes[:2], steps.deg2rad())]
    for rival, advice in rivals:
        if _PLAUSIBLE[0] < rival.abs().sum() < max(_PLAUSIBLE[1], 1.01 * arc):
            yield rival, f"{advice}, and align again."
