"""Choosing among starts, by how well each explains the coarsest scale after a short fit."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...operators import Operator
from .gauss_newton import JointProblem, select_state
from .motion_model import WithBackground
from .prealign import align_neighbours, axis_candidates
from .pyramid import Scale
from .settings import TrialSettings

SETTINGS = TrialSettings()


@dataclass(frozen=True)
class Trials:
    """Short fits of some ``views`` of the ``coarse`` scale; starts come from a ``finer`` one."""

    A: Operator
    coarse: Scale
    finer: Scale
    model: WithBackground
    views: Tensor

    def run(self, start: Tensor, nonnegative: bool = True) -> JointProblem:
        """The problem after a short fit from the state ``start``."""
        scale, model = self.coarse.select(self.views), self.model.select(self.views)
        problem = JointProblem(self.A, scale, model, select_state(start, self.views), nonnegative)
        problem.reconstruct(SETTINGS.cg_iterations)
        for _ in range(SETTINGS.steps):
            problem.step(SETTINGS.cg_iterations)
        return problem

    def _cost(self, problem: JointProblem) -> float:
        """The loss, raised for an axis far off centre, with which fewer views see the same rays."""
        width = self.coarse.columns * self.coarse.pitch[1]
        return problem.loss * (1 + SETTINGS.offset * (float(problem.state[-1, 0]) / width) ** 2)

    def best_start(self) -> tuple[Tensor, JointProblem]:
        """The simplest start that no other clearly beats, and its problem."""
        start = self.model.rest()
        best = self.run(start)

        def challenge(fraction: float, *rivals: Tensor) -> None:
            nonlocal start, best
            needed = fraction * self._cost(best)
            for rival in rivals:
                if self._cost(problem := self.run(rival)) < needed:
                    start, best, needed = rival, problem, self._cost(problem)

        challenge(1.0, *axis_candidates(self.model, self.finer, start))
        # The slow part of a chain of neighbours follows whatever feature stands out, and hardly
        # shows in the loss. So it is only taken if the jumps alone fall far short.
        jumps, chain = align_neighbours(self.model, self.finer)
        rivals = (SETTINGS.jumps, jumps, jumps), (SETTINGS.drift, chain, chain - jumps)
        for fraction, rival, novelty in rivals:
            if novelty.abs().max() > self.coarse.pitch[1]:
                own_axis = axis_candidates(self.model, self.finer, rival)[:1]
                challenge(fraction, torch.cat([rival[:-1], start[-1:]]), *own_axis)
        signed = self.run(start, nonnegative=False)
        return start, signed if signed.loss < SETTINGS.negative * best.loss else best
