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


def value(A, data, motion):
    return [A(data, pose=motion)]


def value_and_gradients(A, data, motion, weights, in_data=True):
    """In the rigid pose and in any fields and signals, and by default in the data."""
    bends = isinstance(motion, tm.Deformation)
    pose = motion.pose if bends else motion
    given = [pose.translation, pose.rotation, *([motion.fields, motion.signals] if bends else [])]
    leaves = [each.detach().requires_grad_() for each in given]
    data, pose = data.detach().requires_grad_(in_data), tm.Pose(*leaves[:2])
    result = A(data, pose=tm.Deformation(*leaves[2:], motion.grid, pose) if bends else pose)
    return [result, *torch.autograd.grad(result, [data, *leaves] if in_data else leaves, weights)]


def calls(A):
    """Functions of a motion, by name."""
    x, y = torch.rand(A.domain_shape), torch.rand(A.range_shape)
    forward = functools.partial(value_and_gradients, A, x, weights=y)
    back = functools.partial(value_and_gradients, A.T, y, weights=x)
    return {
        "`A`": functools.partial(value, A, x),
        "`A.T`": functools.partial(value, A.T, y),
        "`A`, all gradients": forward,
        "`A.T`, all gradients": back,
        "`A`, the motion's": functools.partial(forward, in_data=False),
        "`A.T`, the motion's": functools.partial(back, in_data=False),
    }


def print_header(*labels):
    """Also makes each call once, since torch's lazy imports would count otherwise."""
    vg, pg, motion = scene(8, 2)
    for name, call in calls(tm.operator(vg, pg)).items():
        call(motion)
        labels += (name,)
    print_row(*labels)
    print("|---" * len(labels) + "|")


def print_row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def seconds(call, motion):
    start = time.process_time()
    call(motion)
    return time.process_time() - start


def time_ratio(call, motion):
    """The median over some turns of the deformed call's time over the rigid call's."""
    turns = (seconds(call, motion) / seconds(call, motion.pose) for _ in range(TURNS))
    return statistics.median(turns)


def report_time(sizes):
    print_header("Voxels", "Model")
    for n in sizes:
        vg, pg, motion = scene(n, max(32, 2**24 // n**3))
        for model in MODELS:
            own = calls(tm.operator(vg, pg, model=model)).values()
            print_row(f"{n}³", f'`"{model}"`', *(f"{time_ratio(c, motion):.1f}" for c in own))


def extra_megabytes(call, motion):
    """The peak beyond what was there before, and beyond the tensors that the call returns."""
    memory.restart("cpu")
    before = memory.present("cpu")
    outputs = call(motion)
    return (memory.peak("cpu") - before - sum(each.nbytes for each in outputs)) / 1e6


def report_memory(n, counts):
    print_header(f"Views of {n}³")
    for views in counts:
        vg, pg, motion = scene(n, views)
        own = calls(tm.operator(vg, pg)).values()
        print_row(str(views), *(f"{extra_megabytes(c, motion):.0f} MB" for c in own))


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
