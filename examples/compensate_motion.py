"""Sharpen the scan of a head that moved, from the scan alone."""

import argparse
from pathlib import Path

import astra
import numpy as np
import torch

import tomomotion as tm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="run a quick, rough version")
parser.add_argument("--output", type=Path, default=Path("."), help="folder for the figures")
args = parser.parse_args()
voxels, views = (24, 36) if args.small else (96, 180)

# --8<-- [start:scan]
angles = np.linspace(0, 2 * np.pi, views, endpoint=False)
pixels, pitch = voxels * 4 // 3, 326.4 / voxels
pg = astra.create_proj_geom("cone", pitch, pitch, pixels, pixels, angles, 800, 400)


def cube(n):
    return astra.create_vol_geom(n, n, n, -128, 128, -128, 128, -128, 128)


time = np.linspace(0, 2 * np.pi, views)[:, None]
truth = tm.Pose(
    translation=5 * np.sin(time * (1, 2, 3)), rotation=np.radians(3) * np.cos(time * (2, 1, 3))
)
y = tm.operator(cube(2 * voxels), pg)(tm.phantom.head(2 * voxels), pose=truth)
counts = torch.poisson(1e5 * torch.exp(-y), generator=torch.Generator().manual_seed(0))
y = -torch.log(counts / 1e5)
# --8<-- [end:scan]

# --8<-- [start:align]
A = tm.operator(cube(voxels), pg)
fit = tm.align(A, y)
before, after = tm.fdk(A, y), tm.fdk(A, y, pose=fit.pose)
# --8<-- [end:align]

# --8<-- [start:region]
region = tm.Volume(shape=(1, 128, 128), center=(4, 70, 30), basis=np.eye(3) * 256 / voxels / 8)
eye = tm.fdk(tm.operator(region, pg), y, pose=fit.pose)
# --8<-- [end:region]

head = tm.phantom.head(voxels)
print(fit)
print(f"SSIM: {tm.losses.ssim(before, head):.3f} before, {tm.losses.ssim(after, head):.3f} after")
args.output.mkdir(parents=True, exist_ok=True)
np.save(args.output / "motion-region.npy", eye.numpy())
tm.plot.slices({"before": before, "after": after}).savefig(args.output / "motion-slices.png")
tm.plot.motion(fit, truth).savefig(args.output / "motion-curves.png")
