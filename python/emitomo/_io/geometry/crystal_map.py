"""Tables of the positions of a PET scanner's crystals."""

import re
from collections.abc import Iterable
from itertools import islice, takewhile
from pathlib import Path

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.errors import InputError, warn
from emitomo._core.units import conversion
from emitomo._io.fields import FieldTable, used
from emitomo._io.tables.text_table import MOST_TITLE_LINES, TextTable
from emitomo._io.text import parse_number, read_lines

_PLACES = ("x_mm", "y_mm", "z_mm")
_LABELS = (("ring",), ("det", "detector", "crystal"), ("layer",))
_UNIT_IN_TITLE = re.compile(r"(?i)(?:[\[(]|\bin |\bunits?\W+)(mm|cm|m|\w*met(?:er|re)s)\b")
_LEAST_RADIUS_MM = 10

FIELDS = FieldTable(
    "Crystal map",
    used(
        *("x", "y", "z", *_PLACES),
        note="in the heading's unit, or else the title's, or mm; a tiny scanner is warned of",
    ),
    used(*(key for keys in _LABELS for key in keys), note="how events name each crystal"),
)


def read_crystals(path: Path) -> tuple[Doubles, Doubles | None]:
    """Their positions in mm, and their rings, detectors and layers."""
    try:
        table = TextTable(path, _lacks, known=FIELDS.names)
    except InputError:
        if (columns := _by_position(path)) is None:
            raise
        top = islice(read_lines(path), MOST_TITLE_LINES)
        title = takewhile(lambda line: not re.match(r"""[\s"]*[-+.\d]""", line), top)
        positions, labels = columns[:, -3:] * _title_mm(path, title), columns[:, :-3]
    else:
        places = [key if key in table.keys else key[0] for key in _PLACES]
        named = [next((key for key in keys if key in table.keys), "") for keys in _LABELS]
        named = [key for key in named if key] if all(named[:2]) else []
        columns = table.numbers([*places, *named])
        scale = 1 if set(places) & set(_PLACES) else _title_mm(path, table.title)
        positions, labels = columns[:, :3] * scale, columns[:, 3:]
    if 0 < (radius := np.hypot(*positions.T[:2]).max()) < _LEAST_RADIUS_MM:
        warn(
            f"{path}: its crystals lie within {radius:.2g} mm of the axis; if they are in another "
            "unit, head the columns with it, as 'x (cm)'"
        )
    if not labels.shape[1]:
        return positions, None
    return positions, _whole(np.pad(labels, ((0, 0), (0, 3 - labels.shape[1]))))


def _lacks(keys: list[str]) -> list[str]:
    return [key[0] for key in _PLACES if key not in keys and key[0] not in keys]


def _title_mm(path: Path, title: Iterable[str]) -> float:
    """The size of the unit that these lines name. They may be about something else."""
    units = {unit.lower() for line in title for unit in _UNIT_IN_TITLE.findall(line)}
    sizes = {conversion(unit, "mm") or 1.0 for unit in units}
    if len(sizes) > 1:
        warn(f"{path}: its title names several units; taking mm, unless the headings name one")
    elif sizes - {1.0}:
        warn(f"{path}: taking the positions in {units.pop()}, as its title says")
        return sizes.pop()
    return 1.0


def _by_position(path: Path) -> Doubles | None:
    """STIR's maps need no headings: perhaps a ring, a detector and a layer, and then x, y and z."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_lines(path), 1):
        line = line.replace('"', "").strip(" \t;,")
        if not line or line.startswith("#"):
            continue
        if not rows and re.match(r"[^-+.\d]", line):  # a title
            # Headings that were not understood may name another order or unit.
            if re.search(r"(?i)(\b|_)[xyz](\b|_)", line) or number > MOST_TITLE_LINES:
                return None
            continue
        cells = re.split(r"[\s;]+" if re.search(r"\d[\t;]", line) else r"[\s,]+", line)
        if not rows and len(cells) not in (3, 5, 6):
            return None
        rows.append([parse_number(cell, f"a value on line {number}") for cell in cells])
        if len(rows[-1]) != len(rows[0]):
            raise InputError(f"line {number} has {len(cells)} values, and the first {len(rows[0])}")
    return np.array(rows) if rows else None


def _whole(labels: Doubles) -> Doubles:
    if (labels % 1).any() or np.abs(labels).max() >= 2**20:
        raise InputError("rings, detectors and layers must be whole numbers")
    return labels
