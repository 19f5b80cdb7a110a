"""The projector models: which kernel serves each direction, and how it may be differentiated."""

from typing import NamedTuple

from ..backend import Kernel


class Model(NamedTuple):
    forward: Kernel
    back: Kernel
    gradients: tuple[str, ...]
    """The default comes first."""
    curved: bool = True
    """Whether it works on a cylindrical detector."""
    deformable: bool = True
    """Whether it takes a ``Deformation``."""


MODELS = {
    "astra": Model("joseph", "astra_voxel", ("exact", "continuous")),
    "joseph": Model("joseph", "joseph", ("exact", "continuous")),
    "voxel": Model("voxel", "voxel", ("exact", "continuous")),
    "siddon": Model("siddon", "siddon", ("continuous",), deformable=False),
    "distance": Model("distance", "distance", ("continuous",), curved=False, deformable=False),
    "footprint": Model("footprint", "footprint", ("continuous",), curved=False, deformable=False),
}


def choose_gradient(model: str, gradient: str | None) -> str:
    """``gradient``, or the model's default, once both are known to be valid."""
    if not isinstance(model, str) or model not in MODELS:
        raise ValueError(f"model must be one of {tuple(MODELS)}, not {model!r}.")
    allowed = MODELS[model].gradients
    if gradient is not None and gradient not in allowed:
        choices = " or ".join(map(repr, allowed))
        raise ValueError(f"gradient must be {choices} for model {model!r}, not {gradient!r}.")
    return gradient or allowed[0]
