"""The projection operator: tomosipo's interface over differentiable kernels."""

from .bridge import BridgedKernels
from .create import operator
from .kernels import Kernels
from .projector import Operator, Transpose, check_operator

BridgedKernels.__module__ = Transpose.__module__ = __name__  # for pickles, as in the package above

__all__ = ["Kernels", "Operator", "Transpose", "check_operator", "operator"]
