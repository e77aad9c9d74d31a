"""What the command line prints."""

import io
import json
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

from emitomo._core.errors import EmitomoWarning
from emitomo._core.facts import fact_rows, fact_text

_ALIKE_ENDING, _MOST_REPEATS = 24, 3


@contextmanager
def held_warnings(translate: Callable[[str], str]) -> Iterator[None]:
    """Print warnings after a success. After a failure they would only hide its cause."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EmitomoWarning)
        yield
    alike: dict[str, list[str]] = {}  # such as one for each file of a study
    for message in dict.fromkeys(translate(str(each.message)) for each in caught):
        alike.setdefault(message[-_ALIKE_ENDING:], []).append(message)
    for first, *rest in alike.values():
        many = len(rest) > _MOST_REPEATS
        for message in [f"{first} (and {len(rest)} more like it)"] if many else [first, *rest]:
            print(f"emitomo: warning: {message}", file=sys.stderr)


@contextmanager
def silenced(silent: bool) -> Iterator[None]:
    if not silent:
        yield
        return
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        yield


def wants_progress(quiet: bool) -> bool:
    return not quiet and sys.stderr.isatty()


def print_facts(facts: Mapping[str, Any], *, as_json: bool = False) -> None:
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    rows = [("  " * depth + name, text) for depth, name, text in fact_rows(facts)]
    width = max(len(name) for name, _ in rows or [("", "")]) + 2
    for name, text in rows:
        print(f"{name:{width}}{text}".rstrip())


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    keys = list(dict.fromkeys(key for row in rows for key in row))
    lines = [keys, *([fact_text(row.get(key)) for key in keys] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
