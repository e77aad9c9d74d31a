"""Excel workbooks. The first sheet is read as lines of text."""

import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

from emitomo._core.errors import EmitomoError, InputError
from emitomo._io.text import naming, read_start

_MOST_BYTES, _MOST_COLUMNS = 2**28, 1000
_SHEET_ROWS, _SHEET_COLUMNS = 2**20, 2**14


def is_workbook(path: Path) -> bool:
    start = read_start(path, 4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError("is in Excel's old format; save it as .xlsx or as CSV")
    return start == b"PK\x03\x04"


def workbook_lines(path: Path) -> Iterator[str]:
    import openpyxl

    with naming(path), path.open("rb") as file:
        try:
            if sum(each.file_size for each in zipfile.ZipFile(file).infolist()) > _MOST_BYTES:
                raise InputError(f"unpacks to over {_MOST_BYTES >> 20} MB, which is too large")
            with warnings.catch_warnings(action="ignore"):  # of styles and extensions
                sheet = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets[0]
            sheet.reset_dimensions()
            for row in sheet.iter_rows(values_only=True):
                cells = ("" if cell is None else str(cell) for cell in row[:_MOST_COLUMNS])
                yield "\t".join(" ".join(cell.split()) for cell in cells)
        except EmitomoError:
            raise
        except Exception:  # whatever its XML parser or zipfile makes of the damage
            raise InputError("is damaged, or is not an Excel workbook") from None


def write_workbook(lines: list[list[str | float]], path: Path) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(lines) > _SHEET_ROWS or len(lines[0]) > _SHEET_COLUMNS:
        raise InputError("the table is larger than a sheet of Excel; write it as .tsv or .csv")
    book = openpyxl.Workbook()
    for row, line in enumerate(lines, 1):
        for column, value in enumerate(line, 1):
            cell = book.worksheets[0].cell(row, column)
            if isinstance(value, str):
                cell.value = ILLEGAL_CHARACTERS_RE.sub(" ", value)
                cell.data_type = "s"  # never a formula, whatever it starts with
            else:
                cell.value = value
    book.save(path)
