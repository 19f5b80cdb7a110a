"""tomomotion's speed and memory beside its peers', on this machine: python benchmarks/speed

Prints Markdown. Every figure comes from a process of its own, and every ratio from this one run.
"""

import argparse
import functools
import json
import platform
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from measure import Work, measure
from scene import MODELS

import tomomotion as tm

FOOTPRINTS = ("siddon", "distance", "footprint")
PEERS = {
    "forward": ("nanodrr", "DiffDRR", "diffct", "RTK"),
    "back": ("grid_sample", "diffct", "RTK"),
}


def targets(run, args):
    """Rows of (work, result, the two measurements behind it, target)."""

    def ours(contender, direction, kind, **options):
        views = 16 if direction == "back" else 1
        work = Work(contender, direction, kind, views=views, poses=args.poses if views == 1 else 1)
        return work._replace(**options)

    def ratio(label, slow, fast, target):
        a, b = (run(work).seconds / work.views for work in (slow, fast))
        return label, f"{a / b:.3g}×", f"{1e3 * a:,.1f} ms, {1e3 * b:,.1f} ms", target

    nanodrr = Work("nanodrr", "forward", "gradient", poses=min(args.poses, 3))
    step, forward = ours("astra", "forward", "gradient"), ours("astra", "forward", "value")
    back = ours("astra", "back", "value")
    yield ratio("Value and pose gradient, against nanodrr", nanodrr, step, "≥ 100×")
    yield ratio("Forward, against RTK's Joseph", forward._replace(contender="RTK"), forward, "≥ 5×")
    yield ratio("Back, against RTK's voxel-driven", back._replace(contender="RTK"), back, "≥ 12×")
    transpose = ours("joseph", "back", "value")
    theirs = transpose._replace(contender="RTK Joseph")
    yield ratio("Transpose of Joseph, against RTK's", theirs, transpose, "≥ 4×")
    for model in FOOTPRINTS:
        for way in ("forward", "back"):
            work = ours(model, way, "gradient", views=1, poses=args.poses)
            yield ratio(f"`{model}` {way} with gradient, against nanodrr", nanodrr, work, "≥ 15×")
    for model in ("astra", *FOOTPRINTS):
        for way in ("forward", "back"):
            label, limit = (
                f"`{model}` {way}: gradient pass over value pass",
                1.5 if model == "astra" else 2.5,
            )
            yield ratio(
                label, ours(model, way, "gradient pass"), ours(model, way, "value"), f"≤ {limit}×"
            )
    if args.device == "cpu":
        for label, work in (("one view forward", step), ("16 views back", back)):
            one, two = work._replace(threads=1), work._replace(threads=2)
            yield ratio(f"Two threads against one, {label}", one, two, "≥ 1.8×")
    large = step._replace(n=512, poses=min(args.poses, 4))
    yield ratio("512³ against 256³", large, step._replace(poses=large.poses), "≤ 10×")
    yield "The whole process at 512³", f"{run(large).process_gb:.2f} GB", "", "≤ 1.3 GB"
    for model in MODELS:
        extra = [
            run(Work(model, way, "memory", n=512, poses=1)).extra_mb for way in ("forward", "back")
        ]
        found = " and ".join(f"{max(mb, 0):.0f} MB" for mb in extra)
        yield f"`{model}` at 512³, beyond inputs and outputs", found, "forward, back", "≤ 64 MB"
    yield "A step at 32³", f"{1e3 * run(step._replace(n=32)).seconds:.2f} ms", "", "< 1.5 ms"


def cost_table(run, args, direction):
    """For each contender, the result at each size. One that fails is not tried at larger sizes."""
    table = {}
    for contender in (*MODELS, *PEERS[direction]):
        kind, row = "value" if contender == "RTK" else "step", []
        for n in args.sizes:
            views = 1 if direction == "forward" else max(args.back_views * 128**3 // n**3, 2)
            poses = 1 if direction == "back" or contender not in MODELS else min(args.poses, 4)
            work = Work(contender, direction, kind, n, views, poses)
            row.append((work, row[-1][1] if row and row[-1][1].failure else run(work)))
        table[contender + " (no gradient)" * (kind == "value")] = row
    return table


def print_costs(table, direction):
    first = next(iter(table.values()))
    sizes = [f"{work.n}³, {work.views} view{'s' * (work.views > 1)}" for work, _ in first]
    rows = []
    for name, row in table.items():
        cells = [
            r.failure or f"{1e3 * r.seconds / work.views:,.0f} ms, {r.process_gb:.1f} GB"
            for work, r in row
        ]
        gaps = [r.mismatch for _, r in row if r.mismatch > 0]
        rows.append([name, *cells, f"{max(gaps):.1%}" if gaps else ""])
    print_table([f"{direction.capitalize()}: time a view, peak memory", *sizes, "Mismatch"], rows)


def print_table(header, rows):
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)


def plot(tables):
    figure, axes = plt.subplots(1, len(tables), figsize=(9, 3.6), sharey=True, layout="constrained")
    for ax, (direction, table) in zip(axes, tables.items(), strict=True):
        for name, row in table.items():
            sizes = [work.n for work, _ in row]
            times = [r.seconds / work.views for work, r in row]
            ax.loglog(sizes, times, "o-" if name in MODELS else "s--", label=name, markersize=4)
        ax.set_xticks(sizes, [f"{n}³" for n in sizes])
        ax.set_xticks([], minor=True)
        ax.set_title(f"{direction.capitalize()}, loss, gradient and step")
        ax.legend(fontsize=7, ncols=2)
    axes[0].set_ylabel("seconds a view")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["targets", "tables"])
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--sizes", type=int, nargs="+", default=[128, 256, 384, 512])
    parser.add_argument("--poses", type=int, default=8, help="single views around the orbit")
    parser.add_argument(
        "--back-views", type=int, default=256, help="at 128³; fewer at larger sizes"
    )
    parser.add_argument("--memory", type=float, default=16, help="the cap on a process, in GB")
    parser.add_argument("--time-limit", type=float, default=180, help="of a process, in seconds")
    parser.add_argument(
        "--output", type=Path, default=Path("speed"), help="OUTPUT.json, OUTPUT.png"
    )
    args = parser.parse_args()
    record = []

    @functools.cache
    def run(work):
        result = measure(work._replace(device=args.device), args.memory, args.time_limit)
        record.append(work._asdict() | result._asdict())
        args.output.with_suffix(".json").write_text(json.dumps(record, indent=1))
        return result

    print(
        f"tomomotion {tm.__version__}, torch {torch.__version__}, {platform.machine()} with "
        f"{tm.backend.instruction_set()}, {torch.get_num_threads()} threads, on {args.device}"
    )
    if args.only != "tables":
        print_table(["Work", "Result", "From (a view)", "Target"], targets(run, args))
    if args.only != "targets":
        tables = {}
        for direction in PEERS:
            tables[direction] = cost_table(run, args, direction)
            print_costs(tables[direction], direction)
        plot(tables).savefig(args.output.with_suffix(".png"), dpi=100)


if __name__ == "__main__":
    main()
