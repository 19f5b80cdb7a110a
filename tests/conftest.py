import os
from pathlib import Path

import pytest
from hypothesis import settings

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
