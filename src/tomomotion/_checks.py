"""The checks of integers, numbers, devices and numbers of steps that all modules share."""

import math
import numbers

import torch
from torch import Tensor


def integer(value: object, name: str, least: int = 1) -> int:
    """``value`` as an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def number(value: object, name: str, *, positive: bool = False, most: float | None = None) -> float:
    """``value`` as a number that is not negative: finite, or else no greater than ``most``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    found = float(value)
    is_bounded = found < math.inf if most is None else found <= most
    if not (is_bounded and (found > 0 if positive else found >= 0)):
        low = "above 0" if positive else "at least 0"
        high = "finite" if most is None else f"at most {most:g}"
        raise ValueError(f"{name} must be {low} and {high}, not {value}.")
    return found


def same_device(**values: object) -> torch.device | None:
    """The one device of those values that are tensors or devices, if there are any."""
    places = {name: v.device if isinstance(v, Tensor) else v for name, v in values.items()}
    devices = {name: place for name, place in places.items() if isinstance(place, torch.device)}
    if len(set(devices.values())) > 1:
        found = ", ".join(f"{name} is on {device}" for name, device in devices.items())
        raise ValueError(f"Mixed devices: {found}. Move them to one with `.to(device)`.")
    return [*devices.values(), None][0]


def steps(views: int = 0, /, **counts: int) -> int:
    """The common length of things that each have one step, or one for each view.

    Without ``views``, the longest of them sets that number.
    """
    length = views or max([1, *counts.values()])
    if any(count != 1 and count != length for count in counts.values()):
        found = ", ".join(f"{name} has {count} steps" for name, count in counts.items())
        scan = f", but the scan has {views} views" if views else ""
        raise ValueError(f"{found}{scan}. Give one step, or one for each view.")
    return length
