"""`tomomotion.register` and `tomomotion.track` on measured radiographs, at their default settings.

    python benchmarks/wrist_study.py wrist/

Each bone is registered alone to the whole images of both cameras, from starts of σ = 4 mm and 8°
for each axis about the reference.
"""

import argparse
import time

import numpy as np
import wrist

import tomomotion as tm


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def disturbed(pose, rng):
    return tm.Pose(rng.normal(0, 4, 3), np.radians(rng.normal(0, 8, 3)), pose.translation) * pose


def cropped(geometry, y, pose, side=640):
    """The same pixels, in a square around the bone in each view."""
    middle = geometry.project_point(pose.translation[0]).round()
    middle = middle.clamp((side - len(y)) / 2, (len(y) - side) / 2)
    vectors = geometry.vectors.clone()
    vectors[:, 1] += (middle[:, None] @ vectors[:, 2:])[:, 0]
    corners = (middle + (len(y) - side) / 2).long().tolist()
    images = [y[r : r + side, view, c : c + side] for view, (r, c) in enumerate(corners)]
    return geometry.replace(vectors=vectors, det_shape=side), np.stack(images, 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("--starts", type=int, default=10, help="for each bone and frame")
    parser.add_argument("--seed", type=int, default=2024)
    args = parser.parse_args()
    rng, geometry = np.random.default_rng(args.seed), wrist.cameras(args.folder)
    frames = {frame: wrist.radiographs(args.folder, frame) for frame in wrist.FRAMES}

    for name in ("rad", "uln"):
        x, grid = wrist.bone(args.folder, name)
        A, trials, costs = tm.operator(grid, geometry), [], []
        for frame, y in frames.items():
            reference = wrist.REFERENCE[name, frame]
            small, crop = cropped(geometry, y, reference)
            for k in range(args.starts):
                options = {"shared": True, "initial": disturbed(reference, rng)}
                fit, seconds = timed(tm.register, A, x, y, **options)
                trials.append(
                    (wrist.distance(fit.pose, reference, x, grid), fit.converged.all(), seconds)
                )
                if k < 2:
                    B = tm.operator(grid, small)
                    costs.append((seconds, timed(tm.register, B, x, crop, **options)[1]))
        error, converged, seconds = map(np.array, zip(*trials, strict=True))
        print(
            f"{name}: {(converged & (error < 1)).sum()} of {len(error)} converged within 1 mm,",
            end=" ",
        )
        print(f"{(converged & (error > 2)).sum()} beyond 2 mm; median {np.median(error):.2f} mm")
        whole, crop = np.sum(costs, 0)
        print(f"    {np.median(seconds):.1f} s a search; whole images / crop: {whole / crop:.2f}")

        # There are only two frames, so the sequence goes back and forth between them.
        sequence, stamps = [frames[wrist.FRAMES[k % 4 // 2]] for k in range(12)], []
        start = wrist.REFERENCE[name, wrist.FRAMES[0]]
        fit = tm.track(
            A,
            x,
            sequence,
            initial=start,
            callback=lambda _, s=stamps: s.append(time.process_time()),
        )
        print(
            f"    tracked: {fit.converged.sum()} of {len(fit.converged)} images converged;", end=" "
        )
        print(f"a frame / a search: {np.diff(stamps).mean() / np.median(seconds):.2f}", flush=True)

    x, grid = wrist.bone(args.folder, "mc3")
    wrong = wrist.REFERENCE["mc3 on mc2", "0099"]
    for starts in (1, 512):
        A = tm.operator(grid, geometry)
        fit = tm.register(A, x, frames["0099"], shared=True, initial=wrong, starts=starts)
        moved = wrist.distance(fit.pose, wrong, x, grid)
        print(f"mc3 from the second metacarpal, starts={starts}: {moved:.1f} mm away,", *fit.status)


if __name__ == "__main__":
    main()
