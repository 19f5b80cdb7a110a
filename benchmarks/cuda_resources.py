"""Tabulate the registers, shared memory and spills of the float32 CUDA kernels.

Reads what `nvcc --resource-usage` printed; .ci/cuda keeps that in build/cuda/cuda_float.ptxas.
Fails if a kernel of the default model uses local memory.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

COLUMNS = {
    "Joseph": "Joseph",
    "AstraVoxel": "ASTRA's voxel",
    "Voxel": "Voxel",
    "Curved<AstraVoxel": "ASTRA's, curved",
    "Curved<Voxel": "Voxel, curved",
    "Siddon": "Siddon",
    "Distance": "Distance",
    "Footprint": "Footprint",
}
DEFAULT_MODEL = ("Joseph", "AstraVoxel", "Curved<AstraVoxel")

# A row, and how it shows in a kernel's name. The first match counts.
ROWS = {
    "`A x`": r"LineIntegral|ValueSplat",
    "`Aᵀ y`": r"ValueSpread|ValueGather",
    "Gradient, exact": r"gradient_kernel.*Exact",
    "Gradient, G_f": r"gradient_kernel.*VolumeDifferences",
    "Gradient, G_b": r"gradient_kernel.*DetectorDifferences",
    "Derivative images, exact": r"(images|splat)_kernel.*Exact",
    "Derivative images, G_f": r"(images|splat)_kernel.*VolumeDifferences",
    "Derivative of `Aᵀ y`, exact": r"Derivative.*Exact",
    "Derivative of `Aᵀ y`, G_b": r"Derivative.*DetectorDifferences",
    "`A x`, deformed": r"bent_(integral|splat)",
    "`Aᵀ y`, deformed": r"bent_(spread|gather)",
    "Gradient, deformed": r"bent_.*_gradient",
}


class Kernel(NamedTuple):
    name: str
    registers: int
    shared: int
    spilled: int
    stack: int

    def __str__(self):
        return f"{self.registers} / {self.shared} / {self.spilled}"


def read_kernels(report):
    text = subprocess.run(["c++filt"], input=report, capture_output=True, text=True, check=True)
    for entry in text.stdout.split("Compiling entry function 'void ")[1:]:
        name = re.sub(r"tomo::(cuda::)?(\(anonymous namespace\)::)?", "", entry.split("(long")[0])
        numbers = [
            max(map(int, re.findall(rf"(\d+) {unit}", entry)), default=0)
            for unit in ("registers", "bytes smem", "bytes spill stores", "bytes stack frame")
        ]
        yield Kernel(name, *numbers)


def place(kernel):
    """The kernel's row and column, or None for one that serves all models."""
    model = re.search(
        r"<Joseph|bent_(?:integral|spread|ray)"
        r"|<((?:Curved<)?(?:Astra)?Voxel|Siddon|Distance|Footprint)\b",
        kernel.name,
    )
    if model is None:
        return None
    row = next(row for row, pattern in ROWS.items() if re.search(pattern, kernel.name))
    return row + ", deterministic" * ("FixedSums" in kernel.name), model[1] or "Joseph"


def print_table(header, rows):
    for cells in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, cells)) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("report", type=Path)
    kernels = list(read_kernels(parser.parse_args().report.read_text()))
    cells = {place(kernel): kernel for kernel in kernels if place(kernel)}
    shared_by_all = sorted({kernel for kernel in kernels if not place(kernel)})
    if not cells:
        sys.exit("The report names no kernels.")

    rows = [row + suffix for row in ROWS for suffix in ("", ", deterministic")]
    table = [[row, *(cells.get((row, model), "") for model in COLUMNS)] for row in rows]
    print_table(["Operation", *COLUMNS.values()], [line for line in table if any(line[1:])])
    print()
    print_table(["Kernel", "All models"], [[f"`{each.name}`", each] for each in shared_by_all])

    default = [kernel for (_, model), kernel in cells.items() if model in DEFAULT_MODEL]
    spilling = [each.name for each in default + shared_by_all if each.spilled or each.stack]
    if spilling:
        sys.exit("These kernels of the default model use local memory:\n" + "\n".join(spilling))


if __name__ == "__main__":
    main()
