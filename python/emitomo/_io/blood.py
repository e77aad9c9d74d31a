"""Blood curves from BIDS, PMOD and spreadsheets."""

import re
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from pathlib import Path

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.errors import InputError, warn
from emitomo._core.image import ARBITRARY_UNIT
from emitomo._core.units import becquerels_per_ml, seconds_in
from emitomo._oxygen.blood import BloodCurve
from emitomo._oxygen.separation import ArterialInputs

from .bids import sidecar
from .output import protect_foreign_json, staged
from .table import BLANKS, TextTable, key_of
from .table_writer import write_table
from .text import PathLike, naming, parse_number, read_text

_TIME = re.compile(r"(sample_|mid_?)?(time|t|zeit|seconds|minutes)(_.*)?")
_PREFERRED = ("whole_?blood", "blood", "activity|conc|count|cps|value")
_UNIT = re.compile(r"\[(.*)\]|\((.*)\)|[_ ,/]([kMmnuµ]?(?:Bq|Ci)[/_].*|s|sec|min|ms|cps)$", re.I)
_COUNTS = re.compile(r"count|cps|cpm|^1/s", re.IGNORECASE)


@dataclass(frozen=True)
class _Columns:
    format: str
    heading: str
    times: Doubles
    values: Doubles
    time_unit: str | None
    unit: str | None


def read_blood(
    path: PathLike,
    *,
    column: str | None = None,
    decay_corrected: bool | None = None,
    unit: str | None = None,
    time_unit: str | None = None,
) -> BloodCurve:
    """Read a blood curve. The arguments override the file.

    Args:
        path: BIDS, PMOD, a sampler's .crv file, or a table as text or .xlsx.
        column: A word of its heading; by default the whole blood, or else the only column.
        decay_corrected: To time zero. By default concentrations are, and raw counts are not.
        unit: Of the activity, such as 'kBq/mL'.
        time_unit: Such as 's' or 'min'.
    """
    path = Path(path)
    with naming(path):
        found = _without_headings(path) or _from_table(path, column)
        if not (time_unit := time_unit or found.time_unit):
            warn(f"{path} gives no unit of time; taking seconds (--time-unit overrides)")
        unit = unit or found.unit or ARBITRARY_UNIT
        source = (
            "stated" if decay_corrected is not None else f"taken from the {found.format} format"
        )
        if decay_corrected is None:
            counted = _COUNTS.search(unit + found.heading) and not becquerels_per_ml(unit)
            decay_corrected = found.format == "BIDS" or not counted
            if found.format == "table":
                taken = "corrected" if decay_corrected else "not corrected"
                warn(f"{path}: taking the curve as {taken} for decay (--blood-decay overrides)")
        times, values = _cleaned(path, found.times * seconds_in(time_unit or "s"), found.values)
        record = {"format": found.format, "column": found.heading, "decay_correction": source}
        return BloodCurve(times, values, decay_corrected=decay_corrected, unit=unit, record=record)


def blood_files(path: Path) -> list[Path]:
    return [path, *sidecar(path)[1]]


def holds_blood(path: Path) -> bool:
    try:
        keys = TextTable(path, _lacks, numeric=True).keys
    except InputError:
        return path.suffix.lower() == ".crv"
    return not {"crystal_a", "ring_a"} & set(keys)


def _lacks(keys: list[str]) -> list[str]:
    timed = any(_TIME.fullmatch(key) for key in keys)
    others = [key for key in keys if key and not _TIME.fullmatch(key)]
    return ["time"] * (not timed) + ["activity"] * (not others)


def _from_table(path: Path, wanted: str | None) -> _Columns:
    table = TextTable(path, _lacks, numeric=True)
    clock = next(n for n, key in enumerate(table.keys) if _TIME.fullmatch(key))
    others = [n for n, key in enumerate(table.keys) if key and not _TIME.fullmatch(key)]
    chosen: list[int] = []
    for pattern in [re.escape(key_of(wanted))] if wanted else [*_PREFERRED, "plasma", "."]:
        chosen = chosen or [n for n in others if re.search(pattern, table.keys[n])]
    chosen = [n for n in chosen if table.keys[n] == key_of(wanted or "")] or chosen
    if len(chosen) != 1:
        listed = ", ".join(repr(table.headings[n][:40]) for n in others[:9])
        raise InputError(
            f"has no one column of {wanted or 'whole blood'} among {listed} (--column)"
        )
    places, rows = (clock, chosen[0]), table.rows()
    units = [_unit_in(table.headings[n]) for n in places]
    below = [rows[0][1][n].strip("[]()") for n in places]
    if not any(re.match(r"[-+.,]*\d(?!/)", cell) for cell in below):  # a row of units
        units = [a if b.lower() in BLANKS else b for a, b in zip(units, below, strict=True)]
        rows = rows[1:]
    numbers = np.array([[table.number(c, n, line, np.nan) for n in places] for line, c in rows])
    times, values = numbers.reshape(-1, 2).T
    kind = "PMOD" if all("[" in table.headings[n] for n in places) else "table"
    if table.keys[clock] == "time" and re.search(
        "_radioactivity$|_fraction$", table.keys[chosen[0]]
    ):
        kind, units[0] = "BIDS", units[0] or "s"
    fields = sidecar(path)[0]
    for number, place in enumerate(places):
        if isinstance(own := fields.get(table.keys[place]), dict) and own.get("Units"):
            units[number] = str(own["Units"])
    if table.keys[clock] in ("seconds", "minutes"):
        units[0] = table.keys[clock]
    return _Columns(kind, table.headings[chosen[0]], times, values, *units)


def _unit_in(heading: str) -> str | None:
    found = _UNIT.search(heading)
    return next(filter(None, found.groups()), "").replace("_", "/") or None if found else None


def _without_headings(path: Path) -> _Columns | None:
    """The .crv files of two samplers, which hold raw counts."""
    if path.suffix.lower() != ".crv":
        return None
    lines = [line.split() for line in read_text(path).splitlines() if line.strip()]

    def numbers(rows: list[list[str]], width: int) -> Doubles:
        if min(map(len, rows)) < width:
            raise InputError(f"has a line of fewer than {width} numbers")
        return np.array([[parse_number(cell, "each cell") for cell in row[:width]] for row in rows])

    if lines and len(lines[0]) in (7, 9) and re.fullmatch(r"(19|20)\d\d", lines[0][0]):
        rows = numbers(lines, 7)  # the date and the time, and then the coincidences
        try:
            minutes = [datetime(*map(int, row[:5])) for row in rows]  # type: ignore[arg-type]
        except (ValueError, OverflowError):
            raise InputError("has a line that does not start with a date and a time") from None
        times = np.array([(each - minutes[0]).total_seconds() for each in minutes]) + rows[:, 5]
        warn(f"{path}: taking its first sample as time zero")
        return _Columns("twilite", "counts", times - times[0], rows[:, 6], "s", "cps")
    if len(lines) > 3 and lines[1] == [str(len(lines) - 2), "2"]:  # a title, and then the size
        times, counts = numbers(list(islice(lines, 2, None)), 2).T
        return _Columns("counted .crv", "counts", times, counts, "s", "counts")
    return None


def _cleaned(path: Path, times: Doubles, values: Doubles) -> tuple[Doubles, Doubles]:
    """Without gaps, and without the zeros of a pump that has stopped."""
    known = np.isfinite(times) & np.isfinite(values)
    if not known.any():
        raise InputError("has no samples")
    order = np.argsort(times[known], kind="stable")
    times, values = times[known][order], values[known][order]
    top = values.max()
    # A noisy curve may touch zero. One that falls there from a steady level has stopped.
    live = values > 0.002 * top
    last = np.maximum.accumulate(np.where(live, np.arange(len(values)), 0))
    steady = np.lib.stride_tricks.sliding_window_view(np.pad(values, (4, 0)), 5).min(axis=1)
    ended = np.arange(len(values)) > last[-1]
    stopped = ~live & (steady[last] > 0.02 * top) & ((values == 0) | (ended & (ended.sum() > 2)))
    if stopped.any():
        warn(
            f"{path}: the curve falls to zero at {times[stopped][0]:g} s, as if the pump had "
            f"stopped; {np.count_nonzero(stopped)} samples are left out"
        )
    return times[~stopped], values[~stopped]


def input_files(path: Path) -> list[Path]:
    protect_foreign_json(beside := path.with_suffix(".json"))
    if beside == path:
        raise InputError(f"{path}: the name of a table must not end in .json")
    return [path, beside]


def write_inputs(inputs: ArterialInputs, path: PathLike) -> None:
    path, beside = input_files(Path(path))
    rows = np.column_stack([inputs.seconds, inputs.water, inputs.oxygen])
    units = {"time": "s", "water": inputs.unit, "oxygen": inputs.unit}
    with staged(path) as staging:
        write_table([dict(zip(units, row, strict=True)) for row in rows], path)
        fields = {name: {"Units": unit} for name, unit in units.items()}
        staging.write_json(beside, fields | {"decay_corrected_to_s": 0} | inputs.record)
