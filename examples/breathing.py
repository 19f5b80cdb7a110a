"""Sharpen a simulated scan of a chest that breathes, with no gating signal."""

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
voxels, views, iterations = (12, 12, 2) if args.small else (48, 80, 20)


def cube(n):
    return tm.Volume(n, (0, 0, 0), np.eye(3) * 320 / n)


def chest(n):
    """A body, two lungs over a liver, a heart, a tumour and vertebrae; z points to the head."""
    places = torch.cartesian_prod(*[(torch.arange(n) + 0.5) * 320 / n - 160] * 3).view(n, n, n, 3)
    values = torch.zeros(n, n, n)
    for center, axes, value in [
        ((0, 0, 0), (999, 105, 145), 0.02),
        *(((10, 0, x), (125, 75, 55), 0.004) for x in (-65, 65)),
        ((-110, 0, -30), (80, 90, 105), 0.021),
        ((-5, 25, 15), (45, 42, 45), 0.021),
        ((15, 0, -75), (13, 13, 13), 0.021),
        *(((z, -75, 0), (12, 18, 18), 0.035) for z in range(-144, 160, 32)),
    ]:
        values[((places - torch.tensor(center)) / torch.tensor(axes)).norm(dim=3) < 1] = value
    return values


angles = np.linspace(0, 2 * np.pi, views, endpoint=False)
pg = astra.create_proj_geom("cone", *[480 / voxels] * 2, voxels * 7 // 8, voxels, angles, 1000, 500)

# --8<-- [start:scan]
z, y, x = np.meshgrid(*[np.linspace(-160, 160, 9)] * 3, indexing="ij")
field = np.zeros((1, 9, 9, 9, 3))
field[0, ..., 0] = -20 * np.exp(-(((z + 40) / 130) ** 2) - (y / 85) ** 4 - (x / 125) ** 4)
phase = np.cumsum(np.random.default_rng(0).uniform(0.2, 1.8, views)) * 11 / views
signal = np.sin(np.pi * phase) ** 4 * (0.8 + 0.2 * np.sin(2.3 * phase))
truth = tm.Deformation(field, (signal - signal.mean())[:, None], cube(voxels))

y = tm.operator(cube(2 * voxels), pg)(chest(2 * voxels), pose=truth)
counts = torch.poisson(1e6 * torch.exp(-y), generator=torch.Generator().manual_seed(0))
y = -torch.log(counts / 1e6)
# --8<-- [end:scan]

# --8<-- [start:align]
vg = tm.Volume((voxels * 3 // 4, voxels, voxels), (0, 0, 0), np.eye(3) * 320 / voxels)
A = tm.operator(vg, pg)
fit = tm.align(A, y, deformable=True, iterations=iterations)
print(fit.summary())
sharp = tm.fdk(A, y, pose=fit.pose)
# --8<-- [end:align]

args.output.mkdir(parents=True, exist_ok=True)
# --8<-- [start:look]
inhaled = tm.warp(sharp, vg, fit.pose[int(signal.argmax())])[0]
path = fit.pose.transform_point((15, 0, -75))
curves = tm.plot.motion(fit, truth)
film = tm.plot.animate(sharp, vg, fit.pose, views=range(views // 4))
film.save(args.output / "breathing.gif", writer="pillow")
# --8<-- [end:look]

error = (path - truth.transform_point((15, 0, -75))).norm(dim=1).mean()
print(f"The tumour travels {np.ptp(path[:, 0].numpy()):.1f} mm, and is off by {error:.1f} mm.")
curves.savefig(args.output / "breathing-motion.png")
volumes = {"as scanned": tm.fdk(A, y), "mean shape": sharp, "deepest breath": inhaled}
tm.plot.slices(volumes, window=(0, 0.03)).savefig(args.output / "breathing-slices.png")
