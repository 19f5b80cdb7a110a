"""Align a raw electron tilt series: a parallel beam, a missing wedge, and large jumps.

The series is HAADF.mrc from NIST's etspy package: 77 views of 256×256 pixels from −76° to 76°.
With --small, a simulation stands in for it.
"""

import argparse
from pathlib import Path

import astra
import numpy as np

import tomomotion as tm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("series", nargs="?", type=Path, help="the MRC file")
parser.add_argument("--small", action="store_true", help="run on a tiny simulated series")
parser.add_argument("--output", type=Path, default=Path("."), help="folder for the figures")
parser.add_argument("--iterations", type=int, default=60, help="of the reconstruction")
args = parser.parse_args()
if not args.small and (args.series is None or not args.series.is_file()):
    parser.error("give the path of the series, or --small")
args.output.mkdir(parents=True, exist_ok=True)
path = args.series

if args.small:
    path, tilts = args.output / "small.mrc", np.linspace(-76, 76, 20)
    pg = astra.create_proj_geom("parallel3d", 1, 1, 48, 48, np.radians(tilts))
    jumps = tm.Pose(translation=np.random.default_rng(0).normal(0, 2, (20, 3)))
    y = tm.operator(astra.create_vol_geom(54, 54, 54), pg)(tm.phantom.head(54), pose=jumps)
    tm.io.write_volume(path, y.permute(1, 2, 0), overwrite=True)
    np.savetxt(path.with_suffix(".rawtlt"), tilts)

# --8<-- [start:load]
scan = tm.io.read_scan(path, axis="horizontal", binning=2)
y = scan.projections[:]
voxels = len(y) * 9 // 8  # the views jump, so together they see more than one detector's worth
A = tm.operator(tm.Volume(voxels, (0, 0, 0), scan.volume.basis), scan.geometry)
# --8<-- [end:load]

# --8<-- [start:align]
fit = tm.align(A, y)
before = tm.wls(A, y, nonnegative=True, iterations=5)
after = tm.wls(A, y, pose=fit.pose, nonnegative=True, iterations=args.iterations)
# --8<-- [end:align]

rows = slice(len(y) * 24 // 128, len(y) * 116 // 128)
for name, model in {"raw": A(before), "aligned": A(after, pose=fit.pose)}.items():
    print(f"Residual, {name}: {np.linalg.norm((model - y)[rows]) / np.linalg.norm(y[rows]):.4f}")
densest = after.sum((1, 2)).argmax()
section = np.argwhere(after[densest] > after[densest].max() / 2)
short, long = np.sqrt(np.linalg.eigvalsh(np.cov(section.T)))
print(f"The section's axes have a ratio of {long / short:.3f}.")
print(fit.summary())

middle = (densest, *section.mean(0).astype(int))
figure = tm.plot.slices({"raw": before, "aligned": after}, at=middle)
figure.savefig(args.output / "needle-slices.png")
tm.plot.motion(fit).savefig(args.output / "needle-motion.png")
