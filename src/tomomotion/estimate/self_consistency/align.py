"""Motion and misalignment from the scan alone."""

import math
import operator
from collections.abc import Collection

import torch

from ... import _checks
from ..._typing import Array, ToPose
from ...operators import Operator
from ...progress import Callback, Monitor
from ..result import Fit, Status, make_fit, status_codes
from .frame import open_scan
from .gauss_newton import JointProblem, Progress
from .model_selection import SELECTION, find_doubtful
from .motion_model import RigidMotion, parameters
from .prealign import align_neighbours, axis_candidates
from .settings import AlignSettings
from .support import Scale, build_scales

_SETTINGS = AlignSettings()


@torch.no_grad()
def align(
    A: Operator,
    projections: Array,
    *,
    free: Collection[str] | None = None,
    constant: Collection[str] | None = None,
    knots: int | None = None,
    resolution: int | None = None,
    iterations: int = 10,
    initial: ToPose | Fit | None = None,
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
            and in ``"depth"``; the rotations ``"roll"`` about the beam, ``"tilt"`` towards it and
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

    Example:
        >>> pg = astra.create_proj_geom("parallel3d", 8, 8, 32, 32, np.arange(30) * np.pi / 30)
        >>> A = tm.operator(tm.Volume(32, (0, 0, 0), 8 * np.eye(3)), pg)
        >>> jitter = tm.Pose(np.outer([5, -5] * 15, (1, 0, 0)))
        >>> fit = tm.align(A, A(tm.phantom.head(32), pose=jitter), free=["along"])
        >>> print((fit.pose.translation - jitter.translation).abs().mean().item() < 0.5)
        True
    """
    _checks.integer(iterations, "iterations")
    A, data, frame = open_scan(A, projections, initial)
    model = RigidMotion(frame, free, constant, knots)
    scales = build_scales(frame, data, frame.spacing(resolution))
    with Monitor("align", sum(map(_cost, scales)), progress, callback) as monitor:
        problem, result = _coarse_to_fine(A, model, scales, iterations, monitor)

    pose = frame.world_pose(model.pose(parameters(problem.state)))
    failures: dict[Status, torch.Tensor | bool] = {
        Status.STOPPED: problem.scale is not scales[-1],
        Status.POOR_MATCH: ~(result.score > _SETTINGS.least_score),
        Status.OUTLIER: ~(result.squares < _SETTINGS.outlier * result.squares.median()),
        Status.UNSETTLED: ~(result.moved < _SETTINGS.unsettled),
    }
    return make_fit(
        projections,
        pose=pose,
        geometry=frame.corrected(pose),
        score=result.score,
        status=status_codes(failures),
        history=monitor.history,
    )


def _coarse_to_fine(
    A: Operator, model: RigidMotion, scales: list[Scale], iterations: int, monitor: Monitor
) -> tuple[JointProblem, Progress]:
    def refine(problem: JointProblem, work: float, first: tuple[int, ...] = ()) -> Progress:
        is_last, loss = problem.scale is scales[-1], math.inf
        usual = _SETTINGS.final_cg_iterations if is_last and len(scales) > 2 else cg_iterations
        for count in (*first, *[usual] * iterations)[:iterations]:
            if not is_last:
                problem.discourage_negatives()
            result, work = problem.step(count), work / 2
            pose = model.frame.world_pose(model.pose(parameters(problem.state)))
            stage = f"{problem.scale.geometry.det_shape[1]} columns"
            stop = monitor.step(result.loss, pose, stage=stage, advance=work)
            settled = result.moved.square().mean().sqrt() < _SETTINGS.step_tolerance
            settled |= result.loss > _SETTINGS.loss_ratio * loss
            if stop or (settled and count == usual):
                break
            loss = result.loss
        monitor.advance(work)
        return result

    trial = sum(each.geometry.det_shape[1] <= _SETTINGS.selection_columns for each in scales[1:-1])
    problem, cg_iterations = _prealign(A, model, scales), _SETTINGS.cg_iterations
    for index, scale in enumerate(scales):
        if index == 0:
            # What a poor volume leaves unexplained would pass for motion. But while the motion is
            # far off, a linear model of it is not worth solving well.
            problem.settle(2 * cg_iterations)
            result = refine(problem, _cost(scale), first=(4, 7))
        else:
            problem = JointProblem(A, scale, model, problem.state, problem)
            problem.settle(3)
            result = refine(problem, _cost(scale))
        if index == trial and not monitor.stopped and (doubtful := find_doubtful(problem)).any():
            problem = problem.without(doubtful, SELECTION.held_std)
            problem.settle(cg_iterations)
            result = refine(problem, 0)
        if monitor.stopped:
            break
    return problem, result


def _prealign(A: Operator, model: RigidMotion, scales: list[Scale]) -> JointProblem:
    """The coarsest problem, at the start that a quick reconstruction explains best."""

    def attempt(state: torch.Tensor, handicap: float) -> tuple[float, JointProblem]:
        problem = JointProblem(A, scales[0], model, state)
        return handicap * problem.settle(6), problem

    # The handicap keeps a scan that is already aligned at its nominal start.
    images, loss = scales[min(1, len(scales) - 1)], operator.itemgetter(0)
    best = min(attempt(model.rest(), 1), attempt(align_neighbours(model, images), 1.1), key=loss)
    rivals = [attempt(state, 1.1) for state in axis_candidates(model, images, best[1].state)]
    return min([best, *rivals], key=loss)[1]


def _cost(scale: Scale) -> int:
    return scale.projections.numel() * scale.geometry.det_shape[1]
