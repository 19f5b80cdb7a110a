"""Runs tasks in other processes, under a memory cap and a time limit, and keeps their results."""

import json
import math
import multiprocessing
import sys
import time
from unittest import mock

import memory
import psutil
import worker
from tasks import Result

REHEARSAL_LIMIT = 600  # seconds; importing ITK alone takes a minute


class Bench:
    """A library's tasks share one process, and so its imports. Only one task runs at a time."""

    def __init__(self, device, memory_gb, time_limit, path, setting):
        self.device, self.memory_gb, self.time_limit = device, memory_gb, time_limit
        self.path, self.setting = path, setting
        self.results, self.children = {}, {}

    def resume(self):
        """Take over the saved results, apart from failures that might now succeed."""
        if not self.path.exists():
            return
        saved = json.loads(self.path.read_text())
        if saved["setting"] != self.setting:
            raise SystemExit(f"Cannot resume {self.path}, which is from: {saved['setting']}")
        lasting = ("", _over(self.memory_gb, "GB"), _over(self.time_limit, "s"))
        for key, fields in saved["results"].items():
            if fields.get("failure", "") in lasting:
                self.results[key] = Result(**fields)

    def run(self, task, *, alone=False):
        """The task's result. With ``alone``, it comes from a process that does nothing else."""
        key = repr(task) + " alone" * alone
        if key not in self.results:
            name = "alone" if alone or not memory.can_restart(self.device) else task.process
            if name not in self.children:
                self.children[name] = _Child(
                    self.device, self.memory_gb, getattr(task, "build", "")
                )
            result = self.results[key] = self.children[name].perform(task, self.time_limit)
            if name == "alone" or result.failure:
                self.children.pop(name).close()
            self._save()
        return self.results[key]

    def close(self):
        while self.children:
            self.children.popitem()[1].close()

    def _save(self):
        results = {key: _measured(result) for key, result in self.results.items()}
        draft = self.path.with_suffix(".tmp")  # an interruption must not cost the earlier results
        draft.write_text(json.dumps({"setting": self.setting, "results": results}, indent=1))
        draft.replace(self.path)


class _Child:
    def __init__(self, device, memory_gb, build):
        context = multiprocessing.get_context("spawn")
        self.pipe, other_end = context.Pipe()
        self.process = context.Process(target=worker.serve, args=(other_end, device))
        with mock.patch.object(sys, "path", [build, *sys.path] if build else sys.path):
            self.process.start()  # which hands the path on
        other_end.close()
        self.memory_gb, self.rehearsed, self.is_idle = memory_gb, set(), True

    def perform(self, task, time_limit):
        if task.rehearsal not in self.rehearsed:
            self.rehearsed.add(task.rehearsal)
            if (result := self._ask(task.rehearsal, REHEARSAL_LIMIT)).failure:
                return result
        return self._ask(task, time_limit)

    def close(self):
        self.pipe.close()
        self.process.join(5 if self.is_idle else 0)  # an idle worker ends with its pipe
        self.process.kill()
        self.process.join()

    def _ask(self, task, time_limit):
        deadline, self.is_idle = time.monotonic() + time_limit, False
        try:
            watched = psutil.Process(self.process.pid)
            self.pipe.send(task)
            while not self.pipe.poll(0.1):
                if watched.memory_info().rss > self.memory_gb * 1e9:
                    return Result(failure=_over(self.memory_gb, "GB"))
                if time.monotonic() > deadline:
                    return Result(failure=_over(time_limit, "s"))
            self.is_idle = True
            return self.pipe.recv()
        except (EOFError, ConnectionError, psutil.NoSuchProcess):
            print(f"{task}: the process died", file=sys.stderr)
            return Result(failure="failed")


def _over(limit, unit):
    return f"over {limit:g} {unit}"


def _measured(result):
    return {
        name: value
        for name, value in result._asdict().items()
        if (not math.isnan(value) if isinstance(value, float) else value not in ("", (), []))
    }
