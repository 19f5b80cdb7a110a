"""Finding the parameters that only absorb the model's error.

One that the data barely show, such as the spin of a round object, takes whatever values explain a
little of what the model cannot. The volume follows, and then seems to confirm them, so no test at a
fixed volume can tell. Here each parameter's motion is taken out in turn, and the fit is made again.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from .gantry import PARAMETERS
from .joint import JointProblem, Progress

HELD = 0.0015
"""The spread left to a doubtful parameter, in radians or their like."""

_SMALL = 0.005  # a motion up to this size needs no proof of its worth
_PRICE = 3.0  # the share of the unexplained residual that a motion must explain, per radian
_ENOUGH = 0.4  # no motion needs to explain a larger share than this
_CLEAR = 4.0  # one that explains so many times what it must is not tested further
_LUCK = 3.0  # it must also explain so many times what one free number a view does by chance

_SPIN = PARAMETERS.index("spin")
_CLEAR_SPIN = 100.0
"""Spin can gain almost so many times chance from nothing, by moving views apart until the volume
fits some of them alone. Others then fit worse, whereas a real spin is good for nearly all."""

_HARM = 3.0  # so what spin costs a view counts so many times what it gains another


def find_doubtful(problem: JointProblem) -> Tensor:
    """``(6,)`` booleans: the parameters whose motion explains too little for how large it is."""
    sizes = problem.state[:-1].square().mean(0).sqrt() / problem.freedom.gantry.radian
    suspects = sizes > _SMALL
    suspects[0] = False  # whatever has a shadow shows its shift across the axis
    doubtful = torch.zeros_like(suspects)
    if not suspects.any():
        return doubtful

    baseline = list(_refits(problem.without(doubtful, _SMALL)))
    squares = baseline[-1].squares
    unexplained = (squares - problem.noise()).median().clamp(min=0.1 * squares.median())
    chance = squares.mean() / baseline[-1].samples
    for index in suspects.nonzero()[:, 0].tolist():
        share = min(_ENOUGH, _PRICE * float(sizes[index]))
        needed = torch.maximum(share * unexplained, _LUCK * chance)
        clear = torch.maximum(_CLEAR * needed, _CLEAR_SPIN * chance * (index == _SPIN))
        trial = _refits(problem.without(torch.arange(6) == index, _SMALL))
        for result, reference in zip(trial, baseline, strict=True):
            lost = (result.squares - reference.squares).mean()
            # A fit that is still improving fast cannot be compared closely.
            if lost > clear + (reference.squares - squares).mean():
                break
        else:
            is_shuffle = index == _SPIN and _common_gain(result, reference) < _LUCK
            doubtful[index] = is_shuffle or lost < needed
    return doubtful


def _common_gain(without: Progress, reference: Progress) -> float:
    """What the views gain by a motion, in units of chance, if each counts by its own residual."""
    gains = reference.samples * (without.squares / reference.squares).log().nan_to_num(0, 0, 0)
    return float(torch.minimum(gains, _HARM * gains).mean())


def _refits(problem: JointProblem) -> Iterator[Progress]:
    """The steps of a fresh fit."""
    problem.settle(6)
    for _ in range(2):
        yield problem.step(12)
