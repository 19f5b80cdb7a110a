"""The projection operator: tomosipo's interface over differentiable kernels."""

from .create import operator
from .kernels import Kernels
from .projector import Operator, check_operator
from .transpose import Transpose

__all__ = ["Kernels", "Operator", "Transpose", "check_operator", "operator"]
