"""Sends the native calls of tests that hold CPU tensors to the CUDA kernels, real or emulated."""

import contextlib
import ctypes
import functools
import importlib.util
import os
import threading
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch.utils._pytree import tree_map_only

from tomomotion import backend

# Neither is a default, so a launch that forgets either is refused.
DEVICE, STREAM = 1, 0x5EED

RUN = backend._run

_one_at_a_time = threading.Lock()


class Controls(ctypes.Structure):
    """See emulation/runtime.cpp."""

    _fields_ = [
        (name, ctypes.c_int64)
        for name in ("max_grid", "last_blocks", "reverse", "device", "stream", "blocks")
    ]


def load_cuda_module(folder, name):
    """The build of ``tomomotion._cuda`` in that folder, under that name."""
    (path,) = Path(folder).glob("_cuda*.so")
    spec = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@functools.cache
def emulation():
    """The emulated build of ``tomomotion._cuda``, and its controls."""
    folder = os.environ.get("TOMOMOTION_EMULATED")
    if not folder:
        pytest.skip("no emulated GPU: .ci/cuda builds one and runs these tests")
    module = load_cuda_module(folder, "emulated._cuda")
    controls = Controls.in_dll(ctypes.CDLL(module.__file__), "emulation_controls")
    controls.device, controls.stream = DEVICE, STREAM
    return module, controls


def run_emulated(call, device):
    """The product's CUDA dispatch, with stand-ins for the module and for torch's stream."""
    stream = SimpleNamespace(device_index=DEVICE, cuda_stream=STREAM)
    with (
        _one_at_a_time,
        mock.patch.object(backend, "cuda_module", return_value=emulation()[0]),
        mock.patch("torch.cuda.device", contextlib.nullcontext),
        mock.patch("torch.cuda.current_stream", return_value=stream),
    ):
        backend._RUNNERS["cuda"](call, device)


@contextlib.contextmanager
def routed(target):
    """Run all native calls on ``"emulated"`` or ``"cuda"``, on copies of their operands."""
    run = backend._run
    device = "cuda" if target == "cuda" else "cpu"
    runners = {"cpu": run_emulated} if target == "emulated" else {}

    def run_on_copies(
        operation, kernel, views, volume, projections, scheme="exact", tangents=None, lattice=None
    ):
        if not all(tensor.is_cpu and tensor.is_contiguous() for tensor in (volume, projections)):
            return run(operation, kernel, views, volume, projections, scheme, tangents, lattice)
        given = volume, projections, tangents, views.vectors, views.metric
        x, y, t, *rest = [None if each is None else each.to(device, copy=True) for each in given]
        there = tree_map_only(torch.Tensor, lambda each: each.to(device, copy=True), lattice)
        run(operation, kernel, backend.Views(*rest, views.cone), x, y, scheme, t, there)
        for name in ("inverse", "gradient"):
            if getattr(lattice, name, None) is not None:
                getattr(lattice, name).copy_(getattr(there, name))
        written = 2 if operation == "gradient" else 1 if operation.startswith("project") else 0
        given[written].data.copy_((x, y, t)[written])

    with (
        mock.patch.object(backend, "_run", run_on_copies),
        mock.patch.dict(backend._RUNNERS, runners),
    ):
        yield


@contextlib.contextmanager
def deterministic():
    before = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(before)
