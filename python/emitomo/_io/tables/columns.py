"""Which of a reader's columns each heading names, and in what unit.

A reader names a column with the unit that it wants, as `x_mm`, `time_s` or `gamma_kev`. A heading
with that name and any unit of the same kind is that column, and its numbers are converted.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from emitomo._core.errors import InputError
from emitomo._core.units import conversion, is_unit, split_unit
from emitomo._io.fields import warn_of_unknown_columns

_SAME_NAMES = {"t": "time"}
_REMARKS = re.compile(r"(comment|note|remark)s?|unnamed_\d+")


def key_of(heading: str) -> str:
    """'X (mm)' becomes 'x_mm'."""
    return re.sub(r"[\W_]+", "_", heading.lower()).strip("_")


def is_remark(key: str) -> bool:
    return bool(_REMARKS.fullmatch(key))


@dataclass(frozen=True)
class Column:
    heading: str
    key: str
    factor: float | None = 1.0  # None if the heading's unit is not one that will do

    def scale(self) -> float:
        """From the heading's unit to the key's."""
        if self.factor is None:
            raise InputError(
                f"the column {self.heading[:40]!r} has a unit that is unknown, or of another "
                f"kind; give it as '{self.key}'"
            )
        return self.factor


def columns_of(
    headings: Sequence[str], known: Sequence[str], *, any_suffix: bool = False
) -> list[Column]:
    """With `any_suffix`, the last word of 'x_yards' is taken for a unit, as one in brackets is."""
    keys = [key_of(heading) for heading in headings]
    wanted = [key for key in known if key not in keys and is_unit(key.rpartition("_")[2])]
    columns = []
    for heading, key in zip(headings, keys, strict=True):
        name, unit = split_unit(heading) if wanted and key not in known else (heading, None)
        if unit is None and any_suffix and key not in known:
            name, _, unit = key.rpartition("_")
        name = _SAME_NAMES.get(key_of(name), key_of(name))
        fitting = [
            Column(heading, each, conversion(unit, each.rpartition("_")[2]))
            for each in wanted
            if unit and each.rpartition("_")[0] == name
        ]
        fitting.sort(key=lambda column: column.factor is None)
        columns.append(fitting[0] if fitting else Column(heading, key))
    return columns


def warn_of_unread(path: Path, columns: Iterable[Column], known: Sequence[str]) -> None:
    unread = [each for each in columns if each.key and each.key not in known]
    headings = [each.heading for each in unread if not is_remark(each.key)]
    warn_of_unknown_columns(path, headings, known)
