"""What a deformation costs: time over that of the rigid call, and memory against the views.

python benchmarks/deformation_cost.py time
python benchmarks/deformation_cost.py memory
"""

import argparse
import functools
import statistics
import time

import astra
import numpy as np
import torch
from speed import memory

import tomomotion as tm

MODELS = ("astra", "joseph", "voxel")
TURNS = 5


def scene(n, views):
    """A cone-beam scan of n³ voxels, a jittering pose, and two fields of 8³ controls on top."""
    torch.manual_seed(0)
    vg, angles = tm.Volume(n, (0, 0, 0), np.eye(3)), np.arange(views) * 2 * np.pi / views
    pg = astra.create_proj_geom("cone", 1.5, 1.5, n, n, angles, 4 * n, 2 * n)
    pose = tm.Pose(torch.randn(views, 3), 0.02 * torch.randn(views, 3))
    fields = torch.randn(2, 8, 8, 8, 3) * n / 200 * torch.tensor([2, 1, 1])
    return vg, pg, tm.Deformation(fields, 2 * torch.rand(views, 2) - 1, vg, pose)


def seconds(function, *args, **options):
    start = time.process_time()
    function(*args, **options)
    return time.process_time() - start


def time_ratio(A, motion):
    """The median over some turns of the deformed call's time over the rigid call's."""
    data = torch.rand(A.domain_shape)
    return statistics.median(
        seconds(A, data, pose=motion) / seconds(A, data, pose=motion.pose) for _ in range(TURNS)
    )


def report_time(sizes):
    print("| Voxels | Model | `A` | `A.T` |\n|---|---|---|---|")
    for n in sizes:
        vg, pg, motion = scene(n, max(32, 2**24 // n**3))
        for model in MODELS:
            A = tm.operator(vg, pg, model=model)
            forward, back = time_ratio(A, motion), time_ratio(A.T, motion)
            print(f'| {n}³ | `"{model}"` | {forward:.1f} | {back:.1f} |', flush=True)


def extra_megabytes(run):
    """The peak beyond what was there before, and beyond the tensors that ``run()`` returns."""
    memory.restart("cpu")
    before = memory.present("cpu")
    outputs = run()
    return (memory.peak("cpu") - before - sum(each.nbytes for each in outputs)) / 1e6


def value(A, data, motion):
    return [A(data, pose=motion).detach()]


def value_and_gradients(A, data, motion, weights):
    leaves = [each.detach().requires_grad_() for each in (data, motion.fields, motion.signals)]
    result = A(leaves[0], pose=tm.Deformation(*leaves[1:], motion.grid, motion.pose))
    return [result, *torch.autograd.grad(result, leaves, weights)]


def calls(n, views):
    vg, pg, motion = scene(n, views)
    A = tm.operator(vg, pg)
    x, y = torch.rand(A.domain_shape), torch.rand(A.range_shape)
    return {
        "`A`": functools.partial(value, A, x, motion),
        "`A.T`": functools.partial(value, A.T, y, motion),
        "`A` and `backward`": functools.partial(value_and_gradients, A, x, motion, y),
        "`A.T` and `backward`": functools.partial(value_and_gradients, A.T, y, motion, x),
    }


def report_memory(n, counts):
    for run in calls(8, 2).values():  # torch's lazy imports would count otherwise
        run()
    names = list(calls(8, 2))
    print(f"| Views of {n}³ | {' | '.join(names)} |\n|---{'|---' * len(names)}|")
    for views in counts:
        cells = (f"{extra_megabytes(run):.0f} MB" for run in calls(n, views).values())
        print(f"| {views} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["time", "memory"])
    parser.add_argument("--sizes", type=int, nargs="+", default=[64, 128], help="memory: the first")
    parser.add_argument("--views", type=int, nargs="+", default=[64, 256, 1024], help="for memory")
    args = parser.parse_args()
    torch.set_num_threads(1)
    if args.study == "time":
        report_time(args.sizes)
    elif memory.can_restart("cpu"):
        report_memory(args.sizes[0], args.views)
    else:
        parser.error("memory needs Linux, where a process can forget its peak")


if __name__ == "__main__":
    main()
