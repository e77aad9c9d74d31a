"""The first sheet of an Excel workbook, as lines of text."""

import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

from emitomo._core.errors import EmitomoError, InputError

from .text import naming, read_start

_MOST_BYTES, _MOST_COLUMNS = 2**28, 1000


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
