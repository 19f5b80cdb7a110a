"""Align a measured cone-beam scan whose rotation axis is not where the geometry says.

The scan is by Thomas Pellegrin (github.com/thmspllgr/CBCT-Reconstruction, MIT licence), binned 2×2
into one TIFF stack of 360 views of 175×175 pixels. With --small, a simulation stands in for it.
"""

import argparse
from pathlib import Path

import astra
import numpy as np

import tomomotion as tm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scan", nargs="?", type=Path, help="the TIFF stack")
parser.add_argument("--small", action="store_true", help="run on a tiny simulated scan")
parser.add_argument("--output", type=Path, default=Path("."), help="folder for the figures")
args = parser.parse_args()
if not args.small and (args.scan is None or not args.scan.is_file()):
    parser.error("give the path of the scan, or --small")
args.output.mkdir(parents=True, exist_ok=True)
path, pixel_size = args.scan, 0.7405

if args.small:
    path, pixel_size, angles = args.output / "small.tif", 5.0, -np.radians(np.linspace(0, 359, 36))
    pg = astra.create_proj_geom("cone", pixel_size, pixel_size, 25, 25, angles, 308.7, 149)
    A = tm.operator(astra.create_vol_geom(25, 25, 25, *(-43.75, 43.75) * 3), pg)
    y = A(tm.phantom.spine(25), pose=tm.Pose(translation=A.geometry.det_u))
    tm.io.write_volume(path, 49_000 * (-y).exp().permute(1, 2, 0), overwrite=True)

# --8<-- [start:load]
scan = tm.io.read_scan(
    path,
    angles="0:-359",
    axis="horizontal",
    pixel_size=pixel_size,
    source_to_axis=308.7,
    source_to_detector=457.7,
)
A, y = scan.operator(), scan.projections[:]
# --8<-- [end:load]

# --8<-- [start:align]
fit = tm.align(A, y)
before, after = tm.fdk(A, y), tm.fdk(A, y, pose=fit.pose)
# --8<-- [end:align]

# --8<-- [start:bead]
bead = np.unravel_index(after.argmax(), after.shape)
region = np.zeros(after.shape, dtype=bool)
region[tuple(slice(max(i - 10, 0), i + 11) for i in bead)] = True
follow = tm.autofocus(A, y, region=region, free=("across", "along"), initial=fit)
# --8<-- [end:bead]

images = {"nominal": before, "aligned": after, "bead in focus": tm.fdk(A, y, pose=follow.pose)}
inner = (slice(len(y) // 8, -len(y) // 8),) * 3  # the collimator's shadow lights up the rim
peaks = {name: np.sort(x[inner], axis=None)[-50:].mean() for name, x in images.items()}
print(fit.summary())
for name, peak in peaks.items():
    print(f"The 50 brightest voxels, {name}: {peak / peaks['nominal']:.2f} times the nominal")

figure = tm.plot.slices(images, at=bead, window=(0, peaks["nominal"] / 2))
figure.savefig(args.output / "cylinder-slices.png")
tm.plot.motion(fit).savefig(args.output / "cylinder-motion.png")
