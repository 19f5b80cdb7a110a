"""The targets near upright: ratios to an older build of tomomotion, and to RTK's FDK.

Both sides run on one thread, by turns, and are timed by the processor time that they use.
"""

import statistics

from report import milliseconds, print_table
from tasks import Work

FDK_VIEWS = 64


def report(bench, args):
    work = Work("astra", "forward", "value", args.target_size, poses=3, threads=1, tilt=0.0)
    fdk = work._replace(direction="back", kind="fdk", views=FDK_VIEWS, poses=1)

    def rows():
        if args.baseline:
            for label, each, target in [*_kernels(work), ("`tm.fdk`", fdk, "")]:
                old = each._replace(build=str(args.baseline))
                yield _row(bench, args.turns, f"{label}, against the baseline", old, each, target)
        if "RTK" in args.peers:
            rtk = fdk._replace(contender="RTK")
            yield _row(bench, args.turns, "`tm.fdk`, against RTK's FDK", rtk, fdk, "≥ 11×")

    print_table(["Work", "Result", "From (a view)", "Target"], rows())


def _kernels(forward):
    back = forward._replace(direction="back", views=16, poses=1)
    gradient = forward._replace(kind="gradient")
    for tilt, pose in {0.0: "upright", 5.0: "at 5°", None: "oblique"}.items():
        target = "≥ 1×" if tilt is None else "≥ 1.35×"
        yield f"Forward, {pose}", forward._replace(tilt=tilt), target
        yield f"Back, {pose}", back._replace(tilt=tilt), target
        yield f"Value and pose gradient, {pose}", gradient._replace(tilt=tilt), target
    for model in ("distance", "footprint"):
        for work in (forward, back):
            work = work._replace(contender=model, views=3, poses=1, tilt=3.0)
            yield f"`{model}` {work.direction}, at 3°", work, "≥ 1.5×"


def _row(bench, turns, label, slow, fast, target):
    """The median ratio of the turns, in which the two sides go first by turns."""
    pairs = []
    for turn in range(turns):
        order = (slow, fast) if turn % 2 else (fast, slow)
        results = {work: bench.run(work._replace(turn=turn)) for work in order}
        if failure := results[slow].failure or results[fast].failure:
            return label, failure, "", target
        pairs.append((results[slow].seconds / slow.views, results[fast].seconds / fast.views))
    ratio = statistics.median(theirs / ours for theirs, ours in pairs)
    times = (milliseconds(statistics.median(side)) for side in zip(*pairs, strict=True))
    return label, f"{ratio:.3g}×", ", ".join(times), target
