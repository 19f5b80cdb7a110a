"""The projection operator: tomosipo's interface over differentiable kernels."""

from .create import operator
from .kernels import Kernels
from .projector import Operator
from .transpose import Transpose

__all__ = ["Kernels", "Operator", "Transpose", "operator"]
