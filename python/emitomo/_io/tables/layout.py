"""What a spreadsheet's table has besides one line of headings and a line for each row."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice, zip_longest
from pathlib import Path

from emitomo._core.errors import InputError, warn
from emitomo._core.units import conversion, is_unit, split_unit

BLANKS = ("", "n/a", "na", "nan", "#n/a", "-", ".")
_MOST_LINES_IN_A_CELL = 20
# Each needs text within its quote, so that ditto marks and inches join no rows.
_OPENS = re.compile(r'(^|[\t;,|]) ?"[^"\t;,|](""|[^"])*$')
_CLOSES = re.compile(r'((""|[^"])*(""|[^"\t;,|]))?"([\t;,|]|$)')
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|(sum|mean|average):?", re.IGNORECASE)


def whole_rows(source: Iterable[str]) -> Iterator[str]:
    """Joins the lines of a cell in quotes. Empty ones take their place, to keep the numbering."""
    lines, ahead = iter(source), list[str]()
    while (line := ahead.pop(0) if ahead else next(lines, None)) is not None:
        if '"' not in line:  # as in millions of events
            yield line
            continue
        joined = 0
        while line.count('"') % 2 and _OPENS.search(line):
            ahead += islice(lines, _MOST_LINES_IN_A_CELL - len(ahead))
            last = next((n for n, each in enumerate(ahead) if '"' in each.replace('""', "")), None)
            if last is None or not _CLOSES.match(ahead[last]):
                break
            line, ahead = " ".join([line, *ahead[: last + 1]]), ahead[last + 1 :]
            joined += last + 1
        yield line
        yield from [""] * joined


def with_units(headings: list[str], below: list[str]) -> list[str] | None:
    """The headings with the units in the row below them. None if that row has anything else."""
    units = ["" if cell.lower() in BLANKS else cell.strip("[]()") for cell in below]
    if not any(units) or any(units[len(headings) :]) or not all(map(is_unit, filter(None, units))):
        return None
    pairs = zip_longest(headings, units[: len(headings)], fillvalue="")
    return [_with_unit(heading, unit) for heading, unit in pairs]


def _with_unit(heading: str, unit: str) -> str:
    own = split_unit(heading)[1]
    if unit and own and conversion(own, unit) != 1:
        raise InputError(f"the column {heading[:40]!r} has another unit, {unit}, below its heading")
    return f"{heading} ({unit})" if unit and not own else heading


def without_summaries(
    path: Path, rows: Iterable[tuple[int, list[str]]]
) -> Iterator[tuple[int, list[str]]]:
    for line, cells in rows:
        if _SUMMARY.fullmatch(label := next(filter(None, cells))):
            warn(f"{path}: leaving out line {line}, whose {label!r} is not a measurement")
        else:
            yield line, cells
