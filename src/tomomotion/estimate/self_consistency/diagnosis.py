"""Telling that a scan was described wrongly, by fitting the descriptions that are often meant."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from .frame import Frame
from .gauss_newton import JointProblem
from .trials import SETTINGS, Trials

_PLAUSIBLE = math.radians(25), math.radians(740)  # the arcs that are tried


def diagnose(trials: Trials, start: Tensor, best: JointProblem) -> str | None:
    """What is wrong with the angles, if others explain the scan far better than ``best`` does."""
    frame, coarse, rivals = trials.model.frame, trials.coarse, []
    short = best.losses[SETTINGS.steps - 1]  # the best start may have had a longer fit since
    # The jumps of a start may be no more than an attempt to make up for wrong angles.
    constants = torch.cat([torch.zeros_like(start[:-1]), start[-1:]])
    for steps, advice, fraction in _other_steps(frame):
        other = frame.with_angles(frame.angles[0] + pad(steps.cumsum(0), (1, 0)))
        scale = coarse._replace(geometry=other.geometry.resampled(coarse.geometry.det_shape))
        described = replace(trials, coarse=scale, model=trials.model.in_frame(other))
        for state in (start, constants) if start[:-1].any() else (start,):
            rivals.append((described.run(state, best.nonnegative), advice, fraction))
            if rivals[-1][0].loss > short:
                break
    rivals.sort(key=lambda pair: pair[0].loss)
    for rival, advice, fraction in rivals[:1]:
        while rival.loss < short and len(rival.losses) < len(best.losses):
            rival.step(2 * SETTINGS.cg_iterations)
        if trials.beats(rival, best, fraction):
            return advice
    return None


def _other_steps(frame: Frame) -> Iterator[tuple[Tensor, str, float]]:
    """The steps from view to view under each common mistake, its remedy, and the loss to beat."""
    steps = frame.steps()
    arc = float(steps.abs().sum())
    usual, rivals = SETTINGS.description, []
    if frame.geometry.is_cone:  # a parallel beam would only mirror the volume
        advice = "The scan turns the other way than its geometry says. Negate the angles"
        rivals.append((-steps, advice, usual))
    twice = SETTINGS.opposed if 2 * arc > 1.5 * math.pi else usual
    for factor, amount, fraction in ((2.0, "twice", twice), (0.5, "half", SETTINGS.half_range)):
        if arc * factor < 1.1 * math.tau:
            advice = (
                f"The views span about {math.degrees(arc * factor):.0f}°, {amount} what the "
                "geometry says. Correct the range of the angles"
            )
            rivals.append((factor * steps, advice, fraction))
    advice = "The angles were converted to radians twice. Convert them once"
    rivals.append((steps.rad2deg(), advice, usual))
    if arc > 2.1 * math.tau or steps.abs().median() > 1:
        # Whole turns between the views are lost in the geometry, so each count is a candidate.
        wholes = [(steps + math.tau * turns).deg2rad() for turns in range(-2, 3)]
        wholes.sort(key=lambda each: min(abs(each.abs().sum() - n * math.pi) for n in (1, 2)))
        advice = "The angles seem to be in degrees. Give them in radians, with numpy.radians"
        rivals += [(each, advice, usual) for each in (*wholes[:2], steps.deg2rad())]
    for rival, advice, fraction in rivals:
        if _PLAUSIBLE[0] < rival.abs().sum() < max(_PLAUSIBLE[1], 1.01 * arc):
            yield rival, f"{advice}, and align again.", fraction
