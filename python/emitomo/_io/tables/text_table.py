"""Tables, as spreadsheets and people save them. They are read a line at a time."""

import csv
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.errors import InputError, warn
from emitomo._io.text import meaning_of_comma, naming, narrowed, parse_number, read_lines

from .columns import Column, columns_of, warn_of_unread
from .columns import key_of as key_of
from .layout import BLANKS, whole_rows, with_units, without_summaries
from .workbook import is_workbook, workbook_lines

_DELIMITERS = "\t;,| "
MOST_TITLE_LINES, _SAMPLE_LINES, _MOST_ROWS = 100, 200, 2 * 10**6
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # and not a spreadsheet's error
_GUARD = re.compile(r"^'(?= *[-+=@])")  # keeps a spreadsheet from running a name as a formula
_WORDS = {"true": "1", "false": "0"}
CLOCK_TIME = re.compile(r"([\d./-]{8,10}[ T])?\d+(:\d\d){1,2}([.,]\d+)?( ?[ap]m)?", re.IGNORECASE)
_SPACED_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}([ ']\d{3})+(\.\d+)?")
_POINT_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+")


class TextTable:
    """Its headings are the first line that `lacks` finds nothing missing from.

    Lines above that are a title. If no line will do, the error names the least that was missing.

    `known` are all the columns that the reader can use, named with their units, as `x_mm`. A
    heading in another unit, as `X (cm)`, gets that key, and its numbers come converted. Asking for
    columns, by `places`, `chunks` or `numbers`, warns once of those neither asked for nor known.
    """

    def __init__(
        self,
        path: Path,
        lacks: Callable[[list[str]], Sequence[str]],
        *,
        numeric: bool = False,
        known: Sequence[str] = (),
    ) -> None:
        """With `numeric`, headings count only if numbers, or units and numbers, follow them.

        The row of units is then left to the caller. Otherwise it becomes part of the headings.
        """
        self.path, missing, headed = path, lacks([]), 0
        self._known, self._numeric, self._reviewed = known, numeric, False
        self._thousands: dict[int, bool] = {}
        with naming(path):
            self._read = workbook_lines if is_workbook(path) else read_lines
            start = list(islice(self._lines(), MOST_TITLE_LINES + _SAMPLE_LINES))
            for number, line in enumerate(start[:MOST_TITLE_LINES]):
                for self.delimiter in _DELIMITERS:
                    self.headings = self._as_typed = self._headings(narrowed(line).lstrip("# "))
                    below = start[number + 1 :]
                    if not numeric:
                        below = self._take_units(below)
                    self._columns = self._matched(lacks)
                    self.keys = [column.key for column in self._columns]
                    if lacked := lacks(self.keys):
                        missing = min(missing, lacked, key=len)
                    elif not numeric or self._numbers_follow(below):
                        self.title, self.skipped = start[:number], len(start) - len(below)
                        self._sample = [self.cells(x) for x in below if not _COMMENT.match(x)]
                        self._shown = meaning_of_comma(c for row in self._sample for c in row)
                        self._comma = self._shown or ("." * (self.delimiter == ";"))
                        return
                    elif self.delimiter != " ":
                        headed = number + 1
            if headed:
                raise InputError(
                    f"has no rows of plain numbers below the headings on line {headed}"
                )
            raise InputError(f"has no column headed {', '.join(missing)}")

    def _lines(self) -> Iterator[str]:
        return whole_rows(self._read(self.path))

    def _take_units(self, below: list[str]) -> list[str]:
        """Adds a row of units to the headings, and returns the lines that are left."""
        first = next((n for n, line in enumerate(below) if line.strip()), None)
        if first is None or len(self.headings) < 2:
            return below
        if not (headings := with_units(self.headings, self.cells(below[first].lstrip("# ")))):
            return below
        self.headings = headings
        return below[first + 1 :]

    def _matched(self, lacks: Callable[[list[str]], Sequence[str]]) -> list[Column]:
        columns = columns_of(self.headings, self._known)
        if lacks([column.key for column in columns]):  # so that a refusal can name the unit
            return columns_of(self.headings, self._known, any_suffix=True)
        return columns

    def _headings(self, line: str) -> list[str]:
        if self.delimiter == " ":  # a unit in brackets belongs to the word before it
            line = re.sub(r"(?<=\S) +(?=[\[(])", "_", line)
        return self.cells(line)

    def _numbers_follow(self, lines: list[str]) -> bool:
        rows = (self.cells(line) for line in lines if not _COMMENT.match(line))
        for cells in islice(filter(any, rows), 2):
            numbers = sum(bool(re.fullmatch(r"[-+\d.,eE]*\d\.?|n/a", cell)) for cell in cells)
            if numbers + any(map(CLOCK_TIME.fullmatch, cells)) > 1:
                return True
            if any(len(cell) > 12 or key_of(cell).startswith("time") for cell in cells):
                return False
        return False

    @classmethod
    def with_columns(cls, path: Path, keys: Sequence[str]) -> "TextTable":
        return cls(path, lambda found: [key for key in keys if key not in found], known=keys)

    def cells(self, line: str) -> list[str]:
        if self.delimiter == " " and '"' not in line:
            return line.split()
        try:
            row = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"is not a table: {error}") from None
        cells = [cell.strip() for cell in row]
        return [_GUARD.sub("", cell) for cell in cells] if "'" in line else cells

    def places(self, keys: Sequence[str]) -> list[int]:
        if twice := [key for key in keys if self.keys.count(key) > 1]:
            raise InputError(f"has two columns '{twice[0]}'")
        places = [self.keys.index(key) for key in keys]
        for place in places:
            self._columns[place].scale()
        if not self._reviewed:
            self._reviewed = True
            warn_of_unread(self.path, self._columns, list(dict.fromkeys([*keys, *self._known])))
        return places

    def rows(self) -> list[tuple[int, list[str]]]:
        """The number and the cells of each line that is not empty or a comment."""
        with naming(self.path):
            lines = list(islice(self._lines(), self.skipped, self.skipped + _MOST_ROWS + 1))
            if len(lines) > _MOST_ROWS:
                raise InputError(f"has over {_MOST_ROWS:,} rows, which is too many")
            found = self._rows(lines, self.skipped + 1)
            if not (rows := list(without_summaries(self.path, found) if self._numeric else found)):
                raise InputError("has no rows below its headings")
        return rows

    def number(self, cells: list[str], place: int, line: int, blank: float | None = None) -> float:
        """`blank` stands for a cell with no value, which is otherwise an error."""
        cell = cells[place].lower()
        if blank is not None and cell in BLANKS:
            return blank
        name = f"{self.keys[place]} on line {line}"
        if ":" in cell and CLOCK_TIME.fullmatch(cell):
            raise InputError(f"{name} is the clock time {cell}; give the seconds since time zero")
        if self._points_mark_thousands(place) and _POINT_GROUPS.fullmatch(cell):
            cell = cell.replace(".", "")
        if _SPACED_GROUPS.fullmatch(cell):
            cell = re.sub("[ ']", "", cell)
        number = parse_number(_WORDS.get(cell, cell), name, self._comma)
        return number * self._columns[place].scale()

    def _points_mark_thousands(self, place: int) -> bool:
        if place not in self._thousands:
            self._thousands[place] = self._judge_points(place)
        return self._thousands[place]

    def _judge_points(self, place: int) -> bool:
        """Is 12.500 over twelve thousand? Only a column with no other kind of point is in doubt."""
        cells = [row[place] for row in self._sample if len(row) > place]
        pointed = [cell for cell in cells if re.fullmatch(r"[-+\d.eE]*\.[-+\deE]+", cell)]
        whole = [abs(int(cell)) for cell in cells if re.fullmatch(r"[+-]?\d{1,18}", cell)]
        if not pointed or not all(map(_POINT_GROUPS.fullmatch, pointed)):
            return False
        if max(whole, default=0) > 999:
            return False
        if meaning_of_comma(cells) == "." or any(cell.count(".") > 1 for cell in pointed):
            return True
        column = f"the column {self.headings[place][:40]!r}"
        if self._shown == ".":
            warn(
                f"{self.path}: as its decimal mark is the comma, points in {column} mark thousands"
            )
            return True
        # A program that writes 850 without decimals would not pad 12.5 with zeros.
        padded = [cell for cell in pointed if cell.endswith("0")] if any(whole) else []
        example = (padded or pointed)[0]
        doubt = f"{column} has {example} among whole numbers, where the point may mark thousands"
        if padded and self.delimiter == ";":
            raise InputError(f"{doubt}; save the table without marks for thousands")
        if padded or (whole and self.delimiter == ";"):
            warn(f"{self.path}: {doubt}; taking it as a decimal point")
        return False

    def chunks(
        self, keys: Sequence[str], size: int, *, blank: Sequence[str] = ()
    ) -> Iterator[Doubles]:
        """The numbers in these columns. In those of `blank`, an empty cell is 0."""
        with naming(self.path):
            lines, first = islice(self._lines(), self.skipped, None), self.skipped + 1
            places, blanks = self.places(keys), dict.fromkeys(blank, 0.0)
            while batch := list(islice(lines, size)):
                if (numbers := self._plain(batch, places)) is None:
                    rows = [
                        [self.number(cells, n, line, blanks.get(self.keys[n])) for n in places]
                        for line, cells in without_summaries(self.path, self._rows(batch, first))
                    ]
                    numbers = np.array(rows).reshape(-1, len(keys))
                yield numbers
                first += len(batch)

    def numbers(self, keys: Sequence[str]) -> Doubles:
        parts = list(islice(self.chunks(keys, _MOST_ROWS), 2))
        with naming(self.path):
            if len(parts) > 1:
                raise InputError(f"has over {_MOST_ROWS:,} rows, which is too many")
            if not parts or not len(parts[0]):
                raise InputError("has no rows below its headings")
        return parts[0]

    def _rows(self, lines: list[str], first: int) -> Iterator[tuple[int, list[str]]]:
        for number, line in enumerate(lines, first):
            cells = self.cells(line)
            if any(cells) and not _COMMENT.match(line) and cells != self._as_typed:
                if any(cells[len(self.keys) :]):
                    raise InputError(f"line {number} has more cells than there are headings")
                yield number, cells + [""] * (len(self.keys) - len(cells))

    def _plain(self, lines: list[str], places: list[int]) -> Doubles | None:
        """The quick way, for lines of nothing but numbers."""
        if any(map(self._points_mark_thousands, places)):
            return None
        try:
            with warnings.catch_warnings(action="ignore"):
                delimiter = None if self.delimiter == " " else self.delimiter
                numbers = np.loadtxt(lines, delimiter=delimiter, ndmin=2, comments=None)
        except ValueError:
            return None
        whole = numbers.shape[1] == len(self.keys) and np.isfinite(numbers).all()
        return numbers[:, places] * [self._columns[n].scale() for n in places] if whole else None
