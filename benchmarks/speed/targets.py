"""The speed and memory targets, and each kernel's cycles for a sample."""

import itertools
import math
import statistics

from report import milliseconds, print_table
from tasks import Alternation, Work

from tomomotion.operators.models import MODELS

PAPERS_MODELS = ("siddon", "distance", "footprint")
DIRECTIONS = ("forward", "back")


def report(bench, args):
    size = args.target_size
    step = Work("astra", "forward", "gradient", size, poses=args.poses)
    rows = itertools.chain(
        _against_peers(bench, step, args.peers),
        *(part(bench, step) for part in (_gradient_passes, _threads, _growth)),
    )
    print_table(["Work", "Result", "From (a view)", "Target"], rows)
    if bench.device == "cpu":
        _print_cycles(bench, step, args.clock)


def _against_peers(bench, step, peers):
    def row(label, slow, fast, target):
        if slow.process not in peers:
            return label, "not run", "", target
        theirs, ours = [], []
        for turn in range(3):  # by turns, since a shared machine's speed drifts
            # One run of nanodrr takes longer than such a drift, and serves all its rows.
            theirs.append(bench.run(slow._replace(turn=turn * (slow.contender != "nanodrr"))))
            ours.append(bench.run(fast._replace(turn=turn)))
            if failure := theirs[-1].failure or ours[-1].failure:
                return label, failure, "", target
        return _ratio(label, _a_view(theirs, slow), _a_view(ours, fast), target)

    nanodrr = step._replace(contender="nanodrr", poses=min(step.poses, 3))
    forward = step._replace(kind="value")
    back = forward._replace(direction="back", views=16, poses=1)
    transpose, rtk = (back._replace(contender=name) for name in ("joseph", "RTK Joseph"))
    yield row("Value and pose gradient, against nanodrr", nanodrr, step, "≥ 100×")
    yield row("Forward, against RTK's Joseph", forward._replace(contender="RTK"), forward, "≥ 5×")
    yield row("Back, against RTK's voxel-driven", back._replace(contender="RTK"), back, "≥ 12×")
    yield row("Transpose of Joseph, against RTK's", rtk, transpose, "≥ 4×")
    for model in PAPERS_MODELS:
        for way in DIRECTIONS:
            work = step._replace(contender=model, direction=way)
            yield row(f"`{model}` {way} with gradient, against nanodrr", nanodrr, work, "≥ 15×")


def _gradient_passes(bench, step):
    for model in ("astra", *PAPERS_MODELS):
        for way in DIRECTIONS:
            value, gradient = _passes(bench, step, model, way)
            target = "≤ 1.5×" if model == "astra" else "≤ 2.5×"
            yield _ratio(f"`{model}` {way}: gradient pass over value pass", gradient, value, target)


def _threads(bench, step):
    if bench.device != "cpu":
        return
    rows = (
        ("one view forward", step, "≥ 1.8×"),
        ("16 views back", step._replace(direction="back", kind="value", views=16), "≥ 1.8×"),
        ("plain arithmetic", step._replace(kind="arithmetic"), "the machine's ceiling"),
    )
    works = [work._replace(threads=threads) for _, work, _ in rows for threads in (1, 2)]
    times = _in_turns(bench, works, rounds=5)
    for (label, _, target), one, two in zip(rows, times[::2], times[1::2], strict=True):
        yield _ratio(f"Two threads against one, {label}", one, two, target)


def _growth(bench, step):
    step = step._replace(poses=min(step.poses, 4))
    large = step._replace(n=2 * step.n)
    times = _in_turns(bench, [large, step], rounds=3)
    yield _ratio(f"{large.n}³ against {step.n}³", *times, "≤ 10×")
    large = large._replace(poses=1)
    whole = bench.run(large, alone=True)
    found = whole.failure or f"{whole.process_gb:.2f} GB"
    yield f"The whole process at {large.n}³", found, "", "≤ 1.3 GB"
    for model in MODELS:
        works = (Work(model, way, "memory", large.n, poses=1) for way in DIRECTIONS)
        results = (bench.run(work, alone=True) for work in works)
        found = " and ".join(r.failure or f"{max(r.extra_mb, 0):.0f} MB" for r in results)
        label = f"`{model}` at {large.n}³, beyond inputs and outputs"
        yield label, found, "forward, back", "≤ 64 MB"


def _print_cycles(bench, step, clock):
    scale, unit = (clock, f"Cycles at {clock:.3g} GHz") if clock else (1, "Nanoseconds")
    rows = []
    for model in MODELS:
        times = [time for way in DIRECTIONS for time in _passes(bench, step, model, way)]
        rows.append([f"`{model}`", *(f"{1e9 * scale * time / step.n**3:.1f}" for time in times)])
    heading = f"{unit} for each of a view's {step.n}³ voxels, one thread"
    print_table([heading, "Forward", "Its gradient", "Back", "Its gradient"], rows)


def _passes(bench, step, model, way):
    """One thread's seconds a view for the bare value pass and for the gradient pass."""
    if way == "forward":  # models with the same kernel share its measurement
        model = next(name for name in MODELS if MODELS[name].forward == MODELS[model].forward)
    views, rounds = (1, 4) if way == "forward" else (4, 1)
    value = Work(model, way, "value pass", step.n, views, step.poses, threads=1)
    return _in_turns(bench, [value, value._replace(kind="gradient pass")], rounds)


def _a_view(results, work):
    return statistics.median(result.seconds for result in results) / work.views


def _in_turns(bench, works, rounds):
    """Each work's seconds a view, or NaN if they failed."""
    times = bench.run(Alternation(tuple(works), rounds)).times or [math.nan] * len(works)
    return [seconds / work.views for seconds, work in zip(times, works, strict=True)]


def _ratio(label, slow, fast, target):
    if math.isnan(slow / fast):
        return label, "failed", "", target
    return label, f"{slow / fast:.3g}×", f"{milliseconds(slow)}, {milliseconds(fast)}", target
