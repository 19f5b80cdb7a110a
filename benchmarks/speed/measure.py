"""Time and memory of one piece of work, in a process of its own under a memory and a time limit."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil


class Work(NamedTuple):
    contender: str
    direction: str  # "forward" or "back"
    kind: str  # "value", "gradient" (with a loss), "step" (and Adam), "gradient pass" or "memory"
    n: int = 256
    views: int = 1
    poses: int = 8  # runs, at that many places around the orbit
    threads: int = 0  # 0 for torch's default
    device: str = "cpu"


class Result(NamedTuple):
    seconds: float = float("nan")  # a run: the mean over the poses of the median of the repeats
    process_gb: float = float("nan")  # the peak of the whole process, or of the GPU
    extra_mb: float = float("nan")  # the peak beyond inputs and outputs
    mismatch: float = float("nan")  # relative L2 distance from our nearest model
    failure: str = ""


def measure(work, memory_gb, time_limit):
    with tempfile.TemporaryFile("w+") as errors:
        command = [sys.executable, Path(__file__).with_name("worker.py"), json.dumps(work)]
        child = psutil.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True)
        deadline = time.monotonic() + time_limit
        while child.poll() is None:
            too_big = child.memory_info().rss > memory_gb * 1e9
            if too_big or time.monotonic() > deadline:
                child.kill()
                child.communicate()
                return Result(
                    failure=f"over {memory_gb:g} GB" if too_big else f"over {time_limit:g} s"
                )
            time.sleep(0.1)
        output = child.communicate()[0]
        if child.returncode == 0:
            return Result(*json.loads(output.splitlines()[-1]))
        errors.seek(0)
        reason = (errors.read().strip() or f"exit code {child.returncode}").splitlines()[-1]
        print(f"{work}: {reason}", file=sys.stderr)
        missing = reason.startswith("ModuleNotFoundError")
        return Result(failure="not installed" if missing else "failed")
