"""The parser. It notes which options were given, and never drops a repeated one in silence."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from emitomo._core.errors import warn

MISUSED = 2
# Like lists of files, these name inputs, and so a repeat adds to them.
_LISTS_OF_INPUTS = ("--covariates", "--scatter-windows")


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation in a script would break as soon as a similar option was added.
        super().__init__(allow_abbrev=False, **options)
        for name in (None, "store"):
            self.register("action", name, _Store)

    def error(self, message: str) -> NoReturn:
        self.exit(MISUSED, f"emitomo: error: {message} (see {self.prog} --help)\n")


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
