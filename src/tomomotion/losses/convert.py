"""From the caller's arrays to tensors, and from a measure's value back."""

from typing import Any

import torch
from torch import Tensor

from ..arrays import as_tensor


def as_pair(a: Any, b: Any) -> tuple[Tensor, Tensor]:
    """Both as tensors of the wider type, on the device of the first that already is a tensor."""
    first, second = as_tensor(a, "a"), as_tensor(b, "b")
    device = first.device if isinstance(a, Tensor) else second.device
    dtype = torch.promote_types(first.dtype, second.dtype)
    return first.to(device, dtype), second.to(device, dtype)


def as_result(value: Tensor, *inputs: Any) -> Any:
    """``value`` itself if any input is a tensor, and otherwise a NumPy scalar or array."""
    is_torch = any(isinstance(each, Tensor) for each in inputs)
    return value if is_torch else value.numpy(force=True)[()]
