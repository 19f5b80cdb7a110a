"""Count what would slow the estimators on a GPU, on the tests' pretend device.

A wait is a read of the device's memory, or a copy to it that blocks: the host then idles until the
queue is empty, and the device until it is filled again. The second count is of float64 results as
large as an image, since most cards are 32 or 64 times as slow in that type.
"""

import argparse
import collections
import sys
from pathlib import Path

import torch

import tomomotion as tm
from tomomotion.cli.check import _scan

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from gpu import pretend


def register(size):
    A = _scan(size, 1, cone=True)
    x = tm.phantom.head(size)
    y = A(x, pose=tm.Pose(translation=(3.0, -4.0, 2.0), rotation=(0.1, -0.05, 0.08)))
    return A, lambda: tm.register(A, x.to(pretend.DEVICE), y.to(pretend.DEVICE))


def align(size, views=60):
    A = _scan(size, views, cone=True)
    knots = torch.randn(2, 6, 3, generator=torch.Generator().manual_seed(0))
    y = A(
        tm.phantom.head(size), pose=tm.Pose.from_spline(2 * knots[0], 0.02 * knots[1], views=views)
    )
    return A, lambda: tm.align(A, y.to(pretend.DEVICE))


CASES = {"register": (register, 96), "align": (align, 48)}


def print_places(places):
    for place, count in collections.Counter(places).most_common():
        print(f"{count:7d}  {place}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=CASES)
    parser.add_argument("--lines", action="store_true", help="list the lines of the source")
    options = parser.parse_args()
    for name in [options.only] if options.only else CASES:
        prepare, size = CASES[name]
        A, estimate = prepare(size)
        rows, cols = A.geometry.det_shape
        with pretend.second_device() as waits, pretend.Float64Results(rows * cols) as doubles:
            fit = estimate()
        converged = sum(fit.converged.held.tolist())
        print(
            f"{name}, {size}³ voxels, {converged} of {len(fit.converged)} views converged: "
            f"{len(waits)} waits, {len(doubles.places)} float64 results as large as an image"
        )
        if options.lines:
            print_places(waits)
            print()
            print_places(doubles.places)


if __name__ == "__main__":
    main()
