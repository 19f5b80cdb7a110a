"""Two small autograd functions that keep derivatives of derivatives from being silently zero."""

from typing import Any

from torch import Tensor
from torch.autograd import Function


class _Stateless(Function):
    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        pass


class Constant(_Stateless):
    """The identity, with a derivative that raises.

    Autograd visits it only if a second derivative in the geometry is really asked for, which
    ``needs_input_grad`` cannot tell. Mixed derivatives in data and geometry pass it by.
    """

    @staticmethod
    def forward(vectors: Tensor) -> Tensor:
        return vectors.view_as(vectors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Tensor:
        raise NotImplementedError(
            "Second derivatives in the pose or geometry are not supported. "
            "For a Gauss-Newton approximation of the Hessian, use A.jacobian."
        )

    jvp = backward


def total(terms: list[Tensor]) -> Tensor:
    """The sum of one or two terms, for use inside a ``jvp`` rule.

    Torch turns forward mode off in there, so a plain ``+`` would drop the tangent of an enclosing
    ``torch.func.jvp``. It is on again for a ``Function``.
    """
    return terms[0] if len(terms) == 1 else _Add.apply(*terms)


class _Add(_Stateless):
    @staticmethod
    def forward(a: Tensor, b: Tensor) -> Tensor:
        return a + b

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        return grad, grad

    @staticmethod
    def jvp(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        return _Add.apply(a, b)
