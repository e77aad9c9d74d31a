"""The fields of a format that bear on a value, a place or a time, and what becomes of each.

Each reader keeps one `FieldTable`. It drives the reader's warnings and refusals, and the manual's
list of fields is made from it.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal

from emitomo._core.errors import InputError, warn

Handling = Literal["used", "warned of", "refused"]
# The values that change nothing, or a test for them.
Neutral = tuple[object, ...] | Callable[[Any], bool]

_NEAR_MISS_LIKENESS = 0.88
_INDEX = re.compile(r"\s*\[\s*\d+\s*\]")


@dataclass(frozen=True)
class Field:
    names: tuple[str, ...]  # the spellings of one field, or fields that go together
    handling: Handling
    note: str  # a clause, for the manual and for the message
    neutral: Neutral = ()

    def is_neutral(self, value: Any) -> bool:
        if callable(self.neutral):
            return self.neutral(value)
        harmless = {_comparable(each) for each in self.neutral}
        return all(_comparable(each) in harmless for each in _elements(value))


def used(*names: str, note: str) -> Field:
    """The reader's own code acts on it, as `note` says."""
    return Field(names, "used", note)


def warned(*names: str, note: str, neutral: Neutral = ()) -> Field:
    """`note` says what is left out, and what the user can do about it."""
    return Field(names, "warned of", note, neutral)


def refused(*names: str, note: str, neutral: Neutral = ()) -> Field:
    """`note` says what is not supported."""
    return Field(names, "refused", note, neutral)


class FieldTable:
    def __init__(self, title: str, *fields: Field) -> None:
        self.title, self.fields = title, fields
        self.names = [name for field in fields for name in field.names]

    def review(self, path: Path, values_of: Callable[[str], Iterable[Any]]) -> None:
        """Refuse, or warn of, each field that is present and not neutral.

        `values_of` gives every value that the file has for a name. Use this within `naming(path)`.
        """
        for field in self.fields:
            for name in field.names if field.handling != "used" else ():
                value = next((v for v in values_of(name) if not field.is_neutral(v)), None)
                if value is None:
                    continue
                message = f"has {_stated(name, value)}: {field.note}"
                if field.handling == "refused":
                    raise InputError(message)
                warn(f"{path} {message}")

    def warn_of_near_misses(
        self, path: Path, keys: Iterable[str], *, harmless: Iterable[str] = ()
    ) -> None:
        """For formats that allow any key. `harmless` are real keys that resemble the table's."""
        known = {_letters(name): name for name in self.names}
        present = {_letters(key): key for key in keys}
        for letters in present.keys() - known.keys() - set(map(_letters, harmless)):
            if close := get_close_matches(letters, known, 1, _NEAR_MISS_LIKENESS):
                key, meant = present[letters][:60], known[close[0]]
                warn(f"{path}: the key '{key}' is not known, and is ignored; is it '{meant}'?")


def warn_of_unknown_columns(path: Path, unknown: Iterable[str], known: Iterable[str]) -> None:
    if names := ", ".join(repr(name[:40]) for name in unknown):
        warn(f"{path}: ignoring the column {names}; the known ones are {', '.join(known)}")


def _letters(key: str) -> str:
    return re.sub(r"[\s_!%]", "", _INDEX.sub("", key).lower()).replace("center", "centre")


def _elements(value: Any) -> list[Any]:
    if isinstance(value, str):
        return re.findall(r"[^,{}]+", value) if "{" in value else [value]
    return list(value) if isinstance(value, Iterable) else [value]


def _comparable(value: Any) -> float | str:
    try:
        return float(value)
    except (TypeError, ValueError):
        return _letters(str(value))


def _stated(name: str, value: Any) -> str:
    """The name, with the value if that is short and plain. A nested one may name a patient."""
    elements = _elements(value)
    if len(elements) > 6 or not all(isinstance(each, str | int | float) for each in elements):
        return f"'{name}'"
    return f"'{name}' = {', '.join(str(each).strip() for each in elements)[:60]}"
