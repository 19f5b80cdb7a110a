"""Follow two loose beads in a measured scan, so that they and the lattice are sharp in one volume.

The scan is by Thomas Pellegrin (github.com/thmspllgr/CBCT-Reconstruction, MIT licence), binned 2×2
into one TIFF stack of 360 views of 175×175 pixels. With --small, a simulated slice stands in.
"""

import argparse
from pathlib import Path

import astra
import numpy as np
from scipy import ndimage

import tomomotion as tm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scan", nargs="?", type=Path, help="the TIFF stack")
parser.add_argument("--small", action="store_true", help="run on a tiny simulated scan")
parser.add_argument("--output", type=Path, default=Path("."), help="folder for the figures")
args = parser.parse_args()
if not args.small and (args.scan is None or not args.scan.is_file()):
    parser.error("give the path of the scan, or --small")
args.output.mkdir(parents=True, exist_ok=True)

if args.small:
    pg = astra.create_proj_geom("parallel3d", 1, 1, 1, 32, np.arange(24) * np.pi / 12)
    A = tm.operator(astra.create_vol_geom(32, 32, 1), pg)
    beads = np.zeros(A.domain_shape, "f4")
    beads[0, 8:10, 15:17] = beads[0, 22:24, 14:16] = 0.5
    y = A(tm.phantom.head(32)[16:17].numpy()) + A(beads, pose=tm.Pose(A.geometry.det_u))
else:
    lengths = {"pixel_size": 0.7405, "source_to_axis": 308.7, "source_to_detector": 457.7}
    scan = tm.io.read_scan(args.scan, angles="0:-359", axis="horizontal", **lengths)
    A, y = scan.operator(), scan.projections[:]

# --8<-- [start:label]
nominal = tm.fdk(A, y)
inner = np.zeros(nominal.shape, bool)  # the collimator's shadow lights up the rim
inner[tuple(slice(n // 8, n - n // 8) for n in nominal.shape)] = True
brightness = ndimage.gaussian_filter(nominal, 2) * inner
labels, voxels = np.zeros(nominal.shape, np.uint8), np.indices(nominal.shape, sparse=True)
for label in (1, 2):  # a ball about each of the two brightest spots
    spot = np.unravel_index(brightness.argmax(), brightness.shape)
    distance = np.sqrt(sum((index - at) ** 2 for index, at in zip(voxels, spot, strict=True)))
    labels[distance <= 6], brightness[distance <= 12] = label, 0
# --8<-- [end:label]

# --8<-- [start:align]
fit = tm.align(A, y, parts=labels)
sharp = tm.fdk(A, y, pose=fit.pose)
print(fit.summary())
# --8<-- [end:align]

images = {"nominal": nominal, "bulk": tm.fdk(A, y, pose=fit.parts[0].pose), "parts": sharp}
peaks = {name: np.sort(x[inner])[-50:].mean() for name, x in images.items()}
for name, peak in peaks.items():
    print(f"The 50 brightest voxels, {name}: {peak / peaks['nominal']:.2f} times the nominal")

bead = np.unravel_index((sharp * inner).argmax(), sharp.shape)
near = tuple(slice(max(index - 30, 0), index + 31) for index in bead)
at = [index - box.start for index, box in zip(bead, near, strict=True)]
roots = {name: x[near].clip(0) ** 0.5 for name, x in images.items()}  # to show both on one scale
figure = tm.plot.slices(roots, at=at, window=(0, peaks["parts"] ** 0.5))
figure.savefig(args.output / "beads-slices.png")
tm.plot.motion(fit).savefig(args.output / "beads-motion.png")
fit.save(args.output / "beads.npz")
