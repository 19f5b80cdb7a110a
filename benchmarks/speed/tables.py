"""The paper's two cost tables, and their plot: a projection, loss, backward and optimiser step."""

import itertools

import matplotlib.pyplot as plt
from report import milliseconds, print_table
from tasks import Result, Work

from tomomotion.operators.models import MODELS

PEERS = {
    "forward": ("nanodrr", "DiffDRR", "diffct", "RTK"),
    "back": ("grid_sample", "diffct", "RTK"),
}
ALL_PEERS = tuple(dict.fromkeys(PEERS["forward"] + PEERS["back"]))


def report(bench, args):
    tables = {}
    for direction, peers in PEERS.items():
        contenders = [*MODELS, *(peer for peer in peers if peer in args.peers)]
        tables[direction] = {name: _row(bench, args, name, direction) for name in contenders}
        _print(tables[direction], direction)
    _plot(tables).savefig(args.output.with_suffix(".png"), dpi=120)


def _row(bench, args, contender, direction):
    """``(work, result)`` for each size."""
    kind, row = "value" if contender == "RTK" else "step", []
    poses = min(args.poses, 4) if direction == "forward" and contender in MODELS else 1
    has_graph = contender not in MODELS and kind == "step"
    most = args.autograd_views if has_graph and args.autograd_views else args.back_views
    for n in sorted(args.sizes):
        views = 1 if direction == "forward" else max(most * 128**3 // n**3, 2)
        work = Work(contender, direction, kind, n, views, poses)
        reason = _hopeless(bench, work, row)
        row.append((work, Result(failure=reason) if reason else bench.run(work)))
    return row


def _hopeless(bench, work, row):
    """Why the smaller sizes show that ``work`` is not worth starting, if they do."""
    if done := [cell for cell in row if not cell[1].failure]:
        smaller, result = done[-1]
        growth = work.samples / smaller.samples
        gb = result.process_gb + (growth - 1) * result.extra_mb / 1e3
        seconds = growth * result.seconds * work.poses
        if gb > bench.memory_gb:
            return f"not run: about {gb:,.0f} GB"
        if seconds > bench.time_limit:
            return f"not run: about {seconds:,.0f} s"
    return "not run" if row and row[-1][1].failure else ""


def _label(contender):
    return contender + " (no gradient)" * (contender == "RTK")


def _cell(work, result, column):
    cost = f"{milliseconds(result.seconds / work.views)}, {result.process_gb:.2f} GB"
    return (result.failure or cost) + f" ({work.views} views)" * (work.views != column.views)


def _print(table, direction):
    columns = [work for work, _ in next(iter(table.values()))]
    sizes = [f"{work.n}³, {work.views} view{'s' * (work.views > 1)}" for work in columns]
    rows = []
    for name, row in table.items():
        cells = [_cell(*cell, column) for cell, column in zip(row, columns, strict=True)]
        gaps = [r.mismatch for _, r in row if r.mismatch > 0]
        rows.append([_label(name), *cells, f"{max(gaps):.2%}" if gaps else ""])
    print_table([f"{direction.capitalize()}: time a view, peak memory", *sizes, "Mismatch"], rows)


def _plot(tables):
    figure = plt.figure(figsize=(9, 3.8), layout="constrained")
    axes = figure.subplots(1, len(tables), sharex=True, sharey=True)
    names, lines = (*MODELS, *ALL_PEERS), {}
    colours = dict(zip(names, itertools.cycle([*plt.colormaps["tab10"].colors, "black"])))
    for ax, (direction, table) in zip(axes, tables.items(), strict=True):
        for name, row in table.items():
            sizes = [work.n for work, _ in row]
            times = [r.seconds / work.views for work, r in row]
            style = "o-" if name in MODELS else "s--"
            (lines[name],) = ax.loglog(sizes, times, style, color=colours[name], markersize=4)
        ax.set_xticks(sizes, [f"{n}³" for n in sizes])
        ax.set_xticks([], minor=True)
        ax.set_xlabel("voxels")
        ax.set_title(f"{direction.capitalize()}, loss, gradient and step")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("seconds a view")
    shown = {_label(name): lines[name] for name in names if name in lines}
    figure.legend(shown.values(), shown, loc="outside right center", frameon=False)
    return figure
