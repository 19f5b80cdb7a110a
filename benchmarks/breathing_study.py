"""How well `align(deformable=True)` finds simulated breathing.

python benchmarks/breathing_study.py accuracy DATA    # the folder that holds pelvis/ct.nii.gz
"""

import argparse
import time

import numpy as np
import torch
from breathing_scans import WATER, Scan, abdomen, centres, chest, path_error

import tomomotion as tm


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
    parser.add_argument("study", choices=["accuracy"])
    parser.add_argument("data", nargs="?", help="without it, only the chest phantom is scanned")
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()
    torch.manual_seed(0)
    for seed in range(args.seeds):
        bodies = {"Chest": chest(seed)} | ({"Abdomen": abdomen(args.data)} if args.data else {})
        for name, body in bodies.items():
            breathing(name, Scan(body, seed))
            still(name, Scan(body, seed))


if __name__ == "__main__":
    main()
