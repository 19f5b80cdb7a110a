"""Tracking of an object through a sequence of radiographs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _checks, arrays
from ..._typing import Array, ToPose
from ...operators import Operator, check_operator
from ...progress import Callback, Monitor
from ..result import Fit, Status, status_code
from .automatic import AutomaticSolver
from .estimates import Estimates
from .options import search_settings, with_warnings
from .parameters import Rigid
from .problem import Problem, as_prior
from .similarity import Correlation
from .smoothing import smoothed


def track(
    A: Operator,
    volume: Array,
    frames: Sequence[Array] | Array,
    *,
    initial: ToPose | Fit | None = None,
    smoothness: float = 0.0,
    mask: Array | None = None,
    starts: int = 192,
    search_angle: float = math.radians(65),
    search_distance: float | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
) -> Fit:
    """Follow a rigid object through the frames of one or more cameras.

    The first frame is registered as by ``register``. Each later one starts from the last pose, and
    from that pose moved on at its last velocity. If neither converges, a search around the last
    good pose recovers the object; the frames lost before it are then tried in reverse.

    Args:
        A: The operator, with one view for each camera.
        volume: ``(z, y, x)`` attenuation, zero in air.
        frames: Anything with a length whose items are ``(rows, cameras, columns)`` line integrals,
            or ``(rows, columns)`` for one camera. They are read one at a time, so this may be a
            memory map, an HDF5 dataset, or a class that opens files.
        initial: The pose around which to search in the first frame.
        smoothness: As for ``calibrate``: the weight of a penalty on the acceleration. With any
            weight, lost frames are interpolated.
        mask: One ``(rows, columns)`` or ``(rows, cameras, columns)`` mask for all frames.
        starts: The most starting poses for a frame in which the object has to be found.

    ``search_angle``, ``search_distance``, ``progress`` and ``callback`` are those of ``register``.

    Returns:
        A result with a view for each image, frame by frame. With ``n`` cameras, the pose in each
        frame is thus ``fit.pose[::n]``.

    Example:
        >>> x, vg = tm.phantom.head(32), tm.Volume(32, (0, 0, 0), 8 * np.eye(3))
        >>> detector = {"det_pos": (0, 250, 0), "det_v": (8, 0, 0), "det_u": (0, 0, 8)}
        >>> A = tm.operator(vg, tm.cone_vec(shape=48, src_pos=(0, -500, 0), **detector))
        >>> frames = [A(x, pose=tm.Pose((4 * k, 0, 0))) for k in (1, 2, 3)]
        >>> tm.track(A, x, frames).pose.translation[:, 0].round().tolist()
        [4.0, 8.0, 12.0]
    """
    check_operator(A)
    smoothness, cameras = _checks.number(smoothness, "smoothness"), A.geometry.num_angles
    if not (hasattr(frames, "__len__") and hasattr(frames, "__getitem__") and len(frames)):
        raise TypeError("frames must be a list, an array or the like, with one frame at least.")
    if A.volume.num_steps > 1:
        raise ValueError("The volume of A must stand still; track finds its motion.")

    with torch.inference_mode(False), torch.no_grad():
        x, views = as_prior(A, volume), torch.arange(len(frames) * cameras)
        data = _Frames(A, frames, "frames[{}]")
        masks: Any = None if mask is None else _Frames(A, [mask] * len(frames), "mask")
        B = A.replace(geometry=A.geometry[views % cameras])
        rigid = Rigid(Problem(B, x, data, masks, cameras, initial, checks=False))
        settings = search_settings(rigid.problem, starts, search_angle, search_distance)
        solver = AutomaticSolver(rigid, Correlation(), settings)
        with Monitor("track", len(frames), progress, callback) as monitor:
            found = _followed(solver, Estimates.start(rigid, initial), monitor)
            if smoothness > 0 and len(frames) > 2 and found.converged.any() and not monitor.stopped:
                found = smoothed(solver, found, smoothness)
        fit = found.to_fit(rigid, frames[0], monitor.history)
        steps = (views // cameras).tolist()
        return with_warnings(replace(fit, pose=fit.pose[steps], covariance=fit.covariance[steps]))


def _followed(solver: AutomaticSolver, found: Estimates, monitor: Monitor) -> Estimates:
    """The estimates after a pass through all frames."""
    good: list[int] = []
    for frame, index in enumerate(torch.arange(len(found.groups), device=found.groups.device)):
        rows, is_blank = found.rows(index[None]), _is_blank(solver.problem, found.groups[frame])
        if good:
            rows = _continued(solver, found, frame, good[-2:])
        if is_blank:
            rows = rows._replace(status=rows.status * 0 + status_code(Status.POOR_MATCH))
        elif not rows.converged:
            rows = solver.refined(solver.searched(rows, None, solver.search.settings.starts, None))
            rows = rows if good else solver.diagnosed(rows)
        found = found.updated(index[None], rows)
        if rows.converged:
            for lost in range(frame - 1, good[-1] if good else -1, -1):
                if not (again := _continued(solver, found, lost, [lost + 1])).converged:
                    break
                found = found.updated(index[None] * 0 + lost, again)
            good.append(frame)
        if found.report(solver.parameters, monitor, "track", 1):
            break
    return found


def _continued(solver: AutomaticSolver, found: Estimates, frame: int, good: list[int]) -> Estimates:
    """A frame's estimate from one or two ``good`` frames, by the loss that the last one used."""
    last, index = found.state[good[-1], None], found.groups.new_tensor([frame])
    hints = [last]
    if len(good) > 1:
        velocity = solver.parameters.step(found.state[good[0], None], last) / (good[1] - good[0])
        hints.append(solver.parameters.moved(last, velocity * (frame - good[1])))
    rows = found.rows(index)._replace(initial=last, is_local=found.is_local[good[-1], None])
    chosen = solver.local if rows.is_local else solver.whole
    return chosen.refined(chosen.searched(rows, torch.stack(hints, 1), 1, None))


def _is_blank(problem: Problem, views: Tensor) -> bool:
    """Whether a camera shows nothing, as between pulses. NaN is refused."""
    is_blank = False
    for view in views.tolist():
        image, weights = problem.image(view)
        low, high = image.aminmax()
        if not (low.isfinite() and high.isfinite()):
            raise ValueError(
                f"frames[{view // len(views)}] holds NaN or infinity. Clip the counts above zero "
                "before taking the logarithm, and mask dead pixels."
            )
        if weights is not None and not (weights.amin() >= 0 and 0 < weights.amax() < torch.inf):
            raise ValueError("mask must be true, or a weight of zero or more, where pixels count.")
        is_blank |= bool(low == high)
    return is_blank


class _Frames:
    """The frames as one ``(rows, frames × cameras, columns)`` array that loads when sliced."""

    dtype = np.dtype(np.float32)

    def __init__(self, A: Operator, frames: Any, name: str) -> None:
        self.A, self.frames, self.name = A, frames, name
        (rows, columns), self.cameras = A.geometry.det_shape, A.geometry.num_angles
        self.shape = (rows, len(frames) * self.cameras, columns)
        self._held = 0, self._read(0)

    def __getitem__(self, key: tuple[Any, ...]) -> Tensor:
        images = []
        for view in np.arange(self.shape[1])[key[-2]].tolist():
            frame, camera = divmod(view, self.cameras)
            if frame != self._held[0]:
                self._held = frame, self._read(frame)
            images.append(self._held[1][:, camera, None])
        return images[0] if len(images) == 1 else torch.cat(images, 1)

    def _read(self, frame: int) -> Tensor:
        name = self.name.format(frame)
        images = arrays.as_tensor(self.frames[frame], name)
        if images.shape == self.A.geometry.det_shape and (self.cameras == 1 or name == "mask"):
            return images[:, None].expand(-1, self.cameras, -1)
        return self.A.as_projections(images, name)
