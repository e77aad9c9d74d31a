"""Writing tables."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .output import staged
from .text import PathLike


def write_table(
    rows: Sequence[Mapping[str, Any]], path: PathLike, *, columns: Sequence[str] = ()
) -> None:
    """Write rows with tabs between the cells, or with commas if the name ends in .csv.

    `columns` come first, and are headed even if there is no row.
    """
    path, keys = Path(path), list(dict.fromkeys(key for row in [columns, *rows] for key in row))
    with staged(path) as staging, staging.path_for(path).open("w", 1, "utf-8", newline="") as file:
        delimiter = "," if path.suffix.lower() == ".csv" else "\t"
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerow(map(_text, keys))
        writer.writerows([_text(row.get(key)) for key in keys] for row in rows)


def _text(value: Any) -> str:
    if isinstance(value, str):  # a spreadsheet would run a name that looks like a formula
        return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value
    if value is None or value != value:
        return "n/a"
    return f"{value:.8g}"
