"""Motion that makes the FDK image sharpest."""

import math
from collections.abc import Callable, Collection, Iterator
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .. import arrays, losses
from ..geometry import Volume, even_spline_basis
from ..operators import Operator
from ..progress import Callback, Monitor
from ..reconstruct import fdk
from .checks import check_count
from .focus import Focus, Metric, choose_metric, choose_region, filter_scan
from .freedom import Freedom, parameters
from .gantry import FEWEST_ROWS, IN_PLANE, open_scan
from .result import Fit, make_fit

_FREE = ("across", "along", "roll", "tilt", "spin")
_KNOTS = 12  # of the spline that lets neighbouring views move together
_OUTLIER = 9.0  # a view whose 1 − score is so many times the median has not converged
_DOUBT = 0.2  # nor has one above this: with few views, even noise scores 0.5


@torch.inference_mode(False)
def autofocus(
    A: Operator,
    projections: Any,
    knots: int | None = None,
    *,
    metric: str | Metric = "gradient_entropy",
    region: Any = None,
    free: Collection[str] | None = None,
    iterations: int = 40,
    step: float = 0.1,
    initial: Any = None,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Fit:
    """Find the motion that makes the FDK image sharpest, by Adam on the paper's objective.

    The projections are filtered once, so an iteration costs one backprojection and its gradient.
    The sharpest image is not quite the true one; ``align`` is several times more accurate.

    Args:
        A: The operator, with the nominal geometry. Its model makes no difference.
        projections: ``(rows, views, columns)`` line integrals, which may be a memory map.
        knots: Asks for smooth motion: a cubic spline through so many poses, evenly spread over the
            views in their order. By default each view has its own pose.
        metric: ``"gradient_entropy"``, ``"total_variation"`` (relative), ``"variance"``, or a
            torch function from a ``(z, y, x)`` volume to the number to minimise. The volume is
            that of ``region``, at half or full resolution.
        region: Where to measure: a boolean mask of the volume, or a volume geometry of any
            resolution. By default the whole volume.
        free: The parameters to estimate, named as in ``align``. By default all but ``"depth"``,
            which sharpness would use to shrink the object. ``"variance"`` would use turns to fold
            it, so there the default is ``("across", "along")``.
        iterations: The steps at full resolution. Half as many at half resolution come first, if
            the region is at least 32 voxels long.
        step: Adam's first step, in voxels, or in pixels if those are larger.
        initial: A pose or an earlier result. The estimate is a correction to it.
        progress: Whether to draw a bar. By default only on a terminal or in a notebook.
        callback: Called with a ``Step`` after each step; returning True stops.

    Returns:
        The estimate. On average the object keeps its place, orientation and size; and if nothing
        sharper was found, it stays at the start. ``score`` is the correlation of each view with the
        reprojected image; ``history`` is the metric.
        ``converged`` says only that a view agrees with the image about as well as the others.
    """
    check_count(iterations, "iterations")
    if not isinstance(step, Real) or not 0 < step < math.inf:
        raise ValueError(f"step must be a positive number of voxels, not {step!r}.")
    measure = choose_metric(metric)
    volume, mask = choose_region(A, region)
    A, data, gantry = open_scan(A, projections, initial)
    if free is None:
        free = _FREE[:2] if metric == "variance" else _FREE
    freedom = Freedom(gantry, free, None, knots, for_sharpness=True)
    volume = gantry.locate(volume)
    filtered = filter_scan(gantry, volume, data)

    # Shifts blur the image even at half resolution. Turns barely do, and would only stray there.
    shifts, plane = torch.arange(6) < 3, _shown(gantry.geometry.det_shape[0], volume)
    stages = [("half resolution", 2, iterations // 2, plane & shifts)] * (max(volume.shape) >= 32)
    stages.append(("full resolution", 1, iterations, plane))
    motion = rest = freedom.rest()[:-1]
    work = sum(count / binning**3 for _, binning, count, _ in stages)
    with Monitor("autofocus", work, progress, callback) as monitor:
        for stage, binning, count, active in stages:
            focus = Focus(A, gantry, filtered, volume, mask, measure, binning)
            steps = _descend(focus, freedom, motion, active, knots, count, step * focus.spacing)
            for loss, motion in steps:
                if monitor.step(loss, gantry.world_pose(motion), stage=stage, advance=binning**-3):
                    break
            if monitor.stopped:
                break
    # Adam's first steps leave a start that was already the sharpest, and need not find it again.
    if not monitor.stopped and focus(rest) <= monitor.history[-1]:
        motion = rest

    pose = gantry.world_pose(motion)
    score = _agreement(A, data, pose)
    doubt = (1 - score).clamp(min=1e-4)
    return make_fit(
        projections,
        pose=pose,
        geometry=gantry.corrected(pose),
        score=score,
        converged=(doubt < (_OUTLIER * doubt.median()).clamp(max=_DOUBT)) & (not monitor.stopped),
        history=monitor.history,
    )


def _descend(
    focus: Callable[[Tensor], Tensor],
    freedom: Freedom,
    start: Tensor,
    active: Tensor,
    knots: int | None,
    count: int,
    rate: float,
) -> Iterator[tuple[float, Tensor]]:
    """The metric before each of Adam's steps, and the parameters after it."""
    views = len(start)
    spline = even_spline_basis(min(knots or _KNOTS, views), views)
    smooth = start.new_zeros(spline.shape[1], 6, requires_grad=True)
    rough = torch.zeros_like(start, requires_grad=knots is None)
    allowed, in_place = freedom.projection(active, active), freedom.in_place(active)

    @torch.enable_grad()
    def compose() -> Tensor:
        return start + in_place(parameters(allowed(spline @ smooth + rough)))

    groups = [{"params": [smooth], "lr": 2 * rate}, {"params": [rough], "lr": rate}]
    adam = torch.optim.Adam(groups, eps=1e-30)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, count)
    motion = compose()
    for _ in range(count):
        with torch.enable_grad():
            loss = focus(motion)
            adam.zero_grad()
            loss.backward(inputs=[each for each in (smooth, rough) if each.requires_grad])
        adam.step()
        schedule.step()
        motion = compose()
        yield float(loss.detach()), motion.detach()


def _shown(rows: int, volume: Volume) -> Tensor:
    """The parameters that the image shows: only those in its plane, if it is a few slices thin."""
    slices = volume.shape[
        int(torch.nn.functional.normalize(volume.basis[0], dim=0)[0].abs().argmax())
    ]
    return torch.tensor(IN_PLANE) | (min(rows, slices) >= FEWEST_ROWS)


@torch.no_grad()
def _agreement(A: Operator, data: Any, pose: Any) -> Tensor:
    image = arrays.as_tensor(fdk(A, data, pose=pose), "projections")
    scores = []
    for views in arrays.view_chunks(data.shape):
        B = A.replace(volume=A.volume[views], geometry=A.geometry[views], model="astra")
        measured = arrays.read_views(data, views)
        scores.append(losses.ncc(B(image, pose=pose[views]), measured, per_view=True))
    return torch.cat(scores)
