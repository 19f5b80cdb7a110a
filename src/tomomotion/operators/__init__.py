"""The projection operator: tomosipo's interface over differentiable kernels."""

from .astra_gpu import astra_projectors
from .bridge import BridgedKernels
from .create import operator
from .kernels import Kernels
from .projector import Operator, Transpose, check_operator

# For pickles, as in the package above.
BridgedKernels.__module__ = Transpose.__module__ = astra_projectors.__module__ = __name__

__all__ = ["Kernels", "Operator", "Transpose", "check_operator", "operator"]
