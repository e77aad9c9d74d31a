"""The .dcv files of Washington University: a sampler's curve, calibrated and deconvolved."""

import re
from pathlib import Path

import numpy as np

from emitomo._core.errors import InputError, warn
from emitomo._io.fields import FieldTable, used

from .crv import numbers, sample_lines
from .fields import Reading

# Where the counts end, the deconvolution takes this many samples to fall to zero.
_EDGE_SAMPLES = 2
_TITLE = re.compile(r"\s*\S+\s+(\d+)\s+(\d*\.\d+)\s+(\d+\.\d*)\s+WELLF=", re.IGNORECASE)
# The water in a mL of red cells, over that in a mL of plasma.
_WATER_IN_CELLS = 0.766

FIELDS = FieldTable(
    "Blood curves: .dcv",
    used("time", "activity", note="in s and well counts, corrected for decay and dispersion"),
    used("samples", note="the title's second number; a file of another length is warned of"),
    used("oxygen content", note="its third, for CMRO2 in a study's file"),
    used("haematocrit", note="its fourth, for the ratio of water in blood and in plasma"),
    used("last two lines", note="if they share a time, whole blood and then plasma, drawn by hand"),
)


def holds_plasma(path: Path) -> bool:
    if path.suffix.lower() != ".dcv":
        return False
    last = [line[0] for line in sample_lines(path)[-2:]]
    return len(last) == 2 and last[0] == last[1]


def read_dcv(path: Path, column: str | None) -> Reading | None:
    if path.suffix.lower() == ".dta":
        raise InputError("a .dta file is not supported; give the scan's .dcv file, or a table")
    if path.suffix.lower() != ".dcv":
        return None
    title, *lines = sample_lines(path) or [[]]
    if not (stated := _TITLE.match(" ".join(title))) or len(lines) < 3:
        raise InputError("is no .dcv file, which has a title with WELLF=, and then its samples")
    if int(stated[1]) != len(lines):
        warn(f"{path} has {len(lines)} samples, where its title says {stated[1]}")
    rows, record = numbers(lines, 2), {}
    if content := float(stated[2]):
        record["oxygen_content"] = content
    if haematocrit := float(stated[3]) / 100:
        record["plasma_ratio"] = 1 - haematocrit * (1 - _WATER_IN_CELLS)
    has_plasma = holds_plasma(path)
    if "plasma" in (column or "").lower():
        if not has_plasma:
            raise InputError("has no sample of plasma")
        heading, rows = "plasma", rows[-1:]
    else:
        heading, rows = "whole blood", rows[: len(rows) - has_plasma]
        blank = rows[:, 1] == 0
        ends = np.flatnonzero(blank[1:] & ~blank[:-1]) + 1
        if ends.size and ends[-1] > max(len(rows) / 2, _EDGE_SAMPLES):
            by_hand = rows[ends[-1] :][~blank[ends[-1] :]]
            rows = np.vstack([rows[: ends[-1] - _EDGE_SAMPLES], by_hand])
        record["dispersion_corrected_on_input"] = True
    return Reading(".dcv", heading, rows[:, 0], rows[:, 1], "s", "well counts", True, record)
