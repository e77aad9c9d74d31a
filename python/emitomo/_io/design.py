"""The tables of an activation study."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._activation.design import FACTORS, Design
from emitomo._core.arrays import Doubles
from emitomo._core.errors import InputError

from .images import load_image, open_image
from .table import TextTable
from .text import PathLike, naming

_REQUIRED = ("image", "subject")


def read_design(path: PathLike, *, axes: str | None = None) -> Design:
    """Read a table, and the images that it lists. `axes` is as for `read_image`.

    Its columns are image, relative to the table, and subject. It may have condition, block and
    group. Any other column of numbers is a score.
    """
    return load_design(Path(path), [], axes)


def describe_design(path: Path) -> dict[str, Any] | None:
    """Without its images, or its subjects' names. None if it is another table."""
    try:
        table = TextTable.with_columns(path, _REQUIRED)
    except InputError:
        return None
    rows, place = table.rows(), table.keys.index("subject")
    subjects = len({cells[place] for _, cells in rows})
    return {"format": "design", "scans": len(rows), "subjects": subjects, "columns": table.keys}


def load_design(path: Path, inputs: list[Path], axes: str | None) -> Design:
    """Adds the files that it reads to `inputs`."""
    table = TextTable.with_columns(path, _REQUIRED)
    rows, factors, scores = table.rows(), dict[str, Any](), {}
    with naming(path):
        keys = [key for key in table.keys if key]
        for key, place in zip(keys, table.places(keys), strict=True):
            if key in ("image", *FACTORS):
                factors[key] = [cells[place] for _, cells in rows]
                blank = [line for line, cells in rows if cells[place].lower() in ("", "n/a")]
                if blank and (len(blank) < len(rows) or key in _REQUIRED):
                    raise InputError(f"line {blank[0]} has no {key}")
                continue
            values = np.full(len(rows), np.nan)
            for number, (line, cells) in enumerate(rows):
                with suppress(InputError):  # it may be a column of remarks, which no test will use
                    values[number] = table.number(cells, place, line)
            if not np.isnan(values).all():
                scores[table.headings[place]] = values.tolist()
        names, seen = factors.pop("image"), dict[Path, int]()
        files = [path.parent / name.replace("\\", "/") for name in names]
        for (line, _), file in zip(rows, files, strict=True):
            if "\0" in str(file) or not file.exists():
                raise InputError(f"line {line} names {str(file)!r}, which does not exist")
            if seen.setdefault(file.resolve(), line) != line:
                raise InputError(f"lines {seen[file.resolve()]} and {line} name the same image")
    stored = [open_image(file, axes=axes) for file in files]
    inputs += [path, *(file for each in stored for file in each.files)]
    return Design([load_image(each) for each in stored], scores=scores, names=names, **factors)


def read_markers(path: Path, images: list[Path]) -> list[Doubles]:
    """For each image, the rows of x_mm, y_mm and z_mm that have its name."""
    table = TextTable.with_columns(path, keys := ("image", "x_mm", "y_mm", "z_mm"))
    found: dict[str, list[list[float]]] = {}
    with naming(path):
        name, *places = table.places(keys)
        for line, cells in table.rows():
            own = found.setdefault(Path(cells[name].replace("\\", "/")).name, [])
            own.append([table.number(cells, place, line) for place in places])
        if lacking := [each.name for each in images if each.name not in found]:
            raise InputError(f"has no markers for {lacking[0]}")
    return [np.array(found[each.name]) for each in images]
