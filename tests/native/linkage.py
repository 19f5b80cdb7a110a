"""Check that no inline function can get its instruction set from the order of linking.

An object holds a copy of each inline function that it did not inline, and the linker keeps any one
copy. So whatever an object for AVX defines for other objects must have the instruction set in its
name. That covers what it defines; what it only calls then comes from baseline code.
"""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path


def shared_functions(path, isa):
    """The object's external functions whose mangled names lack the namespace of ``isa``."""
    listing = subprocess.check_output([os.environ.get("NM", "nm"), "-P", "-g", path], text=True)
    symbols = [line.split()[:2] for line in listing.splitlines()]
    functions = [name for name, kind in symbols if kind in "TW"]
    if not any(isa in name for name in functions):
        sys.exit(f"{path} defines no kernels.")
    # Clang's helper only calls std::terminate.
    return [name for name in functions if isa not in name and "__clang_call_terminate" not in name]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path, help="CMake's build directory")
    build = parser.parse_args().build
    objects = [path for path in build.rglob("avx*.dir/**/*") if path.suffix in (".o", ".obj")]
    faults = [
        f"{path.relative_to(build)}: {name}"
        for path in objects
        for name in shared_functions(path, re.findall(r"(avx\d+)_\w+\.dir", str(path))[-1])
    ]
    if faults:
        advice = "Use Buffer for std::vector, or mark the function TM_FN: see csrc/cpu/buffer.h."
        sys.exit("\n".join(["These functions are shared with other objects:", *faults, advice]))
    print(f"{len(objects)} objects for AVX share no function with the others")


if __name__ == "__main__":
    main()
