"""Tables of numbers, as spreadsheets and people save them."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.errors import InputError

from .text import naming, parse_number, read_text

_DELIMITERS = "\t;,| "


def read_columns(path: Path, names: Sequence[str]) -> Doubles:
    """The columns with these headings, in this order. Lines above the headings are a title."""
    lines = read_text(path).split("\n")
    with naming(path):
        start, delimiter, headings = _find_headings(lines, names)
        if twice := [name for name in names if headings.count(name) > 1]:
            raise InputError(f"has two columns '{twice[0]}'")
        rows = []
        for number, line in enumerate(lines[start:], start + 1):
            cells = _cells(line, delimiter)
            if not any(cells) or line.lstrip().startswith("#"):
                continue
            if any(cells[len(headings) :]):
                raise InputError(f"line {number} has more cells than there are headings")
            row = dict(zip(headings, cells, strict=False))
            rows.append([parse_number(row.get(n, ""), f"{n} on line {number}") for n in names])
        if not rows:
            raise InputError("has no rows below its headings")
    return np.array(rows)


def _find_headings(lines: list[str], names: Sequence[str]) -> tuple[int, str, list[str]]:
    missing = list(names)
    for number, line in enumerate(lines[:100], 1):
        for delimiter in _DELIMITERS:
            cells = _cells(line.lstrip("# "), delimiter)
            headings = [re.sub(r"[\W_]+", "_", cell.lower()).strip("_") for cell in cells]
            missing = min(missing, [name for name in names if name not in headings], key=len)
            if not missing:
                return number, delimiter, headings
    raise InputError(f"has no column headed {', '.join(missing)}")


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    try:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"is not a table: {error}") from None
    return [cell.strip() for cell in row]
