"""Recognising tomosipo's objects without importing it, and reading ASTRA's dictionaries."""

import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import torch

_PLANAR = ("parallel", "parallel_vec", "fanflat", "fanflat_vec")
_SPATIAL = ("parallel3d", "parallel3d_vec", "cone", "cone_vec", "cyl_cone_vec")


def tomosipo() -> ModuleType:
    try:
        import tomosipo
    except ImportError as error:
        raise ImportError(
            "This needs tomosipo 0.7 or later: "
            "pip install git+https://github.com/cicwi/tomosipo.git"
        ) from error
    return tomosipo


def make_drawable(kind: type) -> None:
    """Let ``ts.svg`` draw a class that has ``to_tomosipo``.

    ``ts.svg`` first asks each geometry for its length, so ``__len__`` is the one place to call this
    that is in time whichever package was imported first.
    """
    if torch.compiler.is_compiling():
        return
    draw: Any = getattr(sys.modules.get("tomosipo.svg"), "to_line_items", None)
    if draw is not None and kind not in draw.registry:
        draw.register(kind, lambda geometry, step: draw(geometry.to_tomosipo(), step))


def _is_tomosipo(value: Any, *classes: str) -> bool:
    module = sys.modules.get("tomosipo.geometry")
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def is_transform(value: Any) -> bool:
    return _is_tomosipo(value, "Transform")


def is_volume(value: Any) -> bool:
    if isinstance(value, Mapping):
        return "GridColCount" in value
    return _is_tomosipo(value, "VolumeGeometry", "VolumeVectorGeometry")


def is_projection(value: Any) -> bool:
    if isinstance(value, Mapping):
        return "type" in value and "GridColCount" not in value  # ASTRA 2.3 types its volumes too
    return _is_tomosipo(value, "ProjectionGeometry")


def read_volume(vg: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """The shape, centre and voxel edges (as columns) of a tomosipo or ASTRA volume."""
    if not isinstance(vg, Mapping):
        vg = vg.to_vec()
        return vg.shape, vg.pos, np.stack([vg.w, vg.v, vg.u], axis=-1)
    shape = (vg.get("GridSliceCount", 1), _entry(vg, "GridRowCount"), vg["GridColCount"])
    window = vg.get("option") or vg.get("options") or {}
    low = np.array([window.get(f"WindowMin{a}", -n / 2) for a, n in zip("ZYX", shape, strict=True)])
    high = np.array([window.get(f"WindowMax{a}", n / 2) for a, n in zip("ZYX", shape, strict=True)])
    if min(shape) < 1 or not (np.isfinite([low, high]).all() and (high > low).all()):
        raise ValueError(
            "An ASTRA volume needs positive counts and a finite window with each minimum below "
            f"its maximum, but has shape {shape} and (z, y, x) from {low} to {high}."
        )
    low, high = low.astype(np.float64), high.astype(np.float64)
    edges = (high - low) / shape
    if "GridSliceCount" not in vg:
        edges[1] *= -1  # ASTRA's 2D images have their first row at the top, unlike its volumes
    return shape, (low + high) / 2, np.diag(edges)


def read_beams(pg: Any) -> tuple[np.ndarray, Any, bool, np.ndarray | None]:
    """The ``(views, 4, 3)`` vectors, shape, beam and radii of a tomosipo or ASTRA geometry."""
    pg = pg if isinstance(pg, Mapping) else pg.to_astra()
    kind = pg["type"]
    if kind not in _PLANAR + _SPATIAL:
        raise ValueError(
            f"Unsupported projection geometry type {kind!r}; use one of {_SPATIAL + _PLANAR}."
        )
    planar, cone = kind in _PLANAR, not kind.startswith("parallel")
    radius = None
    if not kind.endswith("_vec"):
        xyz = _circle(pg, planar, cone)
    else:
        table = np.asarray(_entry(pg, "Vectors"), dtype=np.float64)
        width = 6 if planar else 13 if kind == "cyl_cone_vec" else 12
        if table.ndim != 2 or table.shape[1] != width:
            raise ValueError(f"'Vectors' must have shape (views, {width}), not {table.shape}.")
        xyz = np.zeros((len(table), 4, 3))
        if planar:
            xyz[:, :3, :2] = table.reshape(-1, 3, 2)
        else:
            xyz[:] = table[:, :12].reshape(-1, 4, 3)
            radius = table[:, 12] if width == 13 else None
    if planar:
        # The row is as high as the shadow of the slice, which is one unit thick.
        xyz[:, 3, 2] = _magnification(xyz) if cone else 1.0
        shape = (1, _entry(pg, "DetectorCount"))
    else:
        shape = (_entry(pg, "DetectorRowCount"), _entry(pg, "DetectorColCount"))
    return xyz[:, [0, 1, 3, 2], ::-1], shape, cone, radius


def _circle(pg: Mapping[str, Any], planar: bool, cone: bool) -> np.ndarray:
    """``astra.geom_2vec`` without its Python loop over the views, which would dominate a step."""
    angles = np.asarray(_entry(pg, "ProjectionAngles"), dtype=np.float64).reshape(-1)
    with np.errstate(invalid="ignore"):
        sin, cos, zero = np.sin(angles), np.cos(angles), np.zeros_like(angles)
    outward, sideways = np.stack([sin, -cos, zero], 1), np.stack([cos, sin, zero], 1)
    xyz = np.zeros((len(angles), 4, 3))
    xyz[:, 0] = outward * (_entry(pg, "DistanceOriginSource") if cone else 1.0)
    xyz[:, 1] = -outward * (_entry(pg, "DistanceOriginDetector") if cone else 0.0)
    xyz[:, 2] = sideways * _entry(pg, "DetectorWidth" if planar else "DetectorSpacingX")
    xyz[:, 3, 2] = 1.0 if planar else _entry(pg, "DetectorSpacingY")
    return xyz


def _magnification(xyz: np.ndarray) -> np.ndarray:
    normal = np.cross(xyz[:, 2], [0.0, 0.0, 1.0])
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.abs(((xyz[:, 1] - xyz[:, 0]) * normal).sum(1) / (xyz[:, 0] * normal).sum(1))
    return np.where((ratio > 1e-3) & (ratio < 1e6), ratio, 1.0)


def _entry(geometry: Mapping[str, Any], key: str) -> Any:
    if key not in geometry:
        raise ValueError(f"The ASTRA geometry lacks {key!r}; build it with astra's creators.")
    return geometry[key]
