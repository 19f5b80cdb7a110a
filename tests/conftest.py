import os
import sys
from pathlib import Path

import matplotlib
import pytest
import torch
from hypothesis import settings
from hypothesis.internal.conjecture import providers

pytest_plugins = ["gpu.plugin"]

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)  # the workers already fill the cores

matplotlib.use("agg")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# Hypothesis also draws the literals of whichever local modules are imported by then, so its
# examples would depend on the tests that ran before. It has no setting against that.
providers.is_local_module_file = lambda path: False


@pytest.fixture(autouse=True)
def _isolate():
    """Seeds torch's global generator, which gradcheck draws from, and closes a test's figures."""
    torch.default_generator.manual_seed(0)
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def data_dir():
    """The folder with the measured scans, which are not part of the repository."""
    folder = os.environ.get("TOMOMOTION_DATA")
    if not (folder and Path(folder).is_dir()):
        pytest.skip("no measured data: set TOMOMOTION_DATA to their folder")
    return Path(folder)
