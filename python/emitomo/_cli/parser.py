"""The parser. It notes which options were given, and never drops a repeated one in silence."""

import argparse
import re
import sys
from pathlib import Path
from typing import Any, NoReturn

from emitomo._core.errors import warn

MISUSED = 2
# Like lists of files, these name inputs, and so a repeat adds to them.
_LISTS_OF_INPUTS = ("--covariates", "--scatter-windows")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation in a script would break as soon as a similar option was added.
        super().__init__(allow_abbrev=False, **options)
        for name in (None, "store"):
            self.register("action", name, _Store)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        return super().parse_known_args(_joined(sys.argv[1:] if args is None else args), namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(MISUSED, f"emitomo: error: {message} (see {self.prog} --help)\n")


def numbers(text: str) -> float | list[float]:
    """One number, or a list of several."""
    values = [float(word) for word in text.split() or [text]]
    return values if len(values) > 1 else values[0]


def _joined(words: list[str]) -> list[str]:
    """A list of calibrations as one word. With nargs, the option would swallow a file after it."""
    joined: list[str] = []
    for word in words:
        follows = joined[-2:-1] == ["--calibration"] and _NUMBER.fullmatch(
            joined[-1].rpartition(" ")[2]
        )
        if follows and _NUMBER.fullmatch(word) and not Path(word).exists():
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


class _Store(argparse.Action):
    """A repeat overrides, as scripts expect, or adds to a list of inputs. Either is warned of."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        options: argparse.Namespace,
        value: Any,
        flag: str | None = None,
    ) -> None:
        seen: frozenset[str] = getattr(options, "stated", frozenset())
        if flag and value == "" and not self.required:  # such as from an unset shell variable
            warn(f"an empty value is taken as none, and so leaves out {flag}")
            return
        if flag and self.dest in seen and (earlier := getattr(options, self.dest)) != value:
            if self.nargs == "+" and (self.type is Path or flag in _LISTS_OF_INPUTS):
                value = [*earlier, *(each for each in value if each not in earlier)]
                warn(f"{flag} is given more than once; taking all of {_words(value)}")
            else:
                warn(
                    f"{flag} is given more than once; dropping {_words(earlier)}, and taking "
                    f"{_words(value)}"
                )
        options.stated = seen | {self.dest}
        setattr(options, self.dest, value)


def _words(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_words, value))
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value) if isinstance(value, str | int | Path) else "its default"
