"""What tells time frames from beds, and the clock that puts several files on one time axis."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Floats
from emitomo._core.errors import InputError, warn
from emitomo._core.exam import UNDATED, Exam, exam_of
from emitomo._core.isotopes import Isotope, decays_per_becquerel
from emitomo._io.kinds import Kind, kind_of
from emitomo._io.text import naming, parse_number

from . import pet_header as interfile_pet
from .header import Header, Lines, squeeze

BED_KEYS = (
    "start horizontal bed position (mm)",
    "start vertical bed position (mm)",
    "horizontal bed relative position (mm)",
)
BED_ZERO_KEY = "bed zero offset (mm)"
BED_END_KEY = "end horizontal bed position (mm)"
DATE_KEYS = ("study date (yyyy:mm:dd)", "study date")
TIME_KEYS = ("study time (hh:mm:ss GMT+00:00)", "study time")
INJECTION_KEYS = (
    "tracer injection date (yyyy:mm:dd)",
    "tracer injection time (hh:mm:ss GMT+00:00)",
)
DOSE_KEYS = ("tracer activity at time of injection (Bq)", "patient weight (kg)")
DECAY_KEYS = ("decay correction", "decay corrected", "decay correction factor")
SEVERAL_BEDS = "several beds in one file are not supported; give a file for each"
SAME_BED_MM = 0.5
_SAME_TIME_S = 1.5
_NO_DATE = 1970, 1, 1


def header_of(path: Path) -> Header | None:
    return Header(path) if kind_of(path, otherwise=Kind.TABLE) is Kind.INTERFILE else None


def bed_position(header: Header) -> dict[str, float]:
    """By key, those that it states. A header of several beds is refused."""
    position: dict[str, float] = {}
    for key in BED_KEYS:
        listed = [
            parse_number(part, f"'{key}'")
            for value in header.all_indexed(key)
            for part in (re.findall(r"[^,{}\s]+", value) if "{" in value else [value])
        ]
        if listed and np.ptp(listed) > SAME_BED_MM:
            raise InputError(
                f"'{key}' runs from {min(listed):g} to {max(listed):g}: {SEVERAL_BEDS}"
            )
        position |= {key: listed[0]} if listed else {}
    return position


def warn_of_bed_position(header: Header) -> None:
    """Its sign and its zero differ among makers, so it moves no image."""
    if moved := [f"'{key}' = {mm:g}" for key, mm in bed_position(header).items() if mm]:
        warn(
            f"{header.path} has {' and '.join(moved)}; positions are from the scanner's centre, "
            "and do not follow the bed (`centre_mm` overrides)"
        )


def warn_of_bed_travel(header: Header) -> None:
    start = bed_position(header).get(BED_KEYS[0], 0.0)
    if abs(travel := header.number(BED_END_KEY, start) - start) > SAME_BED_MM:
        warn(f"{header.path}: '{BED_END_KEY}' is {travel:g} mm from the start; taking a still bed")


def bed_heights_mm(paths: Sequence[Path]) -> Doubles:
    """Along z. A file that states no position is at zero, as in STIR."""
    beds, from_siemens = [], False
    for path in paths:
        with naming(path):
            bed = bed_position(header) if (header := header_of(path)) else {}
            zero = header.number(BED_ZERO_KEY, 0.0) if header else 0.0
            beds.append([*(bed.get(key, 0.0) for key in BED_KEYS), zero])
            from_siemens |= bool(header and header.from_siemens())
    start, vertical, relative, zeros = np.transpose(beds)
    for key, values in ((BED_KEYS[1], vertical), (BED_ZERO_KEY, zeros)):
        if np.ptp(values) > SAME_BED_MM:
            raise InputError(
                f"'{key}' runs from {values.min():g} to {values.max():g} among the files, and "
                "only the horizontal position is followed (`beds_mm` overrides)"
            )
    if from_siemens and np.ptp(start + relative) > SAME_BED_MM:
        warn(
            "taking a greater bed position as further along z, which is not verified for Siemens's "
            "headers; check that the beds join (`beds_mm` overrides)"
        )
    return np.asarray(start + relative)


def _clock(
    header: Header, date_keys: Sequence[str] = DATE_KEYS, time_keys: Sequence[str] = TIME_KEYS
) -> datetime | None:
    """The study's start. Without a date, it is on a day that all such headers share."""
    date, time = (
        [int(each) for each in re.findall(r"\d{1,4}", header.text(header.first_of(*keys), ""))[:3]]
        for keys in (date_keys, time_keys)
    )
    try:
        year, month, day = date if any(date) else _NO_DATE
        hour, minute, second = [*time, 0][:3]
        return datetime(year, month, day, hour, minute, second)
    except ValueError:
        return None


def read_exam(header: Header | None) -> Exam:
    """The clock at time zero, and what was injected."""
    if header is None:
        return Exam()
    zero, injected = _clock(header), _clock(header, INJECTION_KEYS[:1], INJECTION_KEYS[1:])
    facts: dict[str, Any] = {"time_zero": zero}
    if zero and injected and (zero.year == _NO_DATE[0]) == (injected.year == _NO_DATE[0]):
        facts["injection_s"] = (injected - zero).total_seconds()
    if zero and zero.year == _NO_DATE[0]:
        facts["time_zero"] = datetime.combine(UNDATED, zero.time())
    with suppress(InputError):  # the reconstruction does not need them
        becquerels, facts["weight_kg"] = (header.number(key, 0.0) for key in DOSE_KEYS)
        return exam_of({"exam": facts | {"dose_mbq": becquerels / 1e6}})
    return Exam(time_zero=facts["time_zero"])


def delays_s(paths: Sequence[Path]) -> list[float]:
    """What to add to each file's relative times, so that they count from the first file's zero."""
    clocks, starts = [], []
    for path in paths:
        with naming(path):
            if not (header := header_of(path)) or not (clock := _clock(header)):
                return [0.0] * len(paths)
            key = "image relative start time (sec)"
            clocks.append(clock)
            starts.append(header.number(header.first_of(f"{key} [1]", key), 0.0))
    delays = [(clock - clocks[0]).total_seconds() for clock in clocks]
    # Some converters stamp each frame with its own start, which the relative times hold already.
    if np.allclose(delays, np.subtract(starts, starts[0]), rtol=0, atol=_SAME_TIME_S):
        return [0.0] * len(paths)
    for path, delay, start in zip(paths, delays, starts, strict=True):
        if delay and start != starts[0]:
            warn(
                f"{path}: its 'study time' is {delay:g} s after that of {paths[0].name}, and its "
                f"relative start {start - starts[0]:g} s; adding the two"
            )
    return delays


def carried_lines(path: Path) -> Lines:
    """The bed and the clock of a scan, for sinograms that are made from it."""
    with naming(path):
        if not (header := header_of(path)):
            return []
        lines: Lines = list(bed_position(header).items())
        if clock := _clock(header):
            lines += [("study date", f"{clock:%Y:%m:%d}"), ("study time", f"{clock:%H:%M:%S}")]
        return lines


def undo_corrections(header: Header, terms: dict[str, Any], *sinograms: Floats | None) -> None:
    """Take out a correction for decay, which is a term of the model, and warn of any other."""
    applied = interfile_pet.applied_corrections(header)
    others = [each for each in applied if not interfile_pet.means_arc_correction(each)]
    if named := [each for each in others if "decay" not in each.lower()]:
        warn(f"{header.path} is corrected for {', '.join(named)} already; do not correct it again")
    flags = {squeeze(header.text(key, "none")) for key in DECAY_KEYS[:2]}
    if len(named) == len(others) and flags <= {"none", "n", "no", "off", "false", "0"}:
        return
    isotope, seconds = terms.get("isotope"), terms.get("seconds")
    if not (isotope and seconds):
        warn(f"{header.path} is corrected for decay already")
        return
    if (factor := header.number(DECAY_KEYS[2], 1.0)) <= 0 or factor == 1:
        isotope = Isotope.named(isotope) if isinstance(isotope, str) else isotope
        start = np.array(terms.get("start_seconds", 0.0))
        factor = seconds / max(
            float(decays_per_becquerel(isotope, start, np.array(seconds))), 1e-30
        )
        warn(
            f"{header.path} is corrected for decay already, and gives no '{DECAY_KEYS[2]}'; taking "
            "that correction as one to time zero"
        )
    for counts in sinograms:
        if counts is not None:
            counts /= np.float32(factor)
