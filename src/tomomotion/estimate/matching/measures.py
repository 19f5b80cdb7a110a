"""The built-in losses as least-squares problems, from the derivative images."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...losses.similarity import neighbours, slope
from . import detail
from .pyramid import Level, roughness

MEASURES = ("ncc", "gradient_ncc", "mse", "detail")


class Quadratic(NamedTuple):
    """A loss near a state, ``loss + gradient·step + ½ step·hessian·step``, for each of n states."""

    loss: Tensor
    gradient: Tensor
    hessian: Tensor


def linearise(level: Level, measure: str, state: Tensor, groups: Tensor, dof: int) -> Quadratic:
    """The Gauss-Newton model of each state's loss, averaged over the views of its group."""
    parts = [
        _detail_quadratic(detail.compare(level, stack, weights))
        if measure == "detail"
        else _quadratic(measure, [_gram(*c) for c in _channels(measure, stack, weights)])
        for stack, weights in _stacks(level, state, groups, dof)
    ]
    return Quadratic(
        *(torch.cat(each).unflatten(0, groups.shape).mean(1) for each in zip(*parts, strict=True))
    )


def appraise(
    level: Level, measure: str, state: Tensor, groups: Tensor, dof: int
) -> tuple[Quadratic, Tensor, Tensor]:
    """``linearise``, the covariance that noise gives its gradient, and each view's correlation."""
    parts = []
    for stack, weights in _stacks(level, state, groups, dof):
        channels = _channels(measure, stack, weights)
        grams = [_gram(*channel) for channel in channels]
        score = torch.stack([_correlation(gram) for gram in grams]).mean(0)
        if measure == "detail":
            fit = detail.compare(level, stack, weights)
            model = _detail_quadratic(fit)
            influence = detail.laplacian(
                level, fit.slopes * fit.weights * fit.scale, transpose=True
            )
        else:
            model, influence = (
                _quadratic(measure, grams),
                _influence(measure, stack, channels, grams),
            )
        parts.append((*model, _scatter(influence, stack, weights), score))
    *means, scatter, score = (
        torch.cat(each).unflatten(0, groups.shape) for each in zip(*parts, strict=True)
    )
    return Quadratic(*(each.mean(1) for each in means)), scatter.mean(1) / groups.shape[1], score


def _stacks(
    level: Level, state: Tensor, groups: Tensor, dof: int
) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Batches of ``(n, dof + 2, rows, columns)``: derivatives, simulation and measurement."""
    for states, views, rows in pairs(level, state, groups):
        stack = level.derivatives(states, views, rows, dof)
        stack[:, -1], weights = level.target(views)
        yield stack, None if weights is None else weights[:, None].double()


def pairs(level: Level, state: Tensor, groups: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Each state with each view of its group, in batches, and the first view of that group."""
    views = groups.flatten()
    owners = torch.arange(len(views), device=views.device) // groups.shape[1]
    for part in level.batches(len(views)):
        yield state[owners[part]], views[part], groups[owners[part], :1]


def _slope_dims(measure: str, stack: Tensor) -> list[int]:
    return [dim for dim in (-2, -1) if stack.shape[dim] > 2 and measure == "gradient_ncc"]


def _channels(
    measure: str, stack: Tensor, weights: Tensor | None
) -> list[tuple[Tensor, Tensor | None]]:
    """The images that the measure compares, and their weights."""
    channels: list[tuple[Tensor, Tensor | None]] = []
    for dim in _slope_dims(measure, stack):
        inside = 1.0 if weights is None else torch.minimum(*neighbours(weights, dim))
        channels.append((slope(stack, dim), edge_weights(stack[:, -1:], inside, dim)))
    return channels or [(stack, weights)]


def edge_weights(measured: Tensor, inside: Tensor | float, dim: int) -> Tensor:
    """``inside``, faded out at edges far steeper than the object's own, such as those of metal."""
    image, steepness = neighbours(measured, dim)[0], slope(measured, dim).abs() * (inside > 0)
    mass = (image - image.amin((2, 3), keepdim=True)) * inside + 1e-100
    typical = (mass * steepness).sum((2, 3), keepdim=True) / mass.sum((2, 3), keepdim=True)
    nearby = torch.nn.functional.max_pool2d(steepness, 3, 1, 1)
    return inside / (1 + (nearby / (2 * typical + 1e-100)) ** 4)


class _Gram(NamedTuple):
    raw: Tensor
    """``(n, k, k)`` weighted mean products of the images."""

    centred: Tensor
    means: Tensor
    total: Tensor


def _gram(images: Tensor, weights: Tensor | None) -> _Gram:
    images = images.flatten(2)
    if weights is None:
        weighted, total = images, images.new_full((1, 1, 1), images.shape[2])
    else:
        weighted, total = images * weights.flatten(2), weights.sum((2, 3))[..., None] + 1e-300
    raw, means = weighted @ images.mT / total, weighted.sum(2, keepdim=True) / total
    # The floor keeps a blank image, as of an object out of view, from dividing by zero.
    floor = torch.diag_embed(1e-14 * raw.diagonal(0, 1, 2) + 1e-150)
    return _Gram(raw, raw - means @ means.mT + floor, means, total)


def _correlation(gram: _Gram) -> Tensor:
    products = gram.centred
    return products[:, -2, -1] / (products[:, -2, -2].sqrt() * products[:, -1, -1].sqrt())


def _quadratic(measure: str, grams: list[_Gram]) -> Quadratic:
    if measure == "mse":
        g = grams[0].raw / grams[0].centred[:, -1:, -1:]
        loss = (g[:, -2, -2] + g[:, -1, -1]) / 2 - g[:, -2, -1]
        return Quadratic(loss.relu(), g[:, :-2, -2] - g[:, :-2, -1], g[:, :-2, :-2])
    terms = []
    for gram in grams:
        # 1 − NCC is half the squared distance between the images, each centred and of length one.
        g, ncc = gram.centred / gram.centred[:, -2:-1, -2:-1], _correlation(gram)
        gain = g[:, :-2, -2]
        gradient = ncc[:, None] * gain - g[:, :-2, -1] / g[:, -1:, -1].sqrt()
        hessian = g[:, :-2, :-2] - gain[:, :, None] * gain[:, None]
        terms.append((1 - ncc, gradient, hessian * ncc.clamp(min=0.3)[:, None, None]))
    return Quadratic(*(torch.stack(each).mean(0) for each in zip(*terms, strict=True)))


def _detail_quadratic(fit: detail.Detail) -> Quadratic:
    weighted = (fit.slopes * fit.weights).flatten(2)
    gradient = (weighted @ fit.residual.flatten(2).mT)[..., 0]
    return Quadratic(fit.loss, gradient, weighted @ fit.slopes.flatten(2).mT)


def _influence(
    measure: str,
    stack: Tensor,
    channels: list[tuple[Tensor, Tensor | None]],
    grams: list[_Gram],
) -> Tensor:
    """``(n, dof, rows, columns)``: how the gradient depends on each measured pixel, up to sign."""
    influence = torch.zeros_like(stack[:, :-2])
    dims = _slope_dims(measure, stack)
    for index, ((images, inside), gram) in enumerate(zip(channels, grams, strict=True)):
        g = gram.centred
        if measure == "mse":
            part = images[:, :-2] / (g[:, -1:, -1:] * gram.total)[..., None]
        else:
            part = images[:, :-1] - gram.means[:, :-1, None]
            gain = g[:, :-2, -2:-1] / g[:, -2:-1, -2:-1]
            scale = g[:, -2:-1, -2:-1].sqrt() * g[:, -1:, -1:].sqrt() * gram.total * len(grams)
            part = part[:, :-1].addcmul_(gain[..., None], part[:, -1:], value=-1) / scale[..., None]
        part = part if inside is None else part * inside
        if dims:
            after, before = neighbours(influence, dims[index])
            after += part
            before -= part
        else:
            influence = part
    return influence


def _scatter(influence: Tensor, stack: Tensor, weights: Tensor | None) -> Tensor:
    """``Σ σ² influence²``, with each pixel's own σ, since photon noise is far from uniform."""
    # The finest detail of the residual is noise; errors of the model are smoother.
    g = _gram(stack[:, -2:], weights).centred
    residual = stack[:, -1] - stack[:, -2] * (g[:, :1, 1:] / g[:, :1, :1])
    rough, share = roughness(residual, None if weights is None else weights[:, 0])
    influence = influence.mul_(rough[:, None]).flatten(2)
    return influence @ influence.mT / share
