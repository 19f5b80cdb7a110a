"""The registration comparison: every method gets the same images, one at a time."""

import math
import statistics

from report import print_table
from tasks import Registration

LABELS = {
    "register": "`tm.register`",
    "adam": "Adam",
    "cma": "CMA-ES",
    "settled adam": "Adam, to the end",
    "settled cma": "CMA-ES, to the end",
    "nanodrr": "Adam on nanodrr",
}


def report(bench, args):
    n, poses = args.registration_size, args.registration_poses
    few = min(args.nanodrr_poses or poses, poses)
    runs = [(method, poses) for method in LABELS if method != "nanodrr"]
    if "nanodrr" in args.peers:
        runs += [("adam", few)] * (few < poses) + [("nanodrr", few)]
    header = [f"Registration at {n}³, {args.ct.name if args.ct else 'phantom'}", "Poses"]
    header += ["Within 1 mm", "NCC above 0.99", "Median error", "Projections", "Time a pose"]
    ct = args.ct and str(args.ct)
    print_table(header, (_row(bench, method, ct, n, count) for method, count in runs))


def _row(bench, method, ct, n, poses):
    results = []
    for index in range(poses):
        result = bench.run(Registration(method, ct, n, index))
        if result.failure:
            return [LABELS[method], f"{result.failure} at pose {index + 1}", *[""] * 5]
        results.append(result)
    evaluations = statistics.mean(r.evaluations for r in results)
    return [
        LABELS[method],
        str(poses),
        str(sum(r.error_mm <= 1 for r in results)),
        str(sum(r.ncc > 0.99 for r in results)),
        f"{statistics.median(r.error_mm for r in results):.2f} mm",
        "" if math.isnan(evaluations) else f"{evaluations:,.0f}",
        f"{statistics.mean(r.seconds for r in results):.2f} s",
    ]
