"""emitomo completion."""

import argparse
from pathlib import Path

from .options import Commands, actions_of, add_command


def add_commands(commands: Commands, whole: argparse.ArgumentParser) -> None:
    parser = add_command(commands, "completion", completion)
    parser.add_argument("shell", choices=("bash", "zsh", "tcsh"))
    parser.epilog = 'For bash, put this in ~/.bashrc: eval "$(emitomo completion bash)"'
    parser.set_defaults(whole=whole)


def completion(options: argparse.Namespace) -> None:
    """Print a script that lets a shell complete commands and options."""
    import shtab

    (commands,) = (a.choices for a in actions_of(options.whole) if isinstance(a.choices, dict))
    for parser in commands.values():
        for action in (each for each in actions_of(parser) if each.type is Path):
            action.complete = shtab.FILE  # type: ignore[attr-defined]
    print(shtab.complete(options.whole, options.shell))
