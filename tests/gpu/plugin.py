"""Runs the whole suite a second time on the CUDA kernels, if there is a card."""

import contextlib
from unittest import mock

import pytest
import torch
from gpu import routing

from tomomotion import backend


def pytest_addoption(parser):
    parser.addoption(
        "--kernels",
        action="append",
        choices=["cpu", "cuda", "emulated"],
        help="where native calls run; may be repeated (default: cpu, and cuda if there is a card)",
    )


def pytest_generate_tests(metafunc):
    chosen = metafunc.config.getoption("kernels") or ["cpu"] + ["cuda"] * torch.cuda.is_available()
    chooses_its_own = metafunc.definition.path.parent.name == "gpu"
    if chosen != ["cpu"] and not chooses_its_own:
        metafunc.parametrize("native_kernels", chosen, indirect=True)


@contextlib.contextmanager
def like_the_cpu():
    """The two promises of the CPU kernels that tests rely on: exact repeats, and errors for NaN."""
    run = backend._run

    def checked_and_repeatable(operation, kernel, views, *operands):
        count = len(views.vectors)
        if views.vectors.is_cpu and count > 0:
            with mock.patch.dict(backend._RUNNERS, cpu=backend._run_on_cpu):
                routing.RUN(
                    "project", "voxel", views, torch.zeros(1, 1, 1), torch.zeros(1, count, 1)
                )
        with routing.deterministic():
            run(operation, kernel, views, *operands)

    with mock.patch.object(backend, "_run", checked_and_repeatable):
        yield


@pytest.fixture(autouse=True)
def native_kernels(request):
    target = getattr(request, "param", "cpu")
    if target == "cpu":
        yield
        return
    if "ctrl_c" in request.node.name:
        pytest.skip("work that is queued on a GPU cannot be interrupted")
    if target == "emulated":
        routing.emulation()
    with routing.routed(target), like_the_cpu():
        yield
