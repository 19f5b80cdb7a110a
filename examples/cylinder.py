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
pixels, views = (25, 36) if args.small else (175, 360)

# --8<-- [start:geometry]
pitch, angles = 0.7405 * 175 / pixels, -np.linspace(0, 2 * np.pi, views, endpoint=False)
pg = astra.create_proj_geom("cone", pitch, pitch, pixels, pixels, angles, 308.7, 149)
vg = astra.create_vol_geom(pixels, pixels, pixels, *(-43.75, 43.75) * 3)
A = tm.operator(vg, pg)
# --8<-- [end:geometry]

if args.small:
    off_axis = tm.Pose(translation=A.geometry.det_u)
    y = A(tm.phantom.spine(pixels), pose=off_axis).numpy()
else:
    import tifffile

    # --8<-- [start:load]
    counts = tifffile.imread(args.scan).transpose(2, 0, 1)  # the axis is horizontal in the images
    y = -np.log(counts.clip(1) / np.float32(49_000))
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
inner = (slice(pixels // 8, -pixels // 8),) * 3  # the collimator's shadow lights up the rim
peaks = {name: np.sort(x[inner], axis=None)[-50:].mean() for name, x in images.items()}
axis = fit.geometry.to_matrices()[:, :, 3]
print(fit)
print(f"The axis is {(axis[:, 0] / axis[:, 2]).mean() - (pixels - 1) / 2:+.2f} columns off centre.")
for name, peak in peaks.items():
    print(f"The 50 brightest voxels, {name}: {peak / peaks['nominal']:.2f} times the nominal")

args.output.mkdir(parents=True, exist_ok=True)
figure = tm.plot.slices(images, at=bead, window=(0, peaks["nominal"] / 2))
figure.savefig(args.output / "cylinder-slices.png")
tm.plot.motion(fit).savefig(args.output / "cylinder-motion.png")
