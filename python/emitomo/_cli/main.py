"""The entry point: parse, run, and turn any failure into one line."""

import argparse
import os
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

from emitomo import __version__
from emitomo._cluster.launcher import launched_as, launched_world
from emitomo._core.errors import EmitomoError

from . import activation, dual_isotope, files, oxygen, pet, recon, studies
from .console import held_warnings, silenced

_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130
# A launcher may kill all ranks when the first one fails, so the others let rank 0 say why.
_GRACE_SECONDS = 1.0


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
    for module in (recon, files, studies, pet, dual_isotope, oxygen, activation):
        module.add_commands(commands)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    rank, _ = launched_as()
    with silenced(rank > 0):
        status = _run(arguments, rank)
    if status and rank > 0:
        time.sleep(_GRACE_SECONDS)
    return status


def _run(arguments: Sequence[str] | None, rank: int) -> int:
    try:
        options = build_parser().parse_args(arguments)
        with held_warnings():
            if options.parallel:
                options.comm = launched_world()
            if options.parallel or rank == 0:
                options.run(options)
            sys.stdout.flush()
    except SystemExit as stop:  # from the parser
        return int(stop.code or 0)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except (EmitomoError, OSError, MemoryError) as error:
        cause = " ".join(str(error).split()) or "out of memory"
        print(f"emitomo: error: {cause}", file=sys.stderr, flush=True)
        return _FAILED
    except KeyboardInterrupt:
        print("emitomo: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0
