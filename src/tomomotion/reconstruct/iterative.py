"""Penalised weighted least squares by preconditioned conjugate gradients."""

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .. import arrays
from ..operators import Operator, check_operator
from .analytic import fdk
from .gaps import fill_in
from .orbit import NoOrbitError, at_rest


@torch.no_grad()
def wls(
    A: Operator,
    y: Any,
    weights: Any = None,
    pose: Any = None,
    iterations: int = 20,
    *,
    photons: Any = None,
    penalty: float = 0.0,
    huber: float | None = None,
    nonnegative: bool = False,
    initial: Any = None,
    tolerance: float = 1e-5,
    progress: bool | None = None,
    callback: Callable[[int, Any, float], Any] | None = None,
) -> Any:
    """Reconstruct by minimising ``½ Σ w (A x − y)² + β Σ ψ(xⱼ − xₖ)`` over neighbours j and k.

    This works for any orbit and model. The volume must hold all that the rays pass through. The
    result has no gradient.

    Args:
        A: The operator.
        y: ``(rows, views, columns)`` line integrals.
        weights: The inverse variances ``w``, of any shape that broadcasts to that of ``y``. A pixel
            of weight zero is ignored, even if it is NaN. By default all are equal.
        photons: Instead of ``weights``, the count in air, which sets ``w = photons · exp(−y)``.
        pose: The object's pose: one for all views, or one for each.
        iterations: The most to run. Each projects and backprojects once, and with ``nonnegative``
            projects once more.
        penalty: The strength of smoothing, whatever the units and the dose: ``β`` is this times the
            mean of ``Aᵀ w`` times the voxel size. Useful values lie between 0.01 and 10.
        huber: The difference between neighbours above which ``ψ(t) = t²/2`` turns linear, so that
            edges survive. By default it never does.
        nonnegative: Whether to keep every voxel at or above zero.
        initial: The volume to start from. By default FDK, or zero where that fits better.
        tolerance: Stop once a step changes the volume by less than this share of its norm.
        progress: Whether to draw a bar. By default only on a terminal or in a notebook.
        callback: Called as ``callback(iteration, volume, cost)``; returning True stops.

    Returns:
        ``(z, y, x)`` attenuation per unit of length, as the input's kind of array.
    """
    check_operator(A)
    _check_options(iterations, penalty, huber, tolerance, callback)
    data = A.as_projections(y, "y")
    w = _weights(weights, photons, data, A.range_shape)
    data = data.where(w > 0, 0.0)
    if not data.isfinite().all():
        raise ValueError("y holds NaN or infinity; fill those pixels in, or give them zero weight.")
    volume, geometry = at_rest(A, pose)
    B = A.replace(volume=volume, geometry=geometry)

    if initial is None:
        x = _start(B, data, w > 0)
    else:
        x = A.as_volume(initial, "initial").to(data, copy=True)
    if not x.isfinite().all():
        raise ValueError("initial holds NaN or infinity.")
    if nonnegative:
        x.clamp_(min=0)
    residual = B(x) - data
    if initial is None and _inner(w * residual, residual) > _inner(w * data, data):
        x, residual = x.zero_(), -data

    # With w scaled to a mean of 1 and lengths in voxels, float32 neither overflows nor underflows.
    voxel = float(volume.basis[0].det().abs()) ** (1 / 3)
    dose = float(w.mean(dtype=torch.float64))
    w = w / dose
    curvature = B.adjoint(w.expand_as(data)) / voxel
    roughness = _Roughness(penalty * float(curvature.mean()), (huber or math.inf) * voxel)
    solver = _Solver(B, voxel, w, roughness, nonnegative, x.mul_(voxel), residual, curvature)

    with tqdm(
        desc="wls", total=iterations, disable=None if progress is None else not progress
    ) as bar:
        for iteration in range(iterations):
            change = solver.step()
            bar.update()
            if callback is not None:
                image = A.like_volume(solver.x / voxel, y)
                if arrays.is_true(callback(iteration, image, dose * solver.cost())):
                    break
            if change <= tolerance * float(solver.x.norm()):
                break
    return A.like_volume(solver.x / voxel, y)


class _Roughness(NamedTuple):
    """``strength · Σ ψ(differences between neighbours)``, with Huber's ``ψ``."""

    strength: float
    knee: float

    def differences(self, x: Tensor) -> list[Tensor]:
        return [x.diff(dim=dim) for dim in range(3)] if self.strength else []

    def value(self, x: Tensor) -> float:
        steps = ((t, t.clamp(-self.knee, self.knee)) for t in self.differences(x))
        return self.strength * sum(_inner(slope, t - slope / 2) for t, slope in steps)

    def add_gradient(self, x: Tensor, out: Tensor) -> None:
        for dim, t in enumerate(self.differences(x)):
            slope = t.clamp_(-self.knee, self.knee).mul_(self.strength)
            out.narrow(dim, 1, t.shape[dim]).add_(slope)
            out.narrow(dim, 0, t.shape[dim]).sub_(slope)

    def along(self, x: Tensor, direction: Tensor) -> tuple[float, float]:
        """The slope along ``direction``, and the curvature of a parabola that lies above."""
        slope = curvature = 0.0
        for t, d in zip(self.differences(x), self.differences(direction), strict=True):
            scaled = d if self.knee == math.inf else d * (self.knee / t.abs()).clamp_(max=1)
            slope, curvature = slope + _inner(scaled, t), curvature + _inner(scaled, d)
        return self.strength * slope, self.strength * curvature


class _Solver:
    """Polak-Ribière conjugate gradients, whose steps bend along the bound if there is one."""

    def __init__(
        self,
        A: Operator,
        voxel: float,
        w: Tensor,
        roughness: _Roughness,
        nonnegative: bool,
        x: Tensor,
        residual: Tensor,
        curvature: Tensor,
    ) -> None:
        self.A, self.voxel, self.w = A, voxel, w
        self.roughness, self.nonnegative = roughness, nonnegative
        self.x, self.residual = x, residual
        # The floor keeps voxels that few rays reach from soaking up the noise of those rays.
        floor = 0.3 * float(curvature.mean()) + 6 * roughness.strength
        self.preconditioner = 1 / (curvature + (floor or 1.0))
        self.previous: tuple[Tensor, Tensor, float] | None = None

    def cost(self) -> float:
        return _inner(self.w * self.residual, self.residual) / 2 + self.roughness.value(self.x)

    def step(self) -> float:
        """Lower the cost, and return the norm of the change."""
        gradient = self.A.adjoint(self.w * self.residual).div_(self.voxel)
        self.roughness.add_gradient(self.x, gradient)
        if self.nonnegative:
            gradient.masked_fill_((self.x <= 0) & (gradient > 0), 0)
        direction = -self.preconditioner * gradient
        size = -_inner(direction, gradient)
        if size == 0:
            return 0.0
        if self.previous is not None:
            last_gradient, last_direction, last_size = self.previous
            keep = max(0.0, (size + _inner(direction, last_gradient)) / last_size)
            conjugate = direction + keep * last_direction
            if self.nonnegative:
                conjugate.masked_fill_((self.x <= 0) & ((conjugate < 0) | (gradient == 0)), 0)
            if _inner(conjugate, gradient) < -0.1 * size:
                direction = conjugate
        self.previous = gradient, direction, size

        image, length = self._search(direction)
        if self.nonnegative and (self.x + length * direction).min() < 0:
            reach = length
            while _inner(bent := (reach * direction).maximum(-self.x), gradient) > 0:
                reach /= 4
            direction = bent
            image, length = self._search(direction)
            length = min(length, 1.0)
        self.x.add_(direction, alpha=length)
        self.residual.add_(image, alpha=length)
        return abs(length) * float(direction.norm())

    def _search(self, direction: Tensor) -> tuple[Tensor, float]:
        """The projections of ``direction``, and the best step along it."""
        image = self.A(direction).div_(self.voxel)
        weighted = self.w * image
        slope, curvature = _inner(weighted, self.residual), _inner(weighted, image)
        length = 0.0
        for _ in range(1 if self.roughness.knee == math.inf else 3):
            more_slope, more_curvature = self.roughness.along(
                self.x + length * direction, direction
            )
            if curvature + more_curvature > 0:
                length -= (slope + length * curvature + more_slope) / (curvature + more_curvature)
        return image, length


def _inner(a: Tensor, b: Tensor) -> float:
    return float((a * b).sum())


def _start(A: Operator, y: Tensor, is_known: Tensor) -> Tensor:
    if not is_known.all():
        is_known = is_known.expand_as(y)
        views = is_known.any(2).any(0).nonzero()[:, 0].tolist()
        A, y = A.replace(volume=A.volume[views], geometry=A.geometry[views]), y[:, views]
        fill_in(y, is_known[:, views])
    try:
        return fdk(A, y)
    except NoOrbitError:
        return y.new_zeros(A.volume.shape)


def _weights(weights: Any, photons: Any, y: Tensor, shape: tuple[int, ...]) -> Tensor:
    if weights is not None and photons is not None:
        raise ValueError("Give weights or photons, not both.")
    name, value = ("weights", weights) if photons is None else ("photons", photons)
    w = arrays.as_tensor(1.0 if value is None else value, name).to(y)
    pairs = zip(w.shape[::-1], shape[::-1], strict=False)
    if w.ndim > len(shape) or any(n not in (1, wanted) for n, wanted in pairs):
        raise ValueError(f"{name} has shape {tuple(w.shape)}, which does not broadcast to {shape}.")
    if not (w.isfinite().all() and w.min() >= 0 and w.max() > 0):
        raise ValueError(f"{name} must be finite, never negative, and somewhere above zero.")
    if photons is None:
        return w
    counts = (w * torch.exp(-y)).where(w > 0, 0.0)
    if not (counts.isfinite().all() and counts.max() > 0):
        raise ValueError("With photons, y must hold line integrals, −log(counts / photons).")
    return counts


def _check_options(
    iterations: Any, penalty: Any, huber: Any, tolerance: Any, callback: Any
) -> None:
    if isinstance(iterations, bool) or not isinstance(iterations, Integral):
        raise TypeError(f"iterations must be an integer, not {iterations!r}.")
    for name, value in (("iterations", iterations), ("penalty", penalty), ("tolerance", tolerance)):
        if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
            raise ValueError(f"{name} must be a finite number of at least 0, not {value!r}.")
    if huber is not None and not (isinstance(huber, Real) and float(huber) > 0):
        raise ValueError(f"huber must be a positive difference in attenuation, not {huber!r}.")
    if huber is not None and penalty == 0:
        raise ValueError("huber only shapes the penalty; give a penalty above 0 as well.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}.")
