"""tomomotion's speed and memory beside its peers', on this machine: python benchmarks/speed

Prints Markdown. Each library runs in a process of its own, under a memory cap and a time limit.
"""

import argparse
import platform
import sys
from pathlib import Path

import psutil
import registration
import tables
import targets
import torch
import upright
from measure import Bench

import tomomotion as tm

SECTIONS = {"targets": targets, "upright": upright, "tables": tables, "registration": registration}


def count(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, not {text}")
    return int(text)


def reported_clock():
    """In GHz, or 0 where the system does not say."""
    frequency = psutil.cpu_freq() if hasattr(psutil, "cpu_freq") else None
    return (frequency.max or frequency.current) / 1e3 if frequency else 0


def arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--only", choices=SECTIONS, help="run one section")
    add("--device", default="cuda" if torch.cuda.is_available() else "cpu", help="for torch")
    add("--memory", type=float, default=16, help="the cap on a process, in GB")
    add("--time-limit", type=float, default=180, help="of a measurement, in seconds")
    add("--output", type=Path, default=Path("speed"), help="OUTPUT.json, OUTPUT.png")
    add("--resume", action="store_true", help="measure only what OUTPUT.json lacks")
    add("--poses", type=count, default=8, help="single views around the orbit")
    peers = {"nargs": "*", "choices": tables.ALL_PEERS, "default": tables.ALL_PEERS}
    add("--peers", **peers, help="those to run")

    add = parser.add_argument_group("targets").add_argument
    add("--target-size", type=count, default=256, help="the targets are meant for the default")
    add("--clock", type=float, default=reported_clock(), help="nominal, in GHz, to count cycles")
    add("--baseline", type=Path, help="a folder that holds an older tomomotion, built, to compare")
    add("--turns", type=count, default=3, help="of each comparison near upright")

    add = parser.add_argument_group("tables").add_argument
    add("--sizes", type=count, nargs="+", default=[128, 256, 384, 512], help="voxels a side")
    add("--back-views", type=count, default=256, help="at 128³; fewer at larger sizes")
    add("--autograd-views", type=count, help="the same for diffct and grid_sample, if fewer")

    add = parser.add_argument_group("registration").add_argument
    add("--ct", type=Path, help="a head CT in Hounsfield units (NIfTI), instead of the phantom")
    add("--registration-size", type=count, default=64, help="voxels a side; the paper has 256")
    add("--registration-poses", type=count, default=16, help="the paper has 500")
    add("--nanodrr-poses", type=count, help="give nanodrr only the first so many")

    args = parser.parse_args()
    if args.ct and not args.ct.is_file():
        parser.error(f"--ct: there is no file {args.ct}")
    if args.baseline and not (args.baseline / "tomomotion" / "__init__.py").is_file():
        parser.error(f"--baseline: there is no package tomomotion in {args.baseline}")
    if not args.output.parent.is_dir():
        parser.error(f"--output: there is no folder {args.output.parent}")
    return args


def main():
    args = arguments()
    sys.path.append(str(Path(__file__).parents[1]))  # the workers share the studies' head CT
    setting = (
        f"tomomotion {tm.__version__}, torch {torch.__version__}, {platform.machine()} with "
        f"{tm.backend.instruction_set()}, {torch.get_num_threads()} threads, on {args.device}"
    )
    path = args.output.with_suffix(".json")
    bench = Bench(args.device, args.memory, args.time_limit, path, setting)
    if args.resume:
        bench.resume()
    print(setting)
    for name in [args.only] if args.only else SECTIONS:
        try:
            SECTIONS[name].report(bench, args)
        finally:
            bench.close()


if __name__ == "__main__":
    main()
