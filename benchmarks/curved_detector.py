"""The time of each projector on a cylindrical detector, over its time on a flat one.

Both detectors take turns in one process, on one thread, and the best time of each counts.
"""

import argparse
import time

import numpy as np
import torch

import tomomotion as tm


def scan(size, views):
    """A fan of ±26°, as in a diagnostic CT, whose detector just covers the volume's circle."""
    turns = tm.Pose(rotation=np.outer(np.arange(views) * 2 * np.pi / views + 0.3, (1, 0, 0)))
    pixel = 1000 / (1.5 * size)
    return turns * tm.cone_vec(
        shape=(size, 3 * size // 2),
        src_pos=(0, -600, 0),
        det_pos=(0, 500, 0),
        det_v=(pixel, 0, 0),
        det_u=(0, 0, pixel),
    )


def works(A):
    x, y = torch.rand(A.domain_shape) + 1, torch.rand(A.range_shape)
    shift = torch.zeros(3, requires_grad=True)
    return {
        "Forward": lambda: A(x),
        "with gradient": lambda: A(x, pose=tm.Pose(shift)).backward(y),
        "Back": lambda: A.T(y),
        "with its gradient": lambda: A.T(y, pose=tm.Pose(shift)).backward(x),
    }


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=192, help="voxels a side")
    parser.add_argument("--views", type=int, default=7)
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    torch.set_num_threads(1)
    volume = tm.Volume(args.size, (0, 0, 0), np.eye(3) * 350 / args.size)
    flat = scan(args.size, args.views)
    for model in ("astra", "joseph", "voxel", "siddon"):
        pair = [
            works(tm.operator(volume, g, model=model))
            for g in (flat, flat.replace(det_radius=1100))
        ]
        cells = []
        for name in pair[0]:
            times = np.min([[seconds(w[name]) for w in pair] for _ in range(args.rounds)], 0)
            cells.append(f"{name} {times[1] / times[0]:.2f}×")
        print(f"{model}: {', '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
