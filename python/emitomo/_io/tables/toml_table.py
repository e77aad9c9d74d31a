"""TOML tables that know which keys they may have, and of what type."""

import difflib
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from emitomo._core.errors import FileError, InputError
from emitomo._io.text import read_text

# A key's type is float, int, str, bool or dict; list, for a number or nested lists of numbers;
# a schema, for a table; or a list of one schema, for an array of tables.
Schema = Mapping[str, Any]
Table = dict[str, Any]

_TYPE_NAMES = {
    float: "a number",
    int: "a whole number",
    str: "text in quotes",
    bool: "true or false",
    dict: "a table",
    list: "a number or a list of numbers",
}


def read_toml(path: Path, schema: Schema, newest_version: int) -> Table:
    try:
        content = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}") from None
    version = content.get("version", 1)
    if _has_type(version, int) and not 1 <= version <= newest_version:
        raise InputError(f"has version {version}, and this emitomo reads up to {newest_version}")
    return _checked(content, {"version": int, **schema}, "the file")


@contextmanager
def within(place: str) -> Iterator[None]:
    """Put the names of the file and the table in front of errors that arise from it."""
    try:
        yield
    except InputError as error:
        raise FileError(f"{place}: {error}") from None


def required(table: Table, key: str) -> Any:
    if key not in table:
        raise InputError(f"the key '{key}' is missing")
    return table[key]


def _checked(table: object, schema: Schema, place: str) -> Table:
    if not isinstance(table, dict):
        raise InputError(f"{place} must be a table")
    checked: Table = {}
    for given, value in table.items():
        if (key := given.lower()) not in schema:
            close = difflib.get_close_matches(key, schema, 1)
            hint = f"did you mean '{close[0]}'?" if close else f"it may have {', '.join(schema)}"
            raise InputError(f"{place} has an unknown key {given[:40]!r}; {hint}")
        if key in checked:
            raise InputError(f"{place} has '{key}' twice")
        kind = schema[key]
        if isinstance(kind, Mapping):
            value = _checked(value, kind, f"[{key}]")
        elif isinstance(kind, list):
            tables = enumerate(value if isinstance(value, list) else [value], 1)
            value = [_checked(each, kind[0], f"[[{key}]] {n}") for n, each in tables]
        elif not _has_type(value, kind):
            raise InputError(f"'{key}' in {place} must be {_TYPE_NAMES[kind]}, not {value!r:.40}")
        checked[key] = value
    return checked


def _has_type(value: object, kind: type) -> bool:
    if kind is list and isinstance(value, list):
        return all(_has_type(each, list) for each in value)
    return type(value) in ((int, float) if kind in (float, list) else (kind,))
