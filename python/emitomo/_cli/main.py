"""The entry point: parse, run, and turn any failure into one line."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from emitomo import __version__
from emitomo._core.errors import EmitomoError

from . import files, recon, studies
from .console import held_warnings

_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: object) -> None:
        # An abbreviation in a script would break as soon as a similar option was added.
        super().__init__(allow_abbrev=False, **options)  # type: ignore[arg-type]

    def error(self, message: str) -> NoReturn:
        self.exit(_MISUSED, f"emitomo: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="emitomo",
        description="Fast quantitative emission tomography. For research, not for diagnosis.",
        epilog="Start with: emitomo demo -o demo-output",
    )
    parser.add_argument("--version", action="version", version=f"emitomo {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (recon, files, studies):
        module.add_commands(commands)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    try:
        with held_warnings():
            options.run(options)
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except (EmitomoError, OSError, MemoryError) as error:
        cause = " ".join(str(error).split()) or "out of memory"
        print(f"emitomo: error: {cause}", file=sys.stderr)
        return _FAILED
    except KeyboardInterrupt:
        print("emitomo: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0
