"""Finding the parameters that only absorb the model's error.

One that the data barely show, such as the spin of a round object, takes whatever values explain a
little of what the model cannot. The volume follows, and then seems to confirm them, so no test at a
fixed volume can tell. Here each parameter's motion is taken out in turn, and the fit is made again.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from .gauss_newton import JointProblem, Progress
from .motion_model import PARAMETERS
from .settings import SelectionSettings

SELECTION = SelectionSettings()
_SPIN = PARAMETERS.index("spin")


def find_doubtful(problem: JointProblem) -> Tensor:
    """``(size,)`` booleans: the parameters whose motion explains too little for how large it is."""
    sizes = problem.state[:-1].square().mean(0).sqrt() / problem.model.radian
    suspects = sizes > SELECTION.small_std
    suspects[0] = False  # whatever has a shadow shows its shift across the axis
    doubtful = torch.zeros_like(suspects)
    if not suspects.any():
        return doubtful

    baseline = list(_refits(problem.without(doubtful, SELECTION.small_std)))
    squares = baseline[-1].squares
    unexplained = (squares - problem.noise()).median().clamp(min=0.1 * squares.median())
    chance = squares.mean() / baseline[-1].samples
    for index in suspects.nonzero()[:, 0].tolist():
        fraction = min(SELECTION.enough, SELECTION.price * float(sizes[index]))
        needed = torch.maximum(fraction * unexplained, SELECTION.chance * chance)
        clear = (SELECTION.clear * needed).maximum(SELECTION.clear_spin * chance * (index == _SPIN))
        trial = _refits(problem.without(torch.arange(len(sizes)) == index, SELECTION.small_std))
        for result, reference in zip(trial, baseline, strict=True):
            lost = (result.squares - reference.squares).mean()
            # A fit that is still improving fast cannot be compared closely.
            if lost > clear + (reference.squares - squares).mean():
                break
        else:
            is_shuffle = index == _SPIN and _common_gain(result, reference) < SELECTION.chance
            doubtful[index] = is_shuffle or lost < needed
    return doubtful


def _common_gain(without: Progress, reference: Progress) -> float:
    """What the views gain by a motion, in units of chance, if each counts by its own residual."""
    gains = reference.samples * (without.squares / reference.squares).log().nan_to_num(0, 0, 0)
    return float(torch.minimum(gains, SELECTION.harm * gains).mean())


def _refits(problem: JointProblem) -> Iterator[Progress]:
    """The steps of a fresh fit."""
    problem.settle(6)
    for _ in range(2):
        yield problem.step(12)
