"""Count what the default model's CUDA loops cost, without a card.

Instructions are counted in nvcc's machine code, which needs nvcc and nvdisasm (pip install
nvidia-cuda-nvdisasm). Cache lines come from a model of the lanes in cuda/tiles.cuh.
Fails if a count misses its target.
"""

import argparse
import itertools
import re
import subprocess
import sys
import tempfile
from collections import deque
from pathlib import Path

import numpy as np
from cuda_resources import print_table

ROOT = Path(__file__).parents[1]
SOURCE = """
#include "common/dispatch.h"
#include "rays.cuh"
#include "voxels.cuh"
namespace tomo::cuda {
void launch(const Queue& queue, const Job<float>& job, const Prepared<float>& prepared) {
  ray_images<LineIntegral<Joseph, float>, false>(queue, job, prepared);
  ray_gradient<JosephExact<float>>(queue, job, prepared);
  voxel_gather<ValueGather<AstraVoxel>>(queue, job, prepared);
}}
"""
# A loop's kernel, the samples of one round, and its target. A sample takes four loads.
LOOPS = {
    "Joseph forward": ("ray_images_kernel", 1, 35),
    "Its gradient": ("ray_gradient_kernel", 1, None),
    "Voxel-driven back": ("voxel_gather_kernel", 4, 45),
}
MOST_LINES = 4


def disassemble(args):
    with tempfile.TemporaryDirectory() as folder:
        source, binary = Path(folder, "loops.cu"), Path(folder, "loops.cubin")
        source.write_text(SOURCE)
        flags = ["-std=c++17", "--prec-div=false", "--prec-sqrt=false", f"-arch=sm_{args.arch}"]
        includes = [f"-I{ROOT / name}" for name in ("csrc", "cuda")]
        subprocess.run([args.nvcc, "-cubin", *flags, *includes, source, "-o", binary], check=True)
        return subprocess.check_output([args.nvdisasm, "--print-code", binary], text=True)


def shortest_round(listing, kernel, loads):
    """The instructions of the shortest cycle in a kernel that makes so many global loads."""
    text = next(part for part in listing.split("\n.text.")[1:] if kernel in part.split(":")[0])
    code, labels = [], {}
    for label, instruction in re.findall(r"^(\.L\w+):|/\*[0-9a-f]+\*/\s+(.*?);", text, re.M):
        if label:
            labels[label] = len(code)
        else:
            code.append(instruction)

    def successors(at):
        jump = re.search(r"\bBRA\b.*`\((\.L\w+)\)", code[at])
        is_final = re.match(r"BRA `|EXIT|RET", code[at]) or at + 1 == len(code)
        return ([labels[jump[1]]] if jump else []) + ([] if is_final else [at + 1])

    def length_from(start):
        queue, seen = deque([(start, 0, 0)]), set()
        while queue:
            at, made, length = queue.popleft()
            made += "LDG" in code[at]
            for following in successors(at):
                if (following, made) == (start, loads):
                    return length + 1
                if made <= loads and (following, made) not in seen:
                    seen.add((following, made))
                    queue.append((following, made, length + 1))
        return np.inf

    return min(length_from(start) for start in labels.values() if start < len(code))


def lines_a_load(degrees, is_transposed, n=256):
    """The mean number of 128-byte lines that a warp's load touches, over an upright view.

    The scan is that of benchmarks/speed/scene.py, in voxels.
    """
    sin, cos = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    along, across = np.array([0, cos, sin]), np.array([0, -sin, cos])
    source, lane, counts = -800 * along + (n - 1) / 2, np.arange(32), []

    def direction(row, col):
        down, aside = (np.asarray(at)[..., None] - (1.5 * n - 1) / 2 for at in (row, col))
        return 1200 * along + down * np.array([1, 0, 0]) + aside * across

    for top, left in itertools.product(range(0, 3 * n // 2, 16), repeat=2):
        major = int(abs(direction(top + 7.5, left + 7.5)).argmax())
        sharing = 8 if major == 2 and not is_transposed else 1
        slot = lane // sharing + 32 // sharing * (top // 16 % 8)
        rays = direction(top + slot // 16, left + slot % 16)
        # A ray's own axis may differ from its tile's, at 45°.
        axes = abs(rays).argmax(1)
        planes = np.arange(0, n, 8)[:, None] + (lane % sharing if sharing > 1 else left // 16 % 8)
        reach = (planes - source[axes]) / rays[lane, axes]
        z, y, x = np.moveaxis(np.floor(source + reach[..., None] * rays + 1e-9).astype(int), 2, 0)
        swapped = (axes == 2) & is_transposed
        lines = (swapped * n**3 + z * n * n + np.where(swapped, x * n + y, y * n + x)) // 32
        inside = ((np.stack([z, y, x]) >= 0) & (np.stack([z, y, x]) < n)).all((0, 2))
        counts += [len(set(each)) for each in lines[inside]]
    return np.mean(counts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nvcc", default="nvcc")
    parser.add_argument("--nvdisasm", default="nvdisasm")
    parser.add_argument("--arch", default="80", help="the compute capability")
    try:
        listing = disassemble(parser.parse_args())
    except FileNotFoundError as error:
        parser.error(f"there is no {error.filename}; give its path with --nvcc or --nvdisasm")

    rows, missed = [], []
    for name, (kernel, samples, target) in LOOPS.items():
        count = shortest_round(listing, kernel, 4 * samples) / samples
        rows.append([name, f"{count:.3g}", f"≤ {target}" if target else ""])
        missed += [name] * bool(target and count > target)
    print_table(["Loop, in the interior", "Instructions a sample", "Target"], rows)
    print()

    angles = [0, 20, 40, 45, 50, 70, 90]
    lines = {copy: [lines_a_load(angle, copy) for angle in angles] for copy in (True, False)}
    names = {True: "With the transposed copy", False: "Without it"}
    rows = [[names[copy], *(f"{count:.1f}" for count in lines[copy])] for copy in lines]
    print_table(["Cache lines for a warp's load", *(f"{angle}°" for angle in angles)], rows)
    missed += ["cache lines"] * bool(max(lines[True]) > MOST_LINES)
    if missed:
        sys.exit("Over their targets: " + ", ".join(missed))


if __name__ == "__main__":
    main()
