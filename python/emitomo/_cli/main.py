"""The entry point: parse, run, and turn any failure into one line."""

import argparse
import os
import sys
import time
from collections.abc import Sequence

from emitomo import __version__
from emitomo._cluster.launcher import launched_as, launched_world
from emitomo._core.errors import EmitomoError, reworded
from emitomo._core.process import own_process

from . import (
    activation,
    completion,
    dual_isotope,
    files,
    oxygen,
    pet_commands,
    recon,
    sensitivity,
    studies,
)
from .console import held_warnings, silenced
from .flags import translator
from .idle import warn_of_idle_options
from .parser import Parser

_FAILED, _INTERRUPTED = 1, 130
# A launcher may kill all ranks when the first one fails, so the others let rank 0 say why.
_GRACE_SECONDS = 1.0


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="emitomo",
        description="Fast quantitative emission tomography. For research, not for diagnosis.",
        epilog="Start with: emitomo demo -o demo-output",
    )
    parser.add_argument("--version", action="version", version=f"emitomo {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (
        recon,
        files,
        sensitivity,
        studies,
        pet_commands,
        dual_isotope,
        oxygen,
        activation,
    ):
        module.add_commands(commands)
    completion.add_commands(commands, parser)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    rank, _ = launched_as()
    with silenced(rank > 0):
        status = _run(arguments, rank)
    if status and rank > 0:
        time.sleep(_GRACE_SECONDS)
    return status


def program() -> int:
    with own_process():
        return main()


def _run(arguments: Sequence[str] | None, rank: int) -> int:
    parser = build_parser()
    translations = [translator(parser)]

    def translate(message: str) -> str:
        return translations[-1](message)

    try:
        with held_warnings(translate), reworded(translate):
            options = parser.parse_args(arguments)
            translations += [options.translate] if "translate" in options else []
            warn_of_idle_options(options)
            if options.parallel:
                from emitomo._cluster.launcher import team_of

                options.comm = launched_world()
                with team_of(options.comm):  # or a rank that fails between two steps is waited for
                    options.run(options)
            elif rank == 0:
                options.run(options)
            sys.stdout.flush()
    except SystemExit as stop:  # from the parser
        return int(stop.code or 0)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except (EmitomoError, OSError, MemoryError) as error:
        cause = translate(" ".join(str(error).split())) or "out of memory"
        print(f"emitomo: error: {cause}", file=sys.stderr, flush=True)
        return _FAILED
    except KeyboardInterrupt:
        print("emitomo: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return 0
