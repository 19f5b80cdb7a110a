"""Two gloo ranks on the loopback interface against one process."""

import os
import subprocess
import sys

import pytest
import sharded_work
import torch
from torch.testing import assert_close

import tomomotion as tm

pytestmark = pytest.mark.skipif(
    not torch.distributed.is_available() or sys.platform == "win32",
    reason="needs gloo on a named loopback interface",
)


def test_two_ranks_reproduce_one_process(tmp_path):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, sharded_work.__file__]
    ranks = [subprocess.Popen([*command, rank, tmp_path], env=environment) for rank in "01"]
    try:
        expected = sharded_work.results(lambda A: A, tmp_path / "scan.npy")
        assert [rank.wait(timeout=600) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    A, _, y, _ = sharded_work.head_scan(21)
    expected["own views"] = A.T(y), tm.fdk(A, y)

    first, second = (torch.load(tmp_path / f"rank{n}.pt", weights_only=False) for n in "01")
    assert_close(first, second, rtol=0, atol=0, equal_nan=True)
    # These two work in float32, where the order of a sum over views shows.
    for name in ("autofocus", "align"):
        assert_close(first.pop(name), expected.pop(name), rtol=1e-3, atol=1e-2)
    assert_close(first, expected)


def test_sharding_without_a_process_group_says_what_to_do():
    with pytest.raises(RuntimeError, match="init_process_group"):
        tm.distributed.shard(sharded_work.head_scan(2)[0])
