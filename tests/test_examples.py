"""Every example script runs at its small size."""

import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[1] / "examples"
OPTIONAL = {"astra", "tomosipo", "ts_algorithms"}


@pytest.mark.parametrize("script", sorted(FOLDER.glob("*.py")), ids=lambda path: path.stem)
def test_the_example_runs_and_writes_only_to_its_output_folder(script, tmp_path, monkeypatch):
    output = tmp_path / "output"
    monkeypatch.setattr(sys, "argv", [str(script), "--small", "--output", str(output)])
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.chdir(tmp_path)
    try:
        runpy.run_path(str(script), run_name="__main__")
    except ModuleNotFoundError as error:
        if error.name not in OPTIONAL:
            raise
        pytest.skip(f"{error.name} is not installed")
    assert list(tmp_path.iterdir()) == [output]
    assert any(file.stat().st_size for file in output.iterdir())
