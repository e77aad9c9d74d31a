"""Nested facts, such as a record's, as lines of text."""

from collections.abc import Iterator, Mapping
from typing import Any

_MOST_LISTED = 9


def fact_rows(facts: Mapping[Any, Any], depth: int = 0) -> Iterator[tuple[int, str, str]]:
    """The depth, the name and the value of each."""
    for key, value in facts.items():
        name = str(key).replace("_", " ")
        if isinstance(value, list) and value and isinstance(value[0], Mapping):
            value = dict(enumerate(value, 1))
        if not isinstance(value, Mapping):
            yield depth, name, fact_text(value)
        elif value:
            yield depth, name, ""
            yield from fact_rows(value, depth + 1)


def fact_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        few = len(value) <= _MOST_LISTED
        return ", ".join(map(fact_text, value)) if few else f"{len(value)} values"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
