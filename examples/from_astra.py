"""Correct a scan of a nodding head from an ASTRA script, without a GPU."""

import argparse
from pathlib import Path

import astra
import numpy as np

import tomomotion as tm
from tomomotion.astra_plugin import Align

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="run a quick, rough version")
parser.add_argument("--output", type=Path, default=Path("."), help="folder for the figure")
args = parser.parse_args()
size, views = (24, 36) if args.small else (64, 120)


# --8<-- [start:operator]
def cube(n):
    return astra.create_vol_geom(n, n, n, -128, 128, -128, 128, -128, 128)


angles = np.linspace(0, 2 * np.pi, views, endpoint=False)
pixel, pixels = 360 / size, size * 5 // 4
vol_geom = cube(size)
proj_geom = astra.create_proj_geom("cone", pixel, pixel, pixels, pixels, angles, 800, 400)
A = tm.operator(vol_geom, proj_geom)
# --8<-- [end:operator]

rng = np.random.default_rng(0)
nod = tm.Pose.from_spline(rng.normal(0, 4, (7, 3)), rng.normal(0, 0.04, (7, 3)), views=views)
clean = tm.operator(cube(2 * size), proj_geom)(tm.phantom.head(2 * size).numpy(), pose=nod)
projections = -np.log(rng.poisson(1e5 * np.exp(-clean)) / 1e5)

# --8<-- [start:plugin]
astra.plugin.register(Align)
cfg = astra.astra_dict("TOMOMOTION_ALIGN")
cfg["ProjectionDataId"] = astra.data3d.create("-sino", proj_geom, projections)
cfg["ReconstructionDataId"] = astra.data3d.create("-vol", vol_geom)
cfg["option"] = {"Window": "shepp-logan"}
algorithm = astra.algorithm.create(cfg)
astra.algorithm.run(algorithm)

volume = astra.data3d.get(cfg["ReconstructionDataId"])
plugin = astra.algorithm.get_plugin_object(algorithm)
astra.data3d.change_geometry(cfg["ProjectionDataId"], plugin.geometry)  # for any other algorithm
# --8<-- [end:plugin]

print(plugin.fit)
astra.algorithm.delete(algorithm)
astra.data3d.delete([cfg["ProjectionDataId"], cfg["ReconstructionDataId"]])
args.output.mkdir(parents=True, exist_ok=True)
figure = tm.plot.slices({"as scanned": tm.fdk(A, projections), "corrected": volume})
figure.savefig(args.output / "from_astra.png")
