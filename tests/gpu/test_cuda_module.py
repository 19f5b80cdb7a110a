"""The compiled module, the errors without it, and ``python -m tomomotion``."""

import os
import sys
from unittest import mock

import pytest
import torch
from gpu import pretend
from gpu.problems import problem
from gpu.routing import load_cuda_module
from torch._subclasses import FakeTensorMode

import tomomotion.cli.check as report
from tomomotion import backend
from tomomotion.__main__ import main

no_card = pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")


@pytest.fixture
def compiled(monkeypatch):
    """The module that nvcc built: the one in TOMOMOTION_COMPILED, or else the installed one."""
    folder = os.environ.get("TOMOMOTION_COMPILED")
    if not folder:
        return pytest.importorskip("tomomotion._cuda", reason="installed without the CUDA kernels")
    module = load_cuda_module(folder, "tomomotion._cuda")
    monkeypatch.setitem(sys.modules, "tomomotion._cuda", module)
    return module


@pytest.fixture
def missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "tomomotion._cuda", None)


def test_the_compiled_module_loads(compiled):
    assert backend.cuda_module() is compiled
    assert float(compiled.toolkit) >= 12


@no_card
def test_without_a_driver_the_error_says_what_to_do_and_the_cpu_works(compiled):
    with pytest.raises(RuntimeError, match=r"CUDA error.*nvidia-smi"):
        backend.cuda_device_count()
    assert problem((3, 3, 3), (3, 3), 1, cone=True).solve("joseph", "project", None).any()


@pytest.mark.filterwarnings("ignore:Accessing the data pointer")
def test_without_the_module_a_cuda_tensor_gets_told_how_to_build_it(missing):
    with FakeTensorMode():
        x, y = torch.empty(3, 3, 3, device="cuda"), torch.empty(3, 1, 3, device="cuda")
        vectors, metric = (torch.empty(1, n, 3, dtype=torch.float64, device="cuda") for n in (4, 3))
        with pytest.raises(RuntimeError, match=r"pip install .*TOMOMOTION_CUDA=ON"):
            backend.project("joseph", backend.Views(vectors, metric, True), x, y)


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ("out of memory", "empty_cache"),
        ("no kernel image is available for execution on the device", "nvcc"),
        ("the provided PTX was compiled with an unsupported toolchain.", "nvcc"),
        ("CUDA driver version is insufficient for CUDA runtime version", "nvcc"),
        ("an illegal memory access was encountered", "CUDA_LAUNCH_BLOCKING"),
    ],
)
def test_only_an_unsuitable_build_gets_told_to_rebuild(monkeypatch, words, advice):
    module = mock.Mock(Error=OSError, **{"device_count.side_effect": OSError(words)})
    monkeypatch.setattr(backend, "cuda_module", lambda: module)
    with pytest.raises(RuntimeError, match=advice) as caught:
        backend.cuda_device_count()
    assert ("pip install" in str(caught.value)) == (advice == "nvcc")
    assert isinstance(caught.value, torch.OutOfMemoryError) == (words == "out of memory")


def test_a_device_without_kernels_is_refused():
    views, x, y, _ = problem((3, 3, 3), (3, 3), 1, cone=True)
    views = backend.Views(views.vectors.to("meta"), views.metric.to("meta"), True)
    with pytest.raises(ValueError, match="no kernels for meta"):
        backend.project("joseph", views, x.to("meta"), y.to("meta"))


@no_card
def test_the_report_names_the_back_ends_and_times_the_cpu(missing, capsys):
    with mock.patch.object(report, "_TIMED", (16, 4)):
        assert main([]) == 0
    text = capsys.readouterr().out
    assert f"{backend.instruction_set()} kernels" in text
    assert "not in use" in text
    assert float(text.splitlines()[-1].split()[-1]) > 0


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_the_report_confirms_the_card():
    assert main([]) == 0


@pytest.mark.parametrize("gain", [1, 1.001, torch.nan])
def test_the_report_passes_the_cuda_kernels_and_fails_wrong_ones(on_gpu, gain, capsys):
    results = report._results

    def by_other_kernels(A, device, dtype):
        if device != "gpu":
            return results(A, device, dtype)
        with on_gpu():
            *others, last = results(A, "cpu", dtype)
        return [*others, gain * last]

    models = report.MODELS if gain == 1 else {"siddon": report.MODELS["siddon"]}
    with mock.patch.multiple(report, _results=by_other_kernels, MODELS=models):
        assert report._compare("gpu") == (gain == 1)
    assert ("WRONG" in capsys.readouterr().out) == (gain != 1)


def test_the_report_keeps_to_its_device():
    with pretend.second_device():
        assert report._difference(pretend.DEVICE, "astra", "exact", torch.float64) < 1e-12
        assert min(report._timings(report._scan(8, 2, cone=True), pretend.DEVICE).values()) > 0
