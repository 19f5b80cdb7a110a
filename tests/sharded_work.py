"""The same calls for one process or, run as a script, for one rank of two."""

import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from operator_scenes import motion, noise, scene

import tomomotion as tm


def operator_results(shard, views, model):
    A = shard(tm.operator(*scene(views=views), model=model))
    x, y = noise(A.domain_shape).requires_grad_(), noise(A.range_shape).requires_grad_()
    t, r = (each.requires_grad_() for each in motion(views))
    forward, back = A(x, pose=tm.Pose(t, r)), A.T(y, pose=tm.Pose(t, r))
    gradients = torch.autograd.grad(forward.square().sum() + back.square().sum(), (x, y, t, r))
    with torch.no_grad():
        jacobian = A.jacobian(x, pose=tm.Pose(t, r))
    slope = torch.func.jvp(lambda t: A.T(y.detach(), pose=tm.Pose(t)), (t.detach(),), (r.detach(),))
    return forward.detach(), back.detach(), gradients, jacobian, slope


def head_scan(views):
    vg = tm.Volume(16, (0, 0, 0), 16 * torch.eye(3))
    angles = torch.arange(views) * 2 * torch.pi / views
    pg = tm.Pose(rotation=angles[:, None] * torch.tensor([1.0, 0, 0])) * tm.cone_vec(
        shape=20, src_pos=(0, -800, 0), det_pos=(0, 400, 0), det_v=(22, 0, 0), det_u=(0, 0, 22)
    )
    pose = tm.Pose(8 * motion(views)[0], 0.1 * motion(views)[1])
    y = tm.operator(vg.resampled(32), pg)(tm.phantom.head(32).double(), pose=pose)
    return tm.operator(vg, pg), tm.phantom.head(16).double(), y + 0.01 * noise(y.shape), pose


def results(shard, file):
    A, x, y, pose = head_scan(21)
    A = shard(A)
    np.save(file, y.numpy())
    mapped, shift = np.load(file, mmap_mode="r"), torch.zeros(21, 3, requires_grad=True)
    sharpness = tm.fdk(A, y, pose=tm.Pose(shift)).square().sum()
    found = {
        "uneven": operator_results(shard, 7, "astra"),
        "continuous": operator_results(shard, 3, "footprint"),
        "idle rank": operator_results(shard, 1, "voxel"),
        "memory map": (A.T(mapped, pose=pose), tm.fdk(A, mapped, pose=pose)),
        "fdk": (tm.fdk(A, y, pose=pose), torch.autograd.grad(sharpness, shift)),
        "wls": tm.wls(A, y, pose=pose, iterations=3),
    }
    few = shard(tm.operator(A.volume, A.geometry[::9]))
    fits = {
        "register": tm.register(few, x, y[:, ::9], starts=4),
        "calibrate": tm.calibrate(few, x, y[:, ::9], starts=4),
        "autofocus": tm.autofocus(A, y, knots=4, callback=lambda step: step.iteration == 3),
        "align": tm.align(A, y, callback=lambda step: step.iteration == 3),
    }
    return found | {name: (fit.pose.matrix, fit.score, fit.converged) for name, fit in fits.items()}


def refusals(file):
    """What this rank says, for a tensor and a memory map, if only the last view is degenerate."""
    vg, pg = scene()
    vectors = pg.vectors.clone().requires_grad_()
    A = tm.distributed.shard(tm.operator(vg, tm.Geometry(vectors, pg.det_shape, True)))
    vectors.detach()[-1, 3] = 0
    np.save(file, np.ones(A.range_shape))
    messages = []
    for y in (noise(A.range_shape), np.load(file, mmap_mode="r")):
        try:
            A.T(y)
        except ValueError as error:
            messages.append(str(error))
    return messages


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    meeting = (folder / "meeting").as_uri()
    dist.init_process_group("gloo", meeting, timedelta(seconds=120), world_size=2, rank=rank)
    messages = refusals(folder / f"ones{rank}.npy")
    assert ["Another rank" in message for message in messages] == [rank == 0] * 2
    found = results(tm.distributed.shard, folder / f"scan{rank}.npy")
    # Spoiling the views that belong to the other rank shows that this one never reads them.
    A, _, y, _ = head_scan(21)
    y[:, slice(10, 21) if rank == 0 else slice(0, 10)] = torch.nan
    found["own views"] = tm.distributed.shard(A).T(y), tm.fdk(tm.distributed.shard(A), y)
    torch.save(found, folder / f"rank{rank}.pt")
    dist.destroy_process_group()
