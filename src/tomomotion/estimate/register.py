"""2D/3D registration."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..operators import Operator
from ..progress import Callback, Monitor
from .checks import check_count
from .matching.job import Job
from .matching.options import named_loss, prepare_search
from .result import Fit


def register(
    A: Operator,
    volume: Any,
    projections: Any,
    *,
    shared: bool = False,
    initial: Any = None,
    loss: str | Callable[[Tensor, Tensor], Tensor] = "ncc",
    mask: Any = None,
    method: str = "lm",
    starts: int = 512,
    search_angle: float = math.radians(65),
    search_distance: float | None = None,
    iterations: int | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Fit:
    """Find the pose in which a volume casts the measured projections.

    The default runs Levenberg-Marquardt from many starting poses on small blurred images, follows
    the best few to finer ones, and refines the winner with ``A`` itself. Views without a convincing
    match get more starts. The same input gives the same result.

    Args:
        A: The operator, of any model.
        volume: ``(z, y, x)`` attenuation, zero in air, in any unit unless ``loss="mse"``.
        projections: ``(rows, views, columns)`` line integrals, so that bone is bright. A memory map
            is read a few views at a time.
        shared: Whether one pose serves all views, as in biplane imaging.
        initial: The pose or earlier result to search around. By default the volume is at rest.
        loss: ``"ncc"``; ``"gradient_ncc"``, for images with instruments; ``"detail"``, which
            refines the NCC result on fine structure and discounts regions that do not fit, for
            scatter or a volume with artefacts; ``"mse"``; or a differentiable function of one
            simulated and one measured ``(rows, 1, columns)`` view that returns a scalar. Adam
            minimises that, from the NCC result or from ``initial``, whichever it prefers.
        mask: True, or a weight, where pixels are to be used. It has the shape of the projections,
            or is one ``(rows, columns)`` image. Other pixels may hold anything.
        method: ``"lm"``, or ``"adam"`` for the paper's recipe: Adam at full resolution from
            ``initial`` alone.
        starts: The most starting poses for one view. 1 only refines ``initial``. The first 192
            lie within ``search_angle``, and the rest cover all orientations.
        search_angle: How far those starts are turned from ``initial``, at most, in radians.
        search_distance: How far they are shifted across the rays, at most, once the centroids of
            the shadows are aligned. The default is about a quarter of the object's diameter.
        iterations: The number of Adam steps: by default 200, or 60 after a search.
        progress: Whether to draw a progress bar; by default only on a terminal or in a notebook.
        callback: A function that receives a ``Step`` and may return True to stop. Views that were
            not finished then have a NaN score and are not converged, except that those in the
            midst of Adam are judged at the best pose so far.

    Returns:
        The pose, with one step if ``shared``, and with a built-in loss its covariance. ``score`` is
        the NCC, or the gradient NCC if that is the loss. A view has ``converged`` if the solver
        came to rest, the fine detail agrees in most of the image and is not clearly better nearby,
        no other pose that was found fits about as well, and noise moves it by less than a voxel
        across the rays. Views that the mirrored volume fits clearly better have not, and cause a
        warning; a pose that several views share skips that test.
    """
    if method not in ("lm", "adam"):
        raise ValueError(f"method must be 'lm' or 'adam', not {method!r}.")
    loss = named_loss(loss)
    if method == "adam" and loss == "detail":
        raise ValueError("loss='detail' needs method='lm'.")
    is_built_in = isinstance(loss, str)
    searches = method == "lm"
    descends = not (searches and is_built_in)
    default = 60 if searches else 200
    iterations = default if iterations is None else check_count(iterations, "iterations")

    with torch.inference_mode(False), torch.no_grad():
        search = prepare_search(
            A,
            volume,
            projections,
            mask=mask,
            measure=loss if isinstance(loss, str) else "ncc",
            starts=starts,
            angle=search_angle,
            distance=search_distance,
        )
        job = Job(search, initial, shared=bool(shared))
        work = len(job.groups) * (searches + descends)
        with Monitor("register", work, progress, callback) as monitor:
            job.report(monitor, "start", 0)
            for chunk in job.chunks() if searches else ():
                job.solve(monitor, chunk)
            for chunk in job.chunks() if descends else ():
                job.descend(monitor, chunk, loss, iterations, polish=searches)
        job.refuse_mirrored()
        return job.result(monitor, projections, covariance=is_built_in)
