"""An operator's geometries as tomosipo and ASTRA want to see them."""

import importlib.util
import sys
from collections.abc import Mapping
from typing import Any

from ..geometry import Geometry, Volume, hosts


def is_planar(geometry: Any) -> bool:
    """Whether ``geometry`` is one of ASTRA's 2D volume or projection geometries."""
    if not isinstance(geometry, Mapping):
        return False
    return "DetectorCount" in geometry or (
        "GridColCount" in geometry and "GridSliceCount" not in geometry
    )


def is_tomosipo_operator(value: Any) -> bool:
    module = sys.modules.get("tomosipo.Operator")
    return module is not None and isinstance(value, module.Operator)


def presented(given: Any, converted: Volume | Geometry) -> Any:
    """A geometry as a tomosipo object, which ts_algorithms needs, or else as it was given."""
    if not isinstance(given, Mapping | Volume | Geometry) or is_planar(given):
        return given
    if isinstance(converted, Geometry) and converted.is_curved:  # which tomosipo cannot describe
        return given
    return given if importlib.util.find_spec("tomosipo") is None else converted.to_tomosipo()


def as_data(A: Any, array: Any, *, forward: bool) -> Any:
    """``array`` in a ``ts.Data``, which needs a geometry of its shape that ASTRA can describe."""
    ts = hosts.tomosipo()
    if forward:
        fits = not A.geometry.is_curved and A.range.num_angles == array.shape[-2]
        geometry = A.range if fits else A.astra_compat_pg
    else:
        geometry = A.domain if hasattr(A.domain, "to_astra") else A.astra_compat_vg
    if tuple(array.shape) != tuple(ts.links.geometry_shape(geometry)):
        raise ValueError(
            f"A ts.Data cannot hold a result of shape {tuple(array.shape)}; pass its .data instead."
        )
    return ts.data(geometry, array)


def astra_compatible(given: tuple[Any, Any], volume: Volume, geometry: Geometry) -> tuple[Any, Any]:
    """An axis-aligned tomosipo volume, and the projection geometry that sees it the same way."""
    vg = volume.to_tomosipo() if isinstance(given[0], Mapping | Volume) else given[0]
    pg = geometry.to_tomosipo() if isinstance(given[1], Mapping | Geometry) else given[1]
    return hosts.tomosipo().Operator.to_astra_compatible_operator_geometry(vg, pg)
