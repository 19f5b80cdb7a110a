"""The CPU kernels run on torch's threads, whichever compiler built them."""

import ctypes
import os

import pytest
import torch

from tomomotion import _openmp, backend
from tomomotion.cli.check import _scan

pytestmark = pytest.mark.skipif(
    "backend: OpenMP" not in torch.__config__.parallel_info(), reason="this torch has no OpenMP"
)


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def test_the_runtime_that_is_found_is_torchs(three_threads):
    assert backend._cpu.share_pool(_openmp.address)
    assert ctypes.CFUNCTYPE(ctypes.c_int)(_openmp.address("omp_get_max_threads"))() == 3
    assert _openmp.address("no_such_function") == 0


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="threads cannot be listed")
def test_a_projection_leaves_no_threads_beside_torchs(three_threads):
    A, x = _scan(64, 4, cone=True), torch.ones(64, 64, 64)
    x.exp().sum()  # starts torch's
    before = set(os.listdir("/proc/self/task"))
    assert A(x).sum() > 0
    assert set(os.listdir("/proc/self/task")) <= before
