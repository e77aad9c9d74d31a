"""Writing tables."""

import csv
import json
import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from emitomo._core.errors import FileError
from emitomo._io.output import as_plain, staged
from emitomo._io.text import PathLike

from .workbook import write_workbook

# Endings that promise something other than text in rows.
_OTHER_FORMATS = (
    *(".xls", ".xlsm", ".xlsb", ".ods", ".numbers", ".doc", ".docx", ".odt", ".pdf", ".png"),
    *(".xml", ".html", ".htm", ".toml", ".yaml", ".parquet", ".feather", ".h5", ".mat"),
    *(".npy", ".npz", ".nii", ".dcm", ".hv", ".gz", ".bz2", ".xz", ".zip"),
)


def write_table(
    rows: Sequence[Mapping[str, Any]], path: PathLike, *, columns: Sequence[str] = ()
) -> None:
    """Write a list of rows as a table.

    Args:
        rows: A dictionary for each row, from the columns' names to the values.
        path: The file to write. A name that ends in .csv, .xlsx or .json chooses that format.
            Otherwise the cells have tabs between them.
        columns: The names of columns to put first. They get a heading even if there are no rows.

    Example:
        >>> emitomo.write_table([{"region": "liver", "mean": 2.4}], "regions.csv")
    """
    path, keys = Path(path), list(dict.fromkeys(key for row in [columns, *rows] for key in row))
    if (ending := path.suffix.lower()) in _OTHER_FORMATS:
        raise FileError(
            f"{path}: a table is not written as {ending}; use .tsv, .csv or .xlsx, or .json"
        )
    lines: list[list[Any]] = [keys, *([row.get(key) for key in keys] for row in rows)]
    with staged(path) as staging:
        if ending == ".xlsx":
            write_workbook([list(map(_cell, line)) for line in lines], staging.path_for(path))
            return
        if ending == ".json":
            staging.write_text(path, json_text(rows))
            return
        with staging.path_for(path).open("w", 1, "utf-8", newline="") as file:
            delimiter = "," if ending == ".csv" else "\t"
            writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
            writer.writerows(map(_text, line) for line in lines)


def json_text(rows: Sequence[Mapping[str, Any]]) -> str:
    """A list of objects. JSON has no NaN, so that is null."""
    plain = [{key: _json_value(value) for key, value in row.items()} for row in rows]
    return json.dumps(plain, indent=2, default=as_plain) + "\n"


def _json_value(value: Any) -> Any:
    return None if isinstance(value, Real) and not math.isfinite(value) else value


def _cell(value: Any) -> str | float:
    if isinstance(value, str):
        return value
    return float(value) if value is not None and math.isfinite(value) else _text(value)


def _text(value: Any) -> str:
    if isinstance(value, str):  # a spreadsheet would run a name that looks like a formula
        return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value
    if value is None or value != value:
        return "n/a"
    return str(int(value)) if isinstance(value, Integral) else f"{value:.8g}"
