"""Calibrate a tilting, shaking C-arm orbit against an earlier scan, and reconstruct with it."""

import argparse
from pathlib import Path

import numpy as np

import tomomotion as tm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="run a quick, rough version")
parser.add_argument("--output", type=Path, default=Path("."), help="folder for the figures")
args = parser.parse_args()
voxels, views = (32, 24) if args.small else (80, 120)
rng = np.random.default_rng(0)


def cube(n):
    return tm.Volume(n, center=(0, 0, 0), basis=np.eye(3) * 256 / n)


def measure(geometry):
    clean = tm.operator(cube(len(head)), geometry)(head)
    return -np.log(rng.poisson(1e5 * np.exp(-clean)) / 1e5).astype(np.float32)


# --8<-- [start:simulate]
head, pitch = tm.phantom.head(voxels * 3 // 2).numpy(), 256 / voxels
angles = np.linspace(0, 2 * np.pi, views, endpoint=False)
arm = tm.cone_vec(
    shape=voxels * 3 // 2,
    src_pos=(0, -800, 0),
    det_pos=(0, 400, 0),
    det_v=(pitch, 0, 0),
    det_u=(0, 0, pitch),
)
turn = tm.Pose(rotation=np.outer(angles, (1, 0, 0)))
tilt = tm.Pose(rotation=np.outer(np.radians(10) * np.sin(2 * angles), (0, 0, 1)))
jitter = tm.Pose(rng.normal(0, 1, (views, 3)), rng.normal(0, 0.005, (views, 3)))
circle, truth = turn * arm, jitter * turn * tilt * arm

A = tm.operator(cube(voxels), circle)
prior, projections = tm.fdk(A, measure(circle)), measure(truth)
# --8<-- [end:simulate]

# --8<-- [start:calibrate]
fit = tm.calibrate(A, prior, projections, progress=True)
B = tm.operator(cube(voxels), fit.geometry)
images = {
    "nominal FDK": tm.fdk(A, projections),
    "calibrated FDK": tm.fdk(B, projections),
    "calibrated WLS": tm.wls(B, projections, photons=1e5, iterations=2 if args.small else 10),
}
# --8<-- [end:calibrate]

points = np.vstack([rng.uniform(-60, 60, (3, 200)), np.ones(200)])
true_pixels = truth.to_matrices().numpy() @ points
print(fit)
for name, geometry in {"nominal": circle, "calibrated": fit.geometry}.items():
    pixels = geometry.to_matrices().numpy() @ points
    offsets = pixels[:, :2] / pixels[:, 2:] - true_pixels[:, :2] / true_pixels[:, 2:]
    print(
        f"{name} orbit: mean reprojection error {np.linalg.norm(offsets, axis=1).mean():.3f} pixels"
    )
args.output.mkdir(parents=True, exist_ok=True)
tm.plot.slices(images).savefig(args.output / "calibrate.png")
tm.plot.motion(fit).savefig(args.output / "calibrate_orbit.png")
