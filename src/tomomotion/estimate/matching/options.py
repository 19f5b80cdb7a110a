"""From the arguments that ``register`` and ``calibrate`` share to a search."""

import math
import numbers
from typing import Any

from ... import losses
from ...operators import Operator
from ..checks import check_count
from .measures import MEASURES
from .pyramid import build_pyramid
from .scene import Scene
from .search import Search


def named_loss(loss: Any) -> Any:
    """The name of a built-in loss, also if it was given as a function; or the caller's function."""
    for name in MEASURES:
        if loss is getattr(losses, name, name) or (isinstance(loss, str) and loss == name):
            return name
    if isinstance(loss, str):
        raise ValueError(f"loss must be one of {MEASURES}, not {loss!r}.")
    if not callable(loss):
        raise TypeError(f"loss must be a name or a function, not {type(loss).__name__}.")
    return loss


def check_size(value: Any, name: str) -> float:
    """A finite number of zero or more."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and zero or more, not {value}.")
    return float(value)


def prepare_search(
    A: Operator,
    volume: Any,
    projections: Any,
    *,
    mask: Any,
    measure: str,
    starts: int,
    angle: float,
    distance: float | None,
) -> Search:
    starts, angle = check_count(starts, "starts"), check_size(angle, "search_angle")
    distance = None if distance is None else check_size(distance, "search_distance")
    scene = Scene(A, volume, projections, mask)
    scene.check_images()
    distance = 0.6 * scene.radius if distance is None else distance
    return Search(build_pyramid(scene), measure, starts, min(angle, math.pi), distance)
