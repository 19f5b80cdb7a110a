"""Motion and misalignment from the scan alone."""

import math
import operator
from collections.abc import Collection
from typing import Any

import torch

from ..operators import Operator
from ..progress import Callback, Monitor
from .capture import chained_start, offset_starts
from .checks import check_count
from .doubt import HELD, find_doubtful
from .freedom import Freedom, parameters
from .gantry import open_scan
from .joint import JointProblem, Progress
from .result import Fit, make_fit
from .scales import Scale, build_scales

_GRADIENTS = 15  # conjugate gradients in a Gauss-Newton step
_POLISH = 8  # the same on the finest scale, where the slow parts of the motion are already known
_TRIAL = 72  # each parameter has to prove its worth on the last scale of at most so many columns
_SETTLED = 0.015  # a scale is done when a step moves the object by less, in its pixels
_STALLED = 0.997  # or leaves more than this share of the loss
_UNSETTLED = 0.2  # a view that the last step moved by more has not converged
_OUTLIER = 9.0  # nor has one whose squared residual is so many times the median


@torch.no_grad()
def align(
    A: Operator,
    projections: Any,
    *,
    free: Collection[str] | None = None,
    constant: Collection[str] | None = None,
    knots: int | None = None,
    resolution: int | None = None,
    iterations: int = 10,
    initial: Any = None,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Fit:
    """Find the motion that makes a scan consistent with itself.

    The volume and a pose for each view are fitted to the projections together, from coarse to
    fine. How much each parameter varies is learnt from the scan, and one that the data do not show
    stays near its start. The object may be larger than the volume or the field of view.

    Args:
        A: The operator, with the nominal geometry. Its model makes no difference.
        projections: ``(rows, views, columns)`` line integrals, which may be a memory map.
        free: The parameters that may change from view to view, by default all. They describe the
            object as the view sees it: the shifts ``"across"`` the rotation axis, ``"along"`` it
            and in ``"depth"``; the turns ``"roll"`` about the beam, ``"tilt"`` towards it and
            ``"spin"`` about the axis.
        constant: The parameters that may be off by one amount in all views, out of ``"across"``
            (the offset of the axis), ``"roll"`` and ``"tilt"``. By default those that are free.
        knots: Asks for smooth motion: a cubic spline through so many poses, evenly spread over the
            views in their order.
        resolution: The number of detector columns to work on at the finest scale. By default as
            many as the voxel size calls for, from 48 to 96; or half as many, up to 512, if that is
            more. Never more than the detector has.
        iterations: The most Gauss-Newton steps on each scale.
        initial: A pose or an earlier result. The estimate is a correction to it.
        progress: Whether to draw a bar. By default only on a terminal or in a notebook.
        callback: Called with a ``Step`` after each step; returning True stops.

    Returns:
        The estimate. On average the object keeps its place, orientation and size, which the scan
        cannot tell. ``score`` is the correlation of each view with the reprojected volume, after
        filtering; ``history`` is the relative residual.
    """
    check_count(iterations, "iterations")
    A, data, gantry = open_scan(A, projections, initial)
    freedom = Freedom(gantry, free, constant, knots)
    scales = build_scales(gantry, data, gantry.spacing(resolution))
    with Monitor("align", sum(map(_cost, scales)), progress, callback) as monitor:
        problem, result = _coarse_to_fine(A, freedom, scales, iterations, monitor)

    pose = gantry.world_pose(parameters(problem.state))
    fits = (result.squares < _OUTLIER * result.squares.median()) & (result.score > 0.5)
    converged = fits & (result.moved < _UNSETTLED)
    return make_fit(
        projections,
        pose=pose,
        geometry=gantry.corrected(pose),
        score=result.score,
        converged=converged & (problem.scale is scales[-1]),
        history=monitor.history,
    )


def _coarse_to_fine(
    A: Operator, freedom: Freedom, scales: list[Scale], iterations: int, monitor: Monitor
) -> tuple[JointProblem, Progress]:
    def refine(problem: JointProblem, work: float, first: tuple[int, ...] = ()) -> Progress:
        is_last, loss = problem.scale is scales[-1], math.inf
        usual = _POLISH if is_last and len(scales) > 2 else _GRADIENTS
        for count in (*first, *[usual] * iterations)[:iterations]:
            if not is_last:
                problem.discourage_negatives()
            result, work = problem.step(count), work / 2
            pose = freedom.gantry.world_pose(parameters(problem.state))
            stage = f"{problem.scale.geometry.det_shape[1]} columns"
            stop = monitor.step(result.loss, pose, stage=stage, advance=work)
            settled = (
                result.moved.square().mean().sqrt() < _SETTLED or result.loss > _STALLED * loss
            )
            if stop or (settled and count == usual):
                break
            loss = result.loss
        monitor.advance(work)
        return result

    trial = sum(scale.geometry.det_shape[1] <= _TRIAL for scale in scales[1:-1])
    problem = _capture(A, freedom, scales)
    for index, scale in enumerate(scales):
        if index == 0:
            # What a poor volume leaves unexplained would pass for motion. But while the motion is
            # far off, a linear model of it is not worth solving well.
            problem.settle(2 * _GRADIENTS)
            result = refine(problem, _cost(scale), first=(4, 7))
        else:
            problem = JointProblem(A, scale, freedom, problem.state, problem)
            problem.settle(3)
            result = refine(problem, _cost(scale))
        if index == trial and not monitor.stopped and (doubtful := find_doubtful(problem)).any():
            problem = problem.without(doubtful, HELD)
            problem.settle(_GRADIENTS)
            result = refine(problem, 0)
        if monitor.stopped:
            break
    return problem, result


def _capture(A: Operator, freedom: Freedom, scales: list[Scale]) -> JointProblem:
    """The coarsest problem, at the start that a quick reconstruction explains best."""

    def attempt(state: torch.Tensor, handicap: float) -> tuple[float, JointProblem]:
        problem = JointProblem(A, scales[0], freedom, state)
        return handicap * problem.settle(6), problem

    # The handicap keeps a scan that is already aligned at its nominal start.
    images, loss = scales[min(1, len(scales) - 1)], operator.itemgetter(0)
    best = min(attempt(freedom.rest(), 1), attempt(chained_start(freedom, images), 1.1), key=loss)
    rivals = [attempt(state, 1.1) for state in offset_starts(freedom, images, best[1].state)]
    return min([best, *rivals], key=loss)[1]


def _cost(scale: Scale) -> int:
    return scale.projections.numel() * scale.geometry.det_shape[1]
