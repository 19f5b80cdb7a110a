"""Reconstruct a scan on disk with several processes: torchrun --nproc-per-node=2 large_scan.py."""

import argparse
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

import tomomotion as tm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="run a quick, rough version")
parser.add_argument("--output", type=Path, default=Path("."), help="a folder that all ranks see")
args = parser.parse_args()
size, views = (24, 37) if args.small else (128, 241)

vg = tm.Volume(size, center=(0, 0, 0), basis=256 / size * torch.eye(3))
angles = torch.arange(views) * 2 * torch.pi / views
pixel = 400 / size
pg = tm.Pose(rotation=angles[:, None] * torch.tensor([1.0, 0, 0])) * tm.cone_vec(
    shape=size, src_pos=(0, -800, 0), det_pos=(0, 400, 0), det_v=(pixel, 0, 0), det_u=(0, 0, pixel)
)

# --8<-- [start:shard]
A = tm.operator(vg, pg)
if dist.is_torchelastic_launched():
    dist.init_process_group("gloo")
    A = tm.distributed.shard(A)
# --8<-- [end:shard]

is_first = not dist.is_initialized() or dist.get_rank() == 0
scan = A(tm.phantom.head(size).numpy())
if is_first:
    args.output.mkdir(parents=True, exist_ok=True)
    np.save(args.output / "scan.npy", scan)
if dist.is_initialized():
    dist.barrier()

# --8<-- [start:reconstruct]
y = np.load(args.output / "scan.npy", mmap_mode="r")
x = tm.fdk(A, y)  # each rank reads its own views, and every rank gets the volume
# --8<-- [end:reconstruct]

if is_first:
    tm.plot.slices(x).savefig(args.output / "large_scan.png")
if dist.is_initialized():
    dist.destroy_process_group()
