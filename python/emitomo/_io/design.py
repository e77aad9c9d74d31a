"""The tables of an activation study."""

from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._activation.design import FACTORS, Design, squeezed
from emitomo._core.arrays import Doubles
from emitomo._core.errors import InputError, warn
from emitomo._io.images.files import load_image, open_image
from emitomo._io.tables.columns import is_remark
from emitomo._io.tables.text_table import TextTable

from .fields import FieldTable, used
from .text import PathLike, naming

_REQUIRED = ("image", "subject")
_NEAR_MISS_LIKENESS = 0.8
_OTHER_WORDS = {"cond": "condition", "task": "condition", "state": "condition", "grp": "group"}

FIELDS = FieldTable(
    "Tables of an activation study",
    used("image", note="a scan's file, relative to the design; of a marker, its image's name"),
    used("subject", note="scans are realigned and relabelled within each"),
    used("condition", "group", note="a contrast compares their values"),
    used("block", note="labels are exchanged only within one"),
    used("x_mm", "y_mm", "z_mm", note="a marker's place in its image's world coordinates"),
)


def read_design(path: PathLike, *, axes: str | None = None) -> Design:
    """Read the table of an activation study, and the images that it lists.

    Args:
        path: A table with a row for each scan. It needs the columns 'image', with paths relative to
            the table, and 'subject'. It may have 'condition', 'block' and 'group'. Any other column
            of numbers is a score.
        axes: Where the indices point in the patient, as for `read_image`.

    Returns:
        A `Design`, for `activation`.

    Example:
        >>> len(emitomo.read_design("design.tsv").images)
        12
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
                _review_labels(path, key, factors[key])
                continue
            values = np.full(len(rows), np.nan)
            for number, (line, cells) in enumerate(rows):
                with suppress(InputError):  # a score with gaps is refused if a test uses it
                    values[number] = table.number(cells, place, line)
            if is_score := not np.isnan(values).all():
                scores[table.headings[place]] = values.tolist()
            if any(cells[place] for _, cells in rows) and not is_remark(key):
                _review_column(table, place, is_score)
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


def _review_labels(path: Path, key: str, labels: list[str]) -> None:
    """A slip of the hand would take a scan out of its subject or its condition."""
    spellings = {squeezed(label): label for label in labels}
    for name, label in spellings.items():
        if (bare := name.rstrip(".,;: ")) != name and spellings.get(bare):
            warn(f"{path}: taking {label!r} as another {key} than {spellings[bare]!r}")


def _review_column(table: TextTable, place: int, is_score: bool) -> None:
    """Without the factor that a heading was meant for, other scans would be relabelled."""
    key, column = table.keys[place], f"the column {table.headings[place][:40]!r}"
    absent = [factor for factor in FACTORS if factor not in table.keys]
    words = [_OTHER_WORDS.get(word, word) for word in [key, *key.split("_")]]
    meant = [m for word in words for m in get_close_matches(word, absent, 1, _NEAR_MISS_LIKENESS)]
    hint = f"; is it '{meant[0]}'?" if meant else ""
    if not is_score:
        known = ", ".join(("image", *FACTORS))
        warn(f"{table.path}: ignoring {column}, which is none of {known} and has no numbers{hint}")
    elif meant:
        warn(f"{table.path}: taking {column} as a score{hint}")


def read_markers(path: Path, images: list[Path]) -> list[Doubles]:
    """For each image, the rows of x_mm, y_mm and z_mm that have its name."""
    table = TextTable.with_columns(path, keys := ("image", "x_mm", "y_mm", "z_mm"))
    found: dict[Path, list[list[float]]] = {}
    with naming(path):
        name, *places = table.places(keys)
        for line, cells in table.rows():
            own = found.setdefault(Path(cells[name].replace("\\", "/")), [])
            own.append([table.number(cells, place, line) for place in places])
        listed = [_listed_as(image, images, list(found), path.parent) for image in images]
    return [np.array(found[each]) for each in listed]


def _listed_as(image: Path, images: list[Path], listed: list[Path], folder: Path) -> Path:
    """Folders count only where the name of the file does not settle it."""
    fitting = [each for each in listed if each.name == image.name]
    if not fitting:
        raise InputError(f"has no markers for {image.name}")
    if len(fitting) > 1 or len({each.resolve() for each in images if each.name == image.name}) > 1:
        fitting = [f for f in fitting if image.resolve() in (f.resolve(), (folder / f).resolve())]
    if len(fitting) != 1:
        raise InputError(f"does not tell {image} from others of its name; give each one's folder")
    return fitting[0]
