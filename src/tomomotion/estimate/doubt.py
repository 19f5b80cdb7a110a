"""Finding the parameters that only absorb the model's error.

One that the data barely show, such as the spin of a round object, takes whatever values explain a
little of what the model cannot. The volume follows, and then seems to confirm them, so no test at a
fixed volume can tell. Here each parameter's motion is taken out in turn, and the fit is made again.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from .joint import JointProblem
from .prior import SMALL

_PRICE = 3.0  # the share of the unexplained residual that a motion must explain, per radian
_ENOUGH = 0.4  # no motion needs to explain a larger share than this
_CLEAR = 4.0  # one that explains so many times what it must is not tested further


def find_doubtful(problem: JointProblem) -> Tensor:
    """``(6,)`` booleans: the parameters whose motion explains too little for how large it is."""
    sizes = problem.state[:-1].square().mean(0).sqrt() / problem.freedom.gantry.radian
    suspects = sizes > SMALL
    suspects[0] = False  # whatever has a shadow shows its shift across the axis
    doubtful = torch.zeros_like(suspects)
    if not suspects.any():
        return doubtful

    baseline = list(_refits(problem.without(doubtful)))
    left = baseline[-1].median()
    unexplained = (baseline[-1] - problem.noise()).median().clamp(min=0.1 * left)
    for index in suspects.nonzero()[:, 0]:
        needed = unexplained * min(_ENOUGH, _PRICE * float(sizes[index]))
        trial = _refits(problem.without(torch.arange(6) == index))
        for squares, reference in zip(trial, baseline, strict=True):
            lost = (squares - reference).mean()
            if lost > _CLEAR * needed:
                break
        doubtful[index] = lost < needed
    return doubtful


def _refits(problem: JointProblem) -> Iterator[Tensor]:
    """The squared residual of each view, after each step of a fresh fit."""
    problem.settle(6)
    for _ in range(2):
        yield problem.step(12).squares
