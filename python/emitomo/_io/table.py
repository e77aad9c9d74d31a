"""Tables, as spreadsheets and people save them. They are read a line at a time."""

import csv
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.errors import InputError

from .text import meaning_of_comma, naming, narrowed, parse_number, read_lines
from .workbook import is_workbook, workbook_lines

_DELIMITERS = "\t;,| "
MOST_TITLE_LINES, _SAMPLE_LINES, _MOST_ROWS = 100, 200, 2 * 10**6
BLANKS = ("", "n/a", "na", "nan", "#n/a", "-", ".")
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # and not a spreadsheet's error
_WORDS = {"true": "1", "false": "0"}


def key_of(heading: str) -> str:
    """'X (mm)' becomes 'x_mm'."""
    return re.sub(r"[\W_]+", "_", heading.lower()).strip("_")


class TextTable:
    """Its headings are the first line that `lacks` finds nothing missing from.

    Lines above that are a title. If no line will do, the error names the least that was missing.
    """

    def __init__(
        self, path: Path, lacks: Callable[[list[str]], Sequence[str]], *, numeric: bool = False
    ) -> None:
        """With `numeric`, headings count only if numbers, or units and numbers, follow them."""
        self.path, missing = path, lacks([])
        with naming(path):
            self._lines = workbook_lines if is_workbook(path) else read_lines
            start = list(islice(self._lines(path), MOST_TITLE_LINES + _SAMPLE_LINES))
            for number, line in enumerate(start[:MOST_TITLE_LINES]):
                for self.delimiter in _DELIMITERS:
                    self.headings = self._headings(narrowed(line).lstrip("# "))
                    self.keys = [key_of(heading) for heading in self.headings]
                    below = start[number + 1 :]
                    if lacked := lacks(self.keys):
                        missing = min(missing, lacked, key=len)
                    elif not numeric or self._numbers_follow(below):
                        self.title, self.skipped = start[:number], number + 1
                        cells = (cell for line in below for cell in self.cells(line))
                        self._comma = meaning_of_comma(cells) or ("." * (self.delimiter == ";"))
                        return
            raise InputError(f"has no column headed {', '.join(missing)}")

    def _headings(self, line: str) -> list[str]:
        if self.delimiter == " ":  # a unit in brackets belongs to the word before it
            line = re.sub(r"(?<=\S) +(?=[\[(])", "_", line)
        return self.cells(line)

    def _numbers_follow(self, lines: list[str]) -> bool:
        rows = (self.cells(line) for line in lines if not _COMMENT.match(line))
        for cells in islice(filter(any, rows), 2):
            if sum(bool(re.fullmatch(r"[-+\d.,eE]*\d\.?|n/a", cell)) for cell in cells) > 1:
                return True
            if any(len(cell) > 12 or key_of(cell).startswith("time") for cell in cells):
                return False
        return False

    @classmethod
    def with_columns(cls, path: Path, keys: Sequence[str]) -> "TextTable":
        return cls(path, lambda found: [key for key in keys if key not in found])

    def cells(self, line: str) -> list[str]:
        if self.delimiter == " " and '"' not in line:
            return line.split()
        try:
            row = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"is not a table: {error}") from None
        return [cell.strip() for cell in row]

    def places(self, keys: Sequence[str]) -> list[int]:
        if twice := [key for key in keys if self.keys.count(key) > 1]:
            raise InputError(f"has two columns '{twice[0]}'")
        return [self.keys.index(key) for key in keys]

    def rows(self) -> list[tuple[int, list[str]]]:
        """The number and the cells of each line that is not empty or a comment."""
        with naming(self.path):
            lines = list(
                islice(self._lines(self.path), self.skipped, self.skipped + _MOST_ROWS + 1)
            )
            if len(lines) > _MOST_ROWS:
                raise InputError(f"has over {_MOST_ROWS:,} rows, which is too many")
            if not (rows := list(self._rows(lines, self.skipped + 1))):
                raise InputError("has no rows below its headings")
        return rows

    def number(self, cells: list[str], place: int, line: int, blank: float | None = None) -> float:
        """`blank` stands for a cell with no value, which is otherwise an error."""
        cell = cells[place].lower()
        if blank is not None and cell in BLANKS:
            return blank
        return parse_number(
            _WORDS.get(cell, cell), f"{self.keys[place]} on line {line}", self._comma
        )

    def chunks(
        self, keys: Sequence[str], size: int, *, blank: Sequence[str] = ()
    ) -> Iterator[Doubles]:
        """The numbers in these columns. In those of `blank`, an empty cell is 0."""
        with naming(self.path):
            lines, first = islice(self._lines(self.path), self.skipped, None), self.skipped + 1
            places, blanks = self.places(keys), dict.fromkeys(blank, 0.0)
            while batch := list(islice(lines, size)):
                if (numbers := self._plain(batch, places)) is None:
                    rows = [
                        [self.number(cells, n, line, blanks.get(self.keys[n])) for n in places]
                        for line, cells in self._rows(batch, first)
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
            if any(cells) and not _COMMENT.match(line) and cells != self.headings:
                if any(cells[len(self.keys) :]):
                    raise InputError(f"line {number} has more cells than there are headings")
                yield number, cells + [""] * (len(self.keys) - len(cells))

    def _plain(self, lines: list[str], places: list[int]) -> Doubles | None:
        """The quick way, for lines of nothing but numbers."""
        try:
            with warnings.catch_warnings(action="ignore"):
                delimiter = None if self.delimiter == " " else self.delimiter
                numbers = np.loadtxt(lines, delimiter=delimiter, ndmin=2, comments=None)
        except ValueError:
            return None
        whole = numbers.shape[1] == len(self.keys) and np.isfinite(numbers).all()
        return numbers[:, places] if whole else None
