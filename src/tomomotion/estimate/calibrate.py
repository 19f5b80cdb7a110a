"""Calibration of an orbit against a prior volume."""

import math
from typing import Any

import torch
from torch import Tensor

from ..operators import Operator
from ..progress import Callback, Monitor
from .matching.job import Job
from .matching.measures import MEASURES
from .matching.options import check_size, named_loss, prepare_search
from .matching.smoothing import smooth
from .matching.verdict import CONVINCING, FAINT
from .result import Fit

_KEY_SPACING = 8


def calibrate(
    A: Operator,
    volume: Any,
    projections: Any,
    dof: int = 6,
    *,
    initial: Any = None,
    smoothness: float = 0.0,
    loss: str = "detail",
    mask: Any = None,
    starts: int = 512,
    search_angle: float = math.radians(45),
    search_distance: float | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Fit:
    """Find the geometry of each view of a scan by registering it to a prior volume.

    Every eighth view is registered first, and the others start from those. A view that fails is
    tried again from its neighbours. Views should therefore be in the order of acquisition.

    Args:
        A: The operator, with the prior's grid and the nominal orbit.
        volume: The prior, zero in air. Its intensity scale, resolution and position are free; the
            geometry comes out in its frame.
        projections: ``(rows, views, columns)`` line integrals.
        dof: 6 for a rigid gantry. 9 also moves the source of a cone beam against the detector.
        initial: The pose or earlier result to start from. By default the nominal orbit.
        smoothness: The weight of a penalty on the orbit's second differences, relative to what one
            view knows. 0.001 steadies only weak directions such as depth; 1 averages everything
            over a few views. With any weight, views that did not converge are interpolated.
        loss: ``"detail"``, which withstands the artefacts of a reconstructed prior, or another of
            the losses that ``register`` knows by name.
        mask: As for ``register``.
        starts: The most starting poses for a view that the nominal orbit and its neighbours fail.
        search_angle: As for ``register``.
        search_distance: As for ``register``.
        progress: Whether to draw a progress bar; by default only on a terminal or in a notebook.
        callback: A function that receives a ``Step`` and may return True to stop.

    Returns:
        The calibrated ``geometry``, with ``score`` and ``converged`` as for ``register``. With
        ``dof=9``, ``pose`` relates object and detector only, so reconstruct with ``geometry``; the
        last three parameters of ``covariance`` are the shift of the nominal source.
    """
    if isinstance(dof, bool) or dof not in (6, 9):
        raise ValueError(f"dof must be 6 or 9, not {dof!r}.")
    if dof == 9 and isinstance(A, Operator) and not A.geometry.is_cone:
        raise ValueError("dof=9 moves the source, but a parallel beam has none; use dof=6.")
    smoothness, measure = check_size(smoothness, "smoothness"), named_loss(loss)
    if not isinstance(measure, str):
        raise ValueError(f"loss must be one of {MEASURES}; register takes any function.")

    with torch.inference_mode(False), torch.no_grad():
        search = prepare_search(
            A,
            volume,
            projections,
            mask=mask,
            measure=measure,
            starts=starts,
            angle=search_angle,
            distance=search_distance,
        )
        job = Job(search, initial, shared=False, dof=int(dof))
        views = job.groups[:, 0]
        is_key = (views % _KEY_SPACING == 0) | (views == views[-1])
        is_pilot = torch.isin(views, views[is_key][:: max(1, int(is_key.sum()) // 3)])
        stages = (is_pilot, is_key & ~is_pilot, ~is_key)
        chunks = [chunk for stage in stages for chunk in job.chunks(views[stage])]
        with Monitor("calibrate", len(views), progress, callback) as monitor:
            job.report(monitor, "start", 0)
            for chunk in chunks:
                job.solve(monitor, chunk, _hints(job, chunk))
                _learn_agreement(job)
            _rescue(job, monitor)
            if smoothness > 0 and len(views) > 2 and job.converged.any() and not monitor.stopped:
                _smooth(job, smoothness)
        job.refuse_mirrored()
        return job.result(monitor, projections)


def _learn_agreement(job: Job) -> None:
    """Ask no more of a view than what the converged views of this scan achieve."""
    if job.converged.any():
        usual = float(job.agreement[job.converged[:, 0]].median())
        job.search.enough = max(FAINT, min(CONVINCING, usual - 0.1))


def _neighbours(job: Job, views: Tensor) -> Tensor:
    """``(views, 2)``: the nearest converged view on either side, or on one side at the ends."""
    good = job.converged[:, 0].nonzero()[:, 0]
    after = torch.searchsorted(good, views)
    return good[torch.stack([after - 1, after], 1).clamp(0, len(good) - 1)]


def _hints(job: Job, views: Tensor) -> Tensor:
    """The views' own states, and the same corrected as their neighbours' were."""
    own = job.state[views, None]
    if not job.converged.any():
        return own
    near, start = _neighbours(job, views), job.initial[views, None]
    turn = job.state[near][..., :3] @ job.initial[near][..., :3].mT @ start[..., :3]
    shifts = job.state[near][..., 3:] - job.initial[near][..., 3:] + start[..., 3:]
    shifts[..., 1] = 0  # the search is rigid
    return torch.cat([own, torch.cat([turn, shifts], -1)], 1)


def _rescue(job: Job, monitor: Monitor) -> None:
    """Retry failed views whenever they gain a new converged neighbour."""
    tried = torch.full((len(job.groups), 2), -1, device=job.groups.device)
    while job.converged.any() and not monitor.stopped:
        failed = (~job.converged[:, 0]).nonzero()[:, 0]
        near = _neighbours(job, failed)
        is_adjacent = ((near - failed[:, None]).abs() == 1) & (near != tried[failed])
        tried[failed] = near
        if not is_adjacent.any():
            break
        for chunk in job.chunks(failed[is_adjacent.any(1)]):
            job.retry(monitor, chunk, _hints(job, chunk), starts=1)


def _smooth(job: Job, weight: float) -> None:
    """Gauss-Newton on the whole orbit; the valleys of the weak directions are not straight."""
    scene, is_trusted = job.scene, job.converged[:, 0].clone()
    wish = torch.zeros_like(job.covariance[:, 0])
    for _ in range(5):
        before = job.state
        job.state, covariance = smooth(scene, before, wish, job.covariance, is_trusted, weight)
        wish = torch.cat([job.judge(chunk, is_trusted[chunk]) for chunk in job.chunks()])
        wish *= is_trusted[:, None]
        # What the linearisation missed is of second order in the move.
        moved = (job.state - before)[is_trusted, :, 3:].abs().max() / scene.radius
        if moved**2 < 0.01 * scene.resolution / scene.radius:
            break
    job.covariance = covariance
