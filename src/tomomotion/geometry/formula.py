"""Values that follow the tensors they were made from.

An optimiser changes its parameters in place, and each backward pass frees its graph. A pose or a
geometry that stored a result would go stale after one step, so it stores how to get the result.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from torch import Tensor

T = TypeVar("T")

# A loop such as `pose = step * pose` must not grow a chain that overflows the stack.
_MAX_SIZE = 64

_FUNCTIONS: dict[str, Callable[..., Any]] = {}


class Formula(Generic[T]):
    """``function(*inputs)``, evaluated at each call. Inputs may themselves be formulas."""

    def __init__(self, function: Callable[..., T], *inputs: Any) -> None:
        self.function = function
        self.inputs = inputs
        self.size: int = 1 + sum(x.size for x in inputs if isinstance(x, Formula))

    def __call__(self) -> T:
        return self.function(*self.arguments())

    def arguments(self) -> list[Any]:
        """The present values of the inputs."""
        return [x() if isinstance(x, Formula) else x for x in self.inputs]

    @property
    def requires_grad(self) -> bool:
        return any(_requires_grad(x) for x in self.inputs)


def derive(function: Callable[..., T], *inputs: Any) -> Formula[T]:
    """A formula if an optimiser may change the inputs, and otherwise their present result."""
    formula = Formula(function, *inputs)
    if formula.requires_grad and formula.size <= _MAX_SIZE:
        return formula
    return Formula(unchanged, formula())


def unchanged(value: T) -> T:
    return value


def name_for_pickles(**functions: Callable[..., Any]) -> None:
    """Let pickles call functions by these names, which unlike their modules must never change."""
    _FUNCTIONS.update(functions)


def pack(value: Any) -> Any:
    """A formula as dictionaries and names, which a pickle holds without our private modules."""
    if isinstance(value, Formula):
        function, inputs = value.function, value.inputs
    elif type(value) in _FUNCTIONS.values():  # a named tuple is the formula that builds it
        function, inputs = type(value), value
    else:
        return value
    name = next((name for name, known in _FUNCTIONS.items() if known is function), function)
    return {"function": name, "inputs": [pack(each) for each in inputs]}


def unpack(value: Any) -> Any:
    """The inverse of ``pack``."""
    if not (isinstance(value, dict) and value.keys() == {"function", "inputs"}):
        return value
    function = value["function"]
    function = _FUNCTIONS[function] if isinstance(function, str) else function
    return Formula(function, *map(unpack, value["inputs"]))


class Packed:
    """A base for classes with formulas among their attributes, which it packs into pickles."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: pack(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: unpack(value) for name, value in state.items()})


name_for_pickles(unchanged=unchanged)


def _requires_grad(value: Any) -> bool:
    if isinstance(value, tuple):
        return any(_requires_grad(part) for part in value)
    return isinstance(value, (Tensor, Formula)) and value.requires_grad
