"""Swap one line of a tomosipo script, then estimate the motion that spoils its scan."""

import argparse
from pathlib import Path

import tomosipo as ts
import torch
from ts_algorithms import fdk

import tomomotion as tm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="run a quick, rough version")
parser.add_argument("--output", type=Path, default=Path("."), help="folder for the figures")
args = parser.parse_args()
size, views = (24, 36) if args.small else (64, 120)
torch.manual_seed(0)

# --8<-- [start:operator]
vg = ts.volume(shape=size, size=256)
pg = ts.cone(angles=views, shape=size * 5 // 4, size=450, src_orig_dist=800, src_det_dist=1200)
A = tm.operator(vg, pg)  # was: ts.operator(vg, pg)
# --8<-- [end:operator]

nod = tm.Pose.from_spline(4 * torch.randn(7, 3), 0.04 * torch.randn(7, 3), views=views)
clean = tm.operator(ts.volume(shape=2 * size, size=256), pg)(tm.phantom.head(2 * size), pose=nod)
y = -torch.log(torch.poisson(1e5 * torch.exp(-clean)) / 1e5)

# --8<-- [start:align]
before = fdk(A, y)
fit = tm.align(A, y)
after = fdk(tm.operator(fit.pose * vg, pg), y)
# --8<-- [end:align]

args.output.mkdir(parents=True, exist_ok=True)
# --8<-- [start:back]
corrected = fit.geometry.to_tomosipo()  # for ts.operator(vg, corrected)
ts.svg(ts.scale(1 / 256) * fit.pose.to_tomosipo() * vg.to_vec()).save(args.output / "motion.svg")
# --8<-- [end:back]

print(fit, corrected, sep="\n")
tm.plot.slices({"as scanned": before, "corrected": after}).savefig(
    args.output / "from_tomosipo.png"
)
