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
pixels, views = (24, 20) if args.small else (128, 77)

# --8<-- [start:geometry]
pg = astra.create_proj_geom(
    "parallel3d", 1, 1, pixels, pixels, np.radians(np.linspace(-76, 76, views))
)
voxels = pixels * 9 // 8  # the views jump, so together they see more than one detector's worth
A = tm.operator(astra.create_vol_geom(voxels, voxels, voxels), pg)
# --8<-- [end:geometry]

if args.small:
    jumps = tm.Pose(translation=np.random.default_rng(0).normal(size=(views, 3)))
    y = A(tm.phantom.head(voxels), pose=jumps).numpy()
else:
    import mrcfile

    # --8<-- [start:load]
    with mrcfile.open(args.series, permissive=True) as file:
        y = file.data.transpose(2, 0, 1) + np.float32(31_886)  # the background is -31,886
    y = y.reshape(128, 2, 77, 128, 2).mean((1, 4))
    # --8<-- [end:load]

# --8<-- [start:align]
fit = tm.align(A, y)
before = tm.wls(A, y, nonnegative=True, iterations=5)
after = tm.wls(A, y, pose=fit.pose, nonnegative=True, iterations=args.iterations)
# --8<-- [end:align]

rows = slice(pixels * 24 // 128, pixels * 116 // 128)
for name, model in {"raw": A(before), "aligned": A(after, pose=fit.pose)}.items():
    print(f"Residual, {name}: {np.linalg.norm((model - y)[rows]) / np.linalg.norm(y[rows]):.4f}")
densest = after.sum((1, 2)).argmax()
section = np.argwhere(after[densest] > after[densest].max() / 2)
short, long = np.sqrt(np.linalg.eigvalsh(np.cov(section.T)))
print(f"The section's axes have a ratio of {long / short:.3f}.")
print(fit)

args.output.mkdir(parents=True, exist_ok=True)
middle = (densest, *section.mean(0).astype(int))
figure = tm.plot.slices({"raw": before, "aligned": after}, at=middle)
figure.savefig(args.output / "needle-slices.png")
tm.plot.motion(fit).savefig(args.output / "needle-motion.png")
