"""``python -m tomomotion``: the command line, where no command means ``check``."""

import sys

from .cli import main as command_line


def main(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    names_command = bool(arguments) and not arguments[0].startswith("-")
    return command_line.main(arguments if names_command else ["check", *arguments])


if __name__ == "__main__":
    sys.exit(main())
