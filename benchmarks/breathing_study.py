"""How well `align(deformable=True)` finds simulated breathing, and what a deformation costs.

python benchmarks/breathing_study.py cost
python benchmarks/breathing_study.py accuracy DATA    # the folder that holds pelvis/ct.nii.gz
"""

import argparse
import time

import astra
import numpy as np
import torch
from breathing_scans import WATER, Scan, abdomen, centres, chest, path_error

import tomomotion as tm


def seconds(function, *args, **options):
    times = []
    for _ in range(2):
        start = time.process_time()
        function(*args, **options)
        times.append(time.process_time() - start)
    return min(times)


def cost(sizes):
    """The time of a deformed call over that of a rigid one, for two fields of 8³ controls."""
    print("| Voxels | Model | `A` | `A.T` |\n|---|---|---|---|")
    for n in sizes:
        views, vg = max(32, 2**24 // n**3), tm.Volume(n, (0, 0, 0), np.eye(3))
        angles = np.arange(views) * 2 * np.pi / views
        pg = astra.create_proj_geom("cone", 1.5, 1.5, n, n, angles, 4 * n, 2 * n)
        pose = tm.Pose(torch.randn(views, 3), 0.02 * torch.randn(views, 3))
        fields = torch.randn(2, 8, 8, 8, 3) * n / 200 * torch.tensor([2, 1, 1])
        bent = tm.Deformation(fields, 2 * torch.rand(views, 2) - 1, vg, pose)
        for model in ("astra", "joseph", "voxel"):
            A = tm.operator(vg, pg, model=model)
            calls = (A, torch.rand(A.domain_shape)), (A.T, torch.rand(A.range_shape))
            ratios = [seconds(*call, pose=bent) / seconds(*call, pose=pose) for call in calls]
            print(f'| {n}³ | `"{model}"` | {ratios[0]:.1f} | {ratios[1]:.1f} |', flush=True)


def image_errors(scan, y, motions):
    """In HU, where tissue moves: each volume at the deepest breath, against a still scan."""
    A, view = scan.A, int(np.argmax([scan.breath(each) for each in scan.times]))
    points = centres(A.volume)
    still = tm.fdk(A, scan.projections(still_at=view), pad=0.5)
    moves = scan.displacement(points, view).norm(dim=-1) > 5
    moves &= (points[..., 0].abs() < 90) & (still > 0.1 * WATER)
    images = (tm.warp(tm.fdk(A, y, each, pad=0.5), A.volume, each[view])[0] for each in motions)
    return [float((x - still)[moves].square().mean().sqrt()) * 1000 / WATER for x in images]


def breathing(name, scan):
    y, paths = scan.projections(), scan.paths(500)
    start = time.process_time()
    fit = tm.align(scan.A, y, deformable=True)
    spent, rest = time.process_time() - start, tm.Pose(np.zeros((len(paths), 3)))
    before, after = (path_error(paths, each) for each in (rest, fit.pose))
    blurred, sharp = image_errors(scan, y, (rest, fit.pose))
    print(
        f"| {name} | {before:.2f} → {after:.2f} mm ({after / before - 1:+.0%}) "
        f"| {blurred:.0f} → {sharp:.0f} HU ({sharp / blurred - 1:+.0%}) "
        f"| {fit.converged.sum()} of {len(paths)} | {spent:.0f} s |\n{fit.summary()}",
        flush=True,
    )


def still(name, scan):
    fit = tm.align(scan.A, scan.projections(still_at=0), deformable=True)
    points = centres(scan.A.volume.resampled(8)).flatten(0, 2)
    moved = fit.pose.transform_point(points) - fit.pose.pose.transform_point(points)
    voxels = moved.norm(dim=-1).max() / scan.A.volume.basis[0, 0, 0]
    print(f"{name}, still: {voxels:.2f} voxels of deformation. {fit.notes[-1]}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["cost", "accuracy"])
    parser.add_argument("data", nargs="?", help="without it, only the chest phantom is scanned")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--sizes", type=int, nargs="+", default=[64, 128])
    args = parser.parse_args()
    torch.manual_seed(0)
    if args.study == "cost":
        return cost(args.sizes)
    for seed in range(args.seeds):
        bodies = {"Chest": chest(seed)} | ({"Abdomen": abdomen(args.data)} if args.data else {})
        for name, body in bodies.items():
            breathing(name, Scan(body, seed))
            still(name, Scan(body, seed))


if __name__ == "__main__":
    main()
