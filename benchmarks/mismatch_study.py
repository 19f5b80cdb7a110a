"""`tomomotion.register` at its default settings, when the CT and the radiograph differ.

    python benchmarks/mismatch_study.py head.nii.gz pelvis/ct.nii.gz

Each view is taken from a random direction, in a pose with σ = 10 mm and 10° for each axis, and is
registered on its own from zero. Errors are means over the bone in the CT, across the rays.
"""

import argparse
import time

import numpy as np
import radiographs

import tomomotion as tm


def trial(subject, mismatch, views, rng, loss):
    geometry = radiographs.cameras(rng.uniform(0, 2 * np.pi, views))
    shift, rotation = rng.normal(0, 10, (2, views, 3))
    truth = tm.Pose(shift, np.radians(rotation))
    ct, grid, y = radiographs.simulate(subject, mismatch, geometry, truth, rng)
    start = time.process_time()
    fit = tm.register(tm.operator(grid, geometry), ct, y, loss=loss)
    seconds = np.full(views, (time.process_time() - start) / views)
    error = radiographs.lateral_errors(fit.pose, truth, radiographs.bone_points(ct, grid), geometry)
    return error, fit.converged, seconds, fit.status


def report(name, error, converged, seconds, status):
    is_right = error <= 2
    doubts = [
        f"{s} at {e:.1f} mm"
        for s, e in zip(status, error, strict=True)
        if (e <= 2) != (s == "converged")
    ]
    print(
        f"{name:22} {is_right.sum():3} of {len(error):3} within 2 mm,",
        f"median {np.median(error):.2f}; {(is_right & converged).sum():3} of them converged;",
        f"{(~is_right & converged).sum()} wrong yet converged; {seconds.mean():.1f} s a view",
        *doubts * (name != "all"),
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("head", help="a head CT in Hounsfield units, as a NIfTI file")
    parser.add_argument("pelvis", help="a CT of the pelvis at 3 mm")
    parser.add_argument("--views", type=int, default=9, help="for each subject and mismatch")
    parser.add_argument("--seed", type=int, default=2024)
    parser.add_argument("--loss", default="auto")
    args = parser.parse_args()

    rng, results = np.random.default_rng(args.seed), []
    for name in ("head", "pelvis"):
        subject = getattr(radiographs, name)(getattr(args, name))
        for mismatch in radiographs.MISMATCHES:
            results.append(trial(subject, mismatch, args.views, rng, args.loss))
            report(f"{name}, {mismatch}", *results[-1])
    report("all", *map(np.concatenate, zip(*results, strict=True)))


if __name__ == "__main__":
    main()
