import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

pytest_plugins = ["gpu.plugin"]

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)  # the workers already fill the cores

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder with the measured scans, which are not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TOMOMOTION_DATA", default))
    if not folder.is_dir():
        pytest.skip("no measured data: set TOMOMOTION_DATA to their folder")
    return folder
