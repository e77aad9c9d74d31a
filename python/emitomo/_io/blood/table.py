"""Blood curves in tables with headings: BIDS, PMOD and spreadsheets."""

import re
from pathlib import Path

import numpy as np

from emitomo._core.errors import InputError
from emitomo._core.units import conversion, split_unit
from emitomo._io.bids import sidecar
from emitomo._io.fields import warn_of_unknown_columns
from emitomo._io.tables.columns import is_remark, key_of
from emitomo._io.tables.layout import BLANKS
from emitomo._io.tables.text_table import CLOCK_TIME, TextTable

from .fields import Reading, read_decay, read_sidecar, without_decay

_TIME = re.compile(r"(sample_|mid_?|elapsed_)?(time|t|zeit|seconds|minutes)(_.*)?")
_PREFERRED = ("whole_?blood", "blood", "activity|conc|count|cps|value")
_PER_MASS = re.compile(r"[_ ,/]([kMmnuµ]?(?:Bq|Ci)[/_].*)$", re.IGNORECASE)
# Other curves, which `column` can ask for, and the samples' numbers.
_OTHER_CURVES = re.compile(
    r".*(blood|plasma|parent|metabolite|hplc).*|water|oxygen|(sample|tube|no|nr|id)(_(no|nr|id))?"
)
_Rows = list[tuple[int, list[str]]]


def open_table(path: Path) -> TextTable:
    return TextTable(path, _lacks, numeric=True)


def _lacks(keys: list[str]) -> list[str]:
    timed = any(_TIME.fullmatch(key) for key in keys)
    others = [key for key in keys if key and not _TIME.fullmatch(key)]
    return ["time"] * (not timed) + ["activity"] * (not others)


def read_table(path: Path, wanted: str | None, *, or_default: bool = False) -> Reading:
    """With `or_default`, a table that lacks the `wanted` column gives its usual one."""
    table = open_table(path)
    separated = not wanted and table.keys == ["time", "water", "oxygen"]
    rows, own = table.rows(), 1 if separated else _curve_column(table, wanted, or_default)
    clocks = [n for n, key in enumerate(table.keys) if _TIME.fullmatch(key)]
    clock = min(clocks, key=lambda n: bool(CLOCK_TIME.fullmatch(rows[-1][1][n])))
    places, heading = (clock, own), table.headings[own]
    keys = [table.keys[n] for n in places]
    time_unit, unit = split_unit(table.headings[clock])[1], _activity_unit(heading)
    labels = [heading, *table.title]
    below = [rows[0][1][n].strip("[]()") for n in places]
    if not any(re.match(r"[-+.,]*\d(?!/)", cell) for cell in below):  # a row of units
        time_unit = time_unit if below[0].lower() in BLANKS else below[0]
        unit = unit if below[1].lower() in BLANKS else without_decay(below[1]) or unit
        labels, rows = [below[1], *labels], rows[1:]
    if keys[0] in ("seconds", "minutes"):
        time_unit = keys[0]

    elapsed = _elapsed_seconds(rows, clock, time_unit)
    times = elapsed or [table.number(cells, clock, line, np.nan) for line, cells in rows]
    values = [table.number(cells, own, line, np.nan) for line, cells in rows]
    kind = "PMOD" if all("[" in table.headings[n] for n in places) else "table"
    if keys[0] == "time" and re.search("_radioactivity$|_fraction$", keys[1]):
        kind = "BIDS"
    reading = Reading(kind, heading, np.array(times), np.array(values), time_unit, unit)
    if separated:  # the two inputs add up to the whole blood
        reading.heading = "water + oxygen"
        reading.values += [table.number(cells, 2, line, np.nan) for line, cells in rows]
    read_sidecar(path, reading, sidecar(path)[0], keys)
    for label in labels:
        read_decay(path, reading, label)
    if elapsed or (kind == "BIDS" and not reading.time_unit):
        reading.time_unit = "s"

    unread = [
        table.headings[n]
        for n, key in enumerate(table.keys)
        if key and n not in places and not (_OTHER_CURVES.fullmatch(key) or is_remark(key))
    ]
    warn_of_unknown_columns(path, unread, [table.headings[n] for n in places])
    return reading


def _curve_column(table: TextTable, wanted: str | None, or_default: bool) -> int:
    others = [n for n, key in enumerate(table.keys) if key and not _TIME.fullmatch(key)]
    word, chosen = re.escape(key_of(wanted or "")), list[int]()
    patterns = [f"^{word}$", f"(^|_){word}(_|$)", word] if wanted else []
    for pattern in patterns + [*_PREFERRED, "plasma", "."] * (or_default or not wanted):
        chosen = chosen or [n for n in others if re.search(pattern, table.keys[n])]
    if len(chosen) != 1:
        listed = ", ".join(repr(table.headings[n][:40]) for n in others[:9])
        raise InputError(
            f"has no one column of {wanted or 'whole blood'} among {listed} (`column`)"
        )
    return chosen[0]


def _activity_unit(heading: str) -> str | None:
    heading = without_decay(heading)
    unit = split_unit(heading)[1]
    if unit is None and (found := _PER_MASS.search(heading)):
        unit = found[1]
    if unit and conversion(unit, "s"):  # as in counts/s
        unit = heading
    return unit and unit.replace("_", "/")


def _elapsed_seconds(rows: _Rows, place: int, unit: str | None) -> list[float] | None:
    """From a stopwatch: h:mm:ss that starts in hour 0, or mm:ss if the heading says so."""
    cells = [cells[place] for _, cells in rows]
    given = [cell for cell in cells if cell.lower() not in BLANKS]
    minutes_first = re.fullmatch(r"(mm?|min):(ss?|sec)", (unit or "").lower())
    form = r"\d{1,4}:\d\d([.,]\d+)?" if minutes_first else r"\d\d?:\d\d:\d\d([.,]\d+)?"
    if not given or not re.fullmatch(form, given[0]):
        return None
    if not minutes_first and int(given[0].partition(":")[0]):
        return None
    for (line, _), cell in zip(rows, cells, strict=True):
        if cell.lower() not in BLANKS and not re.fullmatch(form, cell):
            raise InputError(f"the time on line {line} is {cell[:40]!r}, and not like {given[0]}")

    def seconds(cell: str) -> float:
        return float(np.polyval([float(part) for part in cell.replace(",", ".").split(":")], 60))

    return [np.nan if cell.lower() in BLANKS else seconds(cell) for cell in cells]
