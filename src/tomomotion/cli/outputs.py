"""Results appear together once all are whole, and replace nothing unasked."""

import argparse
import contextlib
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path


def add_output_arguments(parser: argparse.ArgumentParser, metavar: str, purpose: str) -> None:
    """``-o`` and ``--overwrite``."""
    parser.add_argument("-o", "--output", type=Path, required=True, metavar=metavar, help=purpose)
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")


@contextlib.contextmanager
def staged(
    folder: Path, names: Sequence[str], inputs: Sequence[Path], overwrite: bool
) -> Iterator[Path]:
    """A hidden folder to write in. Its files of these ``names`` then move to ``folder``, in order.

    One that was not written this time is removed, so that no earlier result is left among the new.
    """
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, not a folder for the results.")
    for path in (folder / name for name in names if os.path.lexists(folder / name)):
        if path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
            raise FileExistsError(f"{path} is an input. Choose another output.")
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder. Choose another output.")
        if not overwrite:
            raise FileExistsError(f"{path} exists. Choose another output, or give --overwrite.")
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(".partial", ".", folder) as stage:
            yield Path(stage)
            for name in reversed(names):
                (folder / name).unlink(missing_ok=True)
            for name in names:
                with contextlib.suppress(FileNotFoundError):
                    Path(stage, name).replace(folder / name)
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()
