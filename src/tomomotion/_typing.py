"""Names for what the public functions accept. Each stands beside the function that converts it."""

from .arrays import Array, ToDevice
from .geometry.beams import ToGeometry
from .geometry.inputs import ToNumbers, ToShape
from .geometry.pose import ToPose
from .geometry.volume import ToVolume

__all__ = ["Array", "ToDevice", "ToGeometry", "ToNumbers", "ToPose", "ToShape", "ToVolume"]
