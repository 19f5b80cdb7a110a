"""Check that no inline function can get its instruction set from the order of linking.

An object holds a copy of each inline function that it did not inline, and the linker keeps any one
copy. So a function that an object for AVX offers to other objects must either have the instruction
set in its name, or use none of its instructions.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

# What -mavx2, -mfma and -mavx512* let a compiler use: these few, and all that start with v or k.
_BEYOND_BASELINE = re.compile(r"^\s*[0-9a-f]+:\s+([vk]\w+|popcnt|crc32|fisttp)", re.MULTILINE)


def faults(path, isa):
    """The mangled names of the functions in one object that break the rule."""
    symbols = map(str.split, _output("nm", "--portability", "--extern-only", path).splitlines())
    external = {name for name, kind, *_ in symbols if kind in "TW"}
    listing = _output("objdump", "--disassemble", "--no-show-raw-insn", path)
    _, *parts = re.split(r"^[0-9a-f]+ <(.+)>:$", listing, flags=re.MULTILINE)
    code = zip(parts[::2], parts[1::2], strict=True)
    beyond = {name for name, text in code if name in external and _BEYOND_BASELINE.search(text)}
    if not beyond:
        sys.exit(f"{path} offers no function for {isa}, so this check has misread it.")
    return sorted(name for name in beyond if isa not in name)


def _output(*command):
    return subprocess.check_output(command, text=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path, help="CMake's build directory")
    build = parser.parse_args().build
    objects = [path for path in build.rglob("avx*.dir/**/*") if path.suffix in (".o", ".obj")]
    found = [
        f"{path.relative_to(build)}: {name}"
        for path in objects
        for name in faults(path, re.findall(r"(avx\d+)_\w+\.dir", str(path))[-1])
    ]
    if found:
        advice = "Use Buffer for std::vector (see csrc/cpu/buffer.h), or mark the function TM_FN."
        sys.exit("\n".join(["A processor without AVX might be given these:", *found, advice]))
    print(f"{len(objects)} objects for AVX share none of its instructions with the others")


if __name__ == "__main__":
    main()
