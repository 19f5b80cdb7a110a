"""Sharpen a helical scan of a head that moved, on the curved detector of a diagnostic CT."""

import argparse
from pathlib import Path

import numpy as np
import torch

import tomomotion as tm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="run a quick, rough version")
parser.add_argument("--output", type=Path, default=Path("."), help="folder for the figures")
args = parser.parse_args()
voxels, per_turn = (24, 24) if args.small else (96, 96)
rows, row_height = (8, 10.0) if args.small else (32, 2.5)

# --8<-- [start:geometry]
pitch, turns, magnification = 1.0, 3, 1040 / 570
view = tm.cone_vec(
    shape=(rows, voxels),
    src_pos=(0, -570, 0),
    det_pos=(0, 470, 0),
    det_v=(row_height * magnification, 0, 0),
    det_u=(0, 0, 256 / voxels * magnification),
    det_radius=1040,
)
turn = np.arange(turns * per_turn) / per_turn - turns / 2
gantry = tm.Pose(
    translation=np.outer(pitch * rows * row_height * turn, (1, 0, 0)),
    rotation=np.outer(2 * np.pi * turn, (1, 0, 0)),
)
pg = gantry * view
# --8<-- [end:geometry]


def cube(n):
    return tm.Volume(n, (0, 0, 0), np.eye(3) * 256 / n)


# --8<-- [start:scan]
shifts, angles = np.random.default_rng(0).uniform(-1, 1, (2, 8, 3))
truth = tm.Pose.from_spline(4 * shifts, np.radians(3) * angles, views=len(pg))
y = tm.operator(cube(2 * voxels), pg)(tm.phantom.head(2 * voxels), pose=truth)
counts = torch.poisson(1e6 * torch.exp(-y), generator=torch.Generator().manual_seed(0))
y = -torch.log(counts / 1e6)
# --8<-- [end:scan]

# --8<-- [start:align]
volume = tm.Volume((voxels * 5 // 8, voxels, voxels), (0, 0, 0), np.eye(3) * 256 / voxels)
A = tm.operator(volume, pg)
fit = tm.align(A, y)
before, after = tm.fdk(A, y), tm.fdk(A, y, pose=fit.pose)
# --8<-- [end:align]

print(fit.summary())
args.output.mkdir(parents=True, exist_ok=True)
tm.plot.slices({"before": before, "after": after}, window=(0.01, 0.035)).savefig(
    args.output / "helical-slices.png"
)
tm.plot.motion(fit, truth).savefig(args.output / "helical-curves.png")
