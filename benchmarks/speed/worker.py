"""The other process: takes tasks from a pipe and sends back their results."""

import contextlib
import os
import sys

import memory
import timing
import torch
from tasks import Alternation, Registration, Result


def serve(pipe, device):
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what peers print is no part of the tables
    with contextlib.suppress(EOFError, ConnectionError, KeyboardInterrupt):
        while True:
            result = _attempt(pipe.recv(), device)
            memory.restart(device)
            pipe.send(result)


def _attempt(task, device):
    try:
        if isinstance(task, Registration):
            import registrars  # here, so that its imports are in no other task's memory

            return registrars.register(task, device)
        return (timing.alternate if isinstance(task, Alternation) else timing.measure)(task, device)
    except Exception as error:
        print(f"{task}: {error!r}", file=sys.stderr)
        if isinstance(error, MemoryError | torch.cuda.OutOfMemoryError):
            return Result(failure="out of memory")
        return Result(failure="not installed" if isinstance(error, ImportError) else "failed")
