"""The .crv and .crt files of two samplers, which hold raw counts and have no headings."""

import re
from datetime import datetime
from pathlib import Path

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.errors import InputError, warn
from emitomo._io.fields import FieldTable, used, warned
from emitomo._io.text import parse_number, read_text

from .fields import Reading, read_decay

FIELDS = FieldTable(
    "Blood curves: .crv and .crt",
    used("date and time", note="a twilite's first six columns; the first line is time zero"),
    used("coincidences", note="its seventh column, in counts a second; the singles follow it"),
    used("rows and columns", note="the line below a title; a file of another length is warned of"),
    used("time", "counts", note="the first two columns below that line"),
    warned(
        "BinWidth",
        note="the counts are for a bin of that many seconds, as `calibration_factor` must be",
        neutral=(1,),
    ),
)


def read_crv(path: Path) -> Reading | None:
    """None if it is a table with headings, as PMOD's is."""
    if path.suffix.lower() not in (".crv", ".crt"):
        return None
    lines = sample_lines(path)
    if lines and len(lines[0]) in (7, 9) and re.fullmatch(r"(19|20)\d\d", lines[0][0]):
        return _twilite(path, numbers(lines, 7))
    size = re.fullmatch(r"(\d{1,9})( [23])?", " ".join(lines[1])) if len(lines) > 3 else None
    title = " ".join(lines[0]) if size else ""
    if not size or (int(size[1]) != len(lines) - 2 and re.match(r"(?i)\W*(sample.)?time", title)):
        return None
    if int(size[1]) != len(lines) - 2:
        warn(f"{path} has {len(lines) - 2} samples, where its second line says {size[1]}")
    FIELDS.review(path, lambda name: re.findall(rf"{name} ?= ?([\d.]+)", title))
    times, counts = numbers(lines[2:], 2).T
    reading = Reading("counted .crv", "counts", times, counts, "s", "counts")
    read_decay(path, reading, title)
    return reading


def sample_lines(path: Path) -> list[list[str]]:
    """Some programs end the file with a zero byte, or with DOS's mark."""
    lines = read_text(path).rstrip("\0\x1a \r\n").splitlines()
    return [line.split() for line in lines if line.strip()]


def numbers(rows: list[list[str]], width: int) -> Doubles:
    if min(map(len, rows)) < width:
        raise InputError(f"has a line of fewer than {width} numbers")
    return np.array([[parse_number(cell, "each cell") for cell in row[:width]] for row in rows])


def _twilite(path: Path, rows: Doubles) -> Reading:
    try:
        minutes = [datetime(*map(int, row[:5])) for row in rows]  # type: ignore[arg-type]
    except (ValueError, OverflowError):
        raise InputError("has a line that does not start with a date and a time") from None
    times = np.array([(each - minutes[0]).total_seconds() for each in minutes]) + rows[:, 5]
    warn(f"{path}: taking its first sample as time zero")
    return Reading("twilite", "counts", times - times[0], rows[:, 6], "s", "cps")
