"""Blood curves from BIDS, PMOD and spreadsheets."""

import re
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from emitomo._core.arrays import Doubles, Mask
from emitomo._core.errors import InputError, warn
from emitomo._core.image import ARBITRARY_UNIT
from emitomo._core.units import becquerels_per_ml, seconds_in
from emitomo._io.bids import sidecar
from emitomo._io.output import protect_foreign_json, staged
from emitomo._io.tables.writer import write_table
from emitomo._io.text import PathLike, naming
from emitomo._oxygen.blood import BloodCurve
from emitomo._oxygen.separation import ArterialInputs

from .crv import read_crv
from .dcv import read_dcv
from .fields import Reading
from .table import open_table, read_table

_COUNTS = re.compile(r"count|cps|cpm|^1/s", re.IGNORECASE)
_UNCORRECTED = re.compile(r"uncorr|not.corr|(?<![a-z])raw(?![a-z])", re.IGNORECASE)


def read_blood(
    path: PathLike,
    *,
    column: str | None = None,
    decay_corrected: bool | None = None,
    unit: str | None = None,
    time_unit: str | None = None,
) -> BloodCurve:
    """Read a curve of the activity in blood. The arguments override what the file says.

    Args:
        path: A BIDS or PMOD file, a sampler's .crv, .crt or .dcv file, or a table as text or .xlsx.
        column: A word from the heading of the column to read. By default it is the whole blood, or
            else the only column.
        decay_corrected: Whether the values are corrected for decay to time zero. If the file does
            not say, concentrations are taken to be corrected, and raw counts not.
        unit: The unit of the activity, such as 'kBq/mL'.
        time_unit: The unit of the times, such as 's' or 'min'.

    Returns:
        A `BloodCurve`, with times in seconds and any known concentration in Bq/mL.

    Example:
        >>> emitomo.read_blood("water-blood.tsv").unit
        'Bq/mL'
    """
    path = Path(path)
    with naming(path):
        return as_curve(path, open_blood(path, column), decay_corrected, unit, time_unit)


def open_blood(path: Path, column: str | None, *, or_default: bool = False) -> Reading:
    if not (reading := read_dcv(path, column) or read_crv(path)):
        reading = read_table(path, column, or_default=or_default)
    elif column and not or_default and column.lower() not in reading.heading:
        warn(f"{path} has no headings, so `column` has no effect; taking its counts")
    reading.record |= {"column_stated": True} if column else {}
    return reading


def as_curve(
    path: Path, found: Reading, corrected: bool | None, unit: str | None, time_unit: str | None
) -> BloodCurve:
    if not (time_unit := time_unit or found.time_unit):
        warn(f"{path} gives no unit of time; taking seconds (`time_unit` overrides)")
    unit, source, record = str(unit or found.unit or ARBITRARY_UNIT), "stated", dict(found.record)
    if corrected is not None:
        record.pop("decay_corrected_to_s", None)
    elif found.decay_corrected is not None:
        corrected, source = found.decay_corrected, "stated in the file"
    else:
        counted = _COUNTS.search(unit + found.heading) and not becquerels_per_ml(unit)
        raw = _UNCORRECTED.search(found.heading)  # of what, it does not say
        corrected = found.format == "BIDS" or not (counted or raw)
        source = f"taken from the {found.format} format"
        if found.format == "table" or raw:
            taken = "corrected" if corrected else "not corrected"
            warn(f"{path}: taking the curve as {taken} for decay (`decay_corrected` overrides)")
    record = {"format": found.format, "column": found.heading, "decay_correction": source} | record
    with naming(path):
        times, values = _cleaned(path, found.times * seconds_in(time_unit or "s"), found.values)
        return BloodCurve(times, values, decay_corrected=corrected, unit=unit, record=record)


def blood_files(path: Path) -> list[Path]:
    return [path, *sidecar(path)[1]]


def holds_blood(path: Path) -> bool:
    try:
        keys = open_table(path).keys
    except InputError:
        return path.suffix.lower() in (".crv", ".crt", ".dcv")
    return not {"crystal_a", "ring_a"} & set(keys)


def _cleaned(path: Path, times: Doubles, values: Doubles) -> tuple[Doubles, Doubles]:
    """Without gaps, and without the zeros of a pump that has stopped."""
    known = np.isfinite(times) & np.isfinite(values)
    if not known.any():
        raise InputError("has no samples")
    if untimed := np.count_nonzero(np.isfinite(values) & ~known):
        warn(f"{path}: leaving out {untimed} of its samples, for lack of a time")
    order = np.argsort(times[known], kind="stable")
    times, values = times[known][order], values[known][order]
    if (stopped := _not_measured(values)).any():
        warn(
            f"{path}: the curve falls to zero at {times[stopped][0]:g} s, as if the pump had "
            f"stopped or a sample were missing; {np.count_nonzero(stopped)} samples are left out"
        )
    return times[~stopped], values[~stopped]


def _not_measured(values: Doubles) -> Mask:
    """A noisy curve may touch zero. One that falls there from a clear level was not measured."""
    top, places = values.max(), np.arange(len(values))
    live = values > 0.002 * top
    last = np.maximum.accumulate(np.where(live, places, 0))
    following = np.minimum.accumulate(np.where(live, places, places[-1])[::-1])[::-1]
    recent = sliding_window_view(np.pad(values, (4, 0), "edge"), 5)[last]
    level = recent.min(axis=1)
    high = live[last] & (level > 0.02 * top)
    few_counts = (values[last] < 10) & (values % 1 == 0).all()
    quiet = live[last] & (level > 4 * recent.std(axis=1))
    between = np.minimum(values[last], values[following]) > 0.1 * top
    dropped = (values == 0) & (high | ((quiet | between) & ~few_counts))
    ended = places > last[-1]
    return dropped | (high & ended & (ended.sum() > 2))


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
