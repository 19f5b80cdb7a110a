"""Align, reconstruct and register X-ray and electron scans, from their files."""

import argparse
import contextlib
import io
import json
import re
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Iterator

from .. import __version__
from ..io.header import printable
from . import align, check, info, reconstruct, register, simulate
from .result import Exit, Result, to_json

_COMMANDS = (info, align, reconstruct, register, simulate, check)
_EXITS = "The exit status is 0 for a good result, 3 for a doubtful one, 1 or 2 for an error."


def main(arguments: list[str] | None = None) -> int:
    """Run a subcommand, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # on Windows, a pipe takes only the code page
    options = _parser().parse_args(_attach_negative_values(arguments))
    options.command = shlex.join(["tomomotion", *arguments])
    options.progress = False if options.quiet else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for category in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        options.warnings = lambda: list(dict.fromkeys(str(each.message) for each in caught))
        result = _run(options)

    for warning in options.warnings() if "error" not in result.facts else ():
        print(printable(f"tomomotion: warning: {warning}"), file=sys.stderr)
    if options.json:
        outcome = {"result": result.exit.name.lower(), "warnings": options.warnings()}
        print(json.dumps(to_json({"version": __version__, **outcome, **result.facts})))
    elif result.text:
        print(result.text)
    return int(result.exit)


def _run(options: argparse.Namespace) -> Result:
    """Bad input ends in one line. Any other error is ours, and keeps its traceback."""
    aside = contextlib.redirect_stdout(sys.stderr) if options.json else contextlib.nullcontext()
    try:
        with _terminating_gently(), aside:
            return options.run(options)
    except KeyboardInterrupt:
        message, status = "Interrupted. Nothing was written.", Exit.INTERRUPTED
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search("allocate|out of memory", str(error)):
            raise
        message, status = "There is not enough memory. Try --binning.", Exit.FAILED
    except (OSError, ValueError, ImportError) as error:
        message, status = printable(" ".join(str(error).splitlines())), Exit.FAILED
    print(f"tomomotion: error: {message}", file=sys.stderr)
    return Result("", {"error": message}, status)


@contextlib.contextmanager
def _terminating_gently() -> Iterator[None]:
    """Treat a scheduler's SIGTERM like Ctrl-C, so that unfinished files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="tomomotion", description=__doc__, epilog=_EXITS)
    parser.add_argument("--version", action="version", version=f"tomomotion {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _COMMANDS:
        name, purpose = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(name, help=purpose, description=purpose, epilog=_EXITS)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print the result for a script")
        command.add_argument("--quiet", action="store_true", help="draw no progress bars")
        command.set_defaults(run=module.run, parser=command)
    return parser


def _attach_negative_values(arguments: list[str]) -> list[str]:
    """argparse would take the second word of ``--angles -60:60`` for an option."""
    joined: list[str] = []
    for word in arguments:
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-[.\d].*[:,]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
