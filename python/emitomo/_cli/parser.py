"""The parser. It notes which options were given, and never drops a repeated one in silence."""

import argparse
import re
import sys
from copy import copy
from difflib import get_close_matches
from functools import partial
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
        self._words: list[str] = []
        self._brief: argparse.ArgumentParser | None = None

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        self._words = _joined(sys.argv[1:] if args is None else args)
        return super().parse_known_args(self._words, namespace)

    def abridge(self, groups: dict[str, dict[str, str]], examples: str) -> None:
        """--help lists only these options, with these words. --help-all lists every one."""
        self.add_argument("--help-all", action=_FullHelp, help="list every option")
        self._brief = brief = argparse.ArgumentParser(
            self.prog,
            self.usage,
            self.description,
            f"{examples}\n{self.prog} --help-all lists every option.",
            formatter_class=partial(argparse.RawDescriptionHelpFormatter, max_help_position=30),
            add_help=False,
        )
        named = {(each.option_strings or [each.dest])[-1]: each for each in self._actions}
        for title, helps in groups.items():
            group = brief.add_argument_group(title)
            for name, text in helps.items():
                named[name].help = text
                group._add_action(copy(named[name]))  # noqa: SLF001

    def format_help(self) -> str:
        return self._brief.format_help() if self._brief else super().format_help()

    def error(self, message: str) -> NoReturn:
        commands = next((a.choices for a in self._actions if isinstance(a.choices, dict)), {})
        meant: Parser = next((commands[w] for w in self._words[:1] if w in commands), self)
        known = [flag for action in meant._actions for flag in action.option_strings]
        hint = _suggestion(message, self._words, known)
        self.exit(MISUSED, f"emitomo: error: {message}{hint} (see {meant.prog} --help)\n")


def _suggestion(message: str, words: list[str], flags: list[str]) -> str:
    """For a wrong choice, or else for the first unknown option. That may be a required one."""
    if wrong := re.search(r"invalid choice: '(.*)' \(choose from (.*)\)", message):
        close = get_close_matches(wrong[1].lower(), re.findall(r"[\w/-]+", wrong[2]), 1)
        return f"; did you mean {close[0]}?" if close else ""
    given = (word.partition("=")[0] for word in words if re.match(r"--?[A-Za-z]{2}", word))
    for word in (word for word in given if word not in flags):
        spelt = "--" + word.lstrip("-").lower().replace("_", "-")
        begun = [flag for flag in flags if flag.startswith(spelt)]
        if close := begun or get_close_matches(spelt, flags, 1, 0.75):
            return f"; did you mean {close[0]}, for {word}?"
    return ""


class _FullHelp(argparse.Action):
    def __init__(self, option_strings: list[str], help: str, **_: Any) -> None:
        super().__init__(option_strings, argparse.SUPPRESS, 0, default=argparse.SUPPRESS, help=help)

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        print(argparse.ArgumentParser.format_help(parser), end="")
        parser.exit()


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
