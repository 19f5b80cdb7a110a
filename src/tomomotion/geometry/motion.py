"""The algebra of rigid motions, as plain functions of tensors."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays import send
from . import formula, rotations


class Motion(NamedTuple):
    """``r ↦ turn (r − center) + center + translation``, shaped ``(..., steps, 3[, 3])``."""

    turn: Tensor
    translation: Tensor
    center: Tensor
    rotation: Tensor | None = None
    """The rotation vector of ``turn`` as it was given, which may be longer than π."""


def from_vectors(translation: Tensor, rotation: Tensor, center: Tensor) -> Motion:
    translation, rotation, center = _rows(translation, rotation, center)
    return Motion(rotations.to_matrix(rotation), translation, center, rotation)


def from_euler(translation: Tensor, angles: Tensor, center: Tensor, unit: float) -> Motion:
    translation, angles, center = _rows(translation, angles, center)
    return Motion(rotations.euler_to_matrix(angles * unit), translation, center)


def from_spline(translation: Tensor, rotation: Tensor, center: Tensor, basis: Tensor) -> Motion:
    translation, rotation = _rows(translation, rotation)
    basis = send(basis, translation.device)
    return from_vectors(basis @ translation, basis @ rotation, send(center, basis.device))


def from_matrix(matrix: Tensor, center: Tensor) -> Motion:
    offset, center = _rows(matrix[..., :3, 3], send(center, matrix.device))
    turn = matrix[..., :3, :3].double().expand(*center.shape, 3)
    # Newton steps towards the nearest rotation remove the rounding of float32 or printed matrices.
    for _ in range(2):
        turn = 1.5 * turn - 0.5 * turn @ turn.mT @ turn
    return Motion(turn, offset + _apply(turn, center) - center, center)


def to_matrix(motion: Motion) -> Tensor:
    offset = motion.center + motion.translation - _apply(motion.turn, motion.center)
    last_row = torch.eye(4, dtype=offset.dtype, device=offset.device)[3]
    last_row = last_row.expand(*offset.shape[:-1], 1, 4)
    return torch.cat([torch.cat([motion.turn, offset[..., None]], -1), last_row], -2)


def invert(motion: Motion) -> Motion:
    turn = motion.turn.mT
    rotation = None if motion.rotation is None else -motion.rotation
    return Motion(turn, -_apply(turn, motion.translation), motion.center.clone(), rotation)


def compose(second: Motion, first: Motion) -> Motion:
    """``first``, then ``second``, about the centre of ``first``."""
    if first.turn.device.type == "cpu":
        first = to_device(first, second.turn.device)
    second = to_device(second, first.turn.device)
    lever = first.center - second.center
    translation = _apply(second.turn, lever + first.translation) - lever + second.translation
    return Motion(
        second.turn @ first.turn, translation, first.center.expand_as(translation).clone()
    )


def recenter(motion: Motion, center: Tensor) -> Motion:
    """The same motion, described about another centre."""
    center = send(center, motion.center.device).double()
    lever = center - motion.center
    translation = motion.translation + _apply(motion.turn, lever) - lever
    return Motion(motion.turn, translation, center.expand_as(lever), motion.rotation)


def select(motion: Motion, steps: Tensor) -> Motion:
    rotation = None if motion.rotation is None else motion.rotation[..., steps, :]
    translation, center = motion.translation[..., steps, :], motion.center[..., steps, :]
    return Motion(motion.turn[..., steps, :, :], translation, center, rotation)


def to_device(motion: Motion, device: torch.device | str) -> Motion:
    if motion.turn.device == device:
        return motion
    turn, translation, center = (send(part, device) for part in motion[:3])
    rotation = None if motion.rotation is None else send(motion.rotation, device)
    return Motion(turn, translation, center, rotation)


def unbatched(motion: Motion) -> Motion:
    if motion.center.ndim > 2:
        raise ValueError(
            f"Expected one motion, but the pose is a batch of {tuple(motion.center.shape[:-2])}. "
            "Build a Pose from one entry of the batch."
        )
    return motion


def snapshot(motion: Motion) -> Motion:
    turn, translation, center = motion.turn, motion.translation, motion.center
    rotation = None if motion.rotation is None else motion.rotation.detach().clone()
    return Motion(
        turn.detach().clone(), translation.detach().clone(), center.detach().clone(), rotation
    )


def move(motion: Motion, vectors: Tensor, is_point: Tensor | float) -> Tensor:
    """Move ``(steps, n, 3)`` vectors. ``is_point`` is 1 for positions and 0 for directions."""
    center = is_point * motion.center[..., None, :]
    return (
        (vectors - center) @ motion.turn.mT + center + is_point * motion.translation[..., None, :]
    )


def _apply(turn: Tensor, vector: Tensor) -> Tensor:
    return (turn @ vector[..., None])[..., 0]


def _rows(*vectors: Tensor) -> tuple[Tensor, ...]:
    return torch.broadcast_tensors(
        *(v.double() if v.ndim > 1 else v.double()[None] for v in vectors)
    )


formula.name_for_pickles(motion=Motion, snapshot=snapshot, send_motion=to_device, steps=select)
formula.name_for_pickles(pose=from_vectors, euler=from_euler, spline=from_spline, rigid=from_matrix)
formula.name_for_pickles(invert=invert, compose=compose, recenter=recenter)
