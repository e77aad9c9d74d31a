"""What an image's values need for dosimetry: the isotope, the times and what was given."""

import json
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from datetime import datetime, timedelta
from typing import Any

from .errors import InputError, warn
from .isotopes import Isotope
from .units import conversion

UNDATED = datetime(1900, 1, 1)  # the day of a time that has no date
When = str | datetime | timedelta

_DAY_S = 86400
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?")
_SPAN = re.compile(r"(\d+\.?\d*|\.\d+)\s*([a-z]+)")


@dataclass(frozen=True, kw_only=True)
class Exam:
    """Times are in seconds from time zero, which is the moment whose activity the image shows.

    An image that is not corrected for decay has its time zero at the start of the scan.
    Nothing here names the patient or the study.
    """

    isotope: str | None = None
    half_life_s: float | None = None
    time_zero: datetime | None = None
    start_s: float = 0.0
    duration_s: float | None = None
    decay_corrected: bool = True
    corrections: tuple[str, ...] | None = None  # the others, as DICOM's CorrectedImage has them
    window_kev: tuple[tuple[float, float], ...] = ()
    frame_of_reference: str | None = None
    dose_mbq: float | None = None  # at the injection
    injection_s: float | None = None
    weight_kg: float | None = None
    suv_divisor: float | None = None  # of an image of SUVs: the body's size, in g or cm2
    # If they differ, and decay is not corrected: each slice's height in mm, start and duration.
    slice_times: tuple[tuple[float, float, float], ...] = ()
    doubts: tuple[str, ...] = ()  # warnings that matter only once the times or the dose are used

    def facts(self) -> dict[str, Any]:
        """What is known, as values that JSON can hold."""
        known = {f.name: v for f in fields(self) if (v := getattr(self, f.name)) != f.default}
        return json.loads(json.dumps(known, default=clock_text))

    def undated(self) -> "Exam":
        """Without the day and the UID, by which a study could be found in an archive."""
        zero = self.time_zero and datetime.combine(UNDATED, self.time_zero.time())
        return replace(self, time_zero=zero, frame_of_reference=None)

    def warn_of_doubts(self, subject: str) -> None:
        for doubt in self.doubts:
            warn(f"{subject}: {doubt}")


def exam_of(record: Mapping[str, Any]) -> Exam:
    """From the record of a reconstruction, or of an image that was read."""
    scan = scan_settings(record)
    try:
        if "isotope" in scan:
            return _checked(scan | _of_reconstruction(scan))
        return _checked(record.get("exam") or {"isotope": record.get("isotope")})
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the record's isotope, times or dose cannot be used: {error}") from None


def scan_settings(record: Mapping[str, Any]) -> dict[str, Any]:
    """Of the first frame, or of the first part of a stack."""
    scan = record.get("acquisition")
    while scan and (isinstance(scan, list) or (isinstance(scan, dict) and "isotope" not in scan)):
        scan = scan[0] if isinstance(scan, list) else scan.get("stack")
    return scan if isinstance(scan, dict) else {}


def _of_reconstruction(scan: Mapping[str, Any]) -> dict[str, Any]:
    applied = {
        "ATTN": scan.get("attenuation"),
        "SCAT": scan.get("background_counts")
        or scan.get("scatter_factor")
        or scan.get("scatter_fraction"),
        "UNIF": scan.get("uniformity"),
        "NORM": scan.get("normalisation"),
        "RAN": scan.get("randoms", "none") != "none",
        "DTIM": scan.get("live_fraction", 1) < 1,
        "DCAL": scan.get("calibration_cps_per_mbq") or scan.get("calibration_factor"),
    }
    peaks = [scan, *scan.get("stack", ())]
    ranges = [tuple(each) for peak in peaks for each in peak.get("window_kev") or ()]
    return {
        "window_kev": list(dict.fromkeys(ranges)),
        "start_s": scan.get("start_seconds"),
        "duration_s": scan.get("seconds"),
        "decay_corrected": scan["isotope"] is not None,
        "corrections": [term for term, is_applied in applied.items() if is_applied],
    }


def _checked(facts: Mapping[str, Any]) -> Exam:
    """A record may have come from a JSON file, or have been edited."""
    kinds: dict[str, Any] = {
        **dict.fromkeys(("isotope", "frame_of_reference"), str),
        **dict.fromkeys(("half_life_s", "duration_s", "dose_mbq", "weight_kg"), _positive),
        **dict.fromkeys(("start_s", "injection_s"), _finite),
        **dict.fromkeys(("corrections", "doubts"), lambda texts: tuple(map(str, texts))),
        "time_zero": lambda time: time if isinstance(time, datetime) else parse_clock(time),
        "decay_corrected": bool,
        "suv_divisor": _positive,
        "slice_times": lambda rows: tuple((_finite(a), _finite(b), _finite(c)) for a, b, c in rows),
        "window_kev": lambda ranges: tuple((_finite(a), _finite(b)) for a, b in ranges),
    }
    exam = Exam(**{k: kind(facts[k]) for k, kind in kinds.items() if facts.get(k) is not None})
    with suppress(InputError):  # an isotope of the user's own stays as it is
        known = Isotope.named(exam.isotope or "")
        exam = replace(exam, isotope=known.name, half_life_s=exam.half_life_s or known.half_life_s)
    return exam


def _finite(value: Any) -> float:
    if not abs(number := float(value)) < 1e18:
        raise ValueError(f"{number} is out of range")
    return number


def _positive(value: Any) -> float | None:
    return number if (number := _finite(value)) > 0 else None


def is_dated(moment: datetime) -> bool:
    return moment.year > UNDATED.year


def clock_text(moment: datetime) -> str:
    return moment.isoformat() if is_dated(moment) else moment.time().isoformat()


def parse_clock(text: str) -> datetime:
    """A date and a time, or a time of day. Like a camera's clock, it knows no time zone."""
    if found := _CLOCK.fullmatch(text := text.strip()):
        hour, minute, second = (float(each or 0) for each in found.groups())
        return UNDATED.replace(hour=int(hour), minute=int(minute)) + timedelta(seconds=second)
    if ":" not in text:
        raise ValueError("there is no time of day")
    return datetime.fromisoformat(re.sub(r"[ T](\d:)", r"T0\1", text)).replace(tzinfo=None)


def seconds_from_zero(when: When, zero: datetime | None, name: str) -> float:
    """`when` is a date and a time, a time on the scan's day, or how long before time zero."""
    moment = _parsed(when, name) if isinstance(when, str) else when
    if isinstance(moment, timedelta):
        return -moment.total_seconds()
    if not isinstance(moment, datetime):
        raise InputError(f"{name} must be text, a datetime or a timedelta, not {when!r:.40}")
    if zero is None or (is_dated(moment) and not is_dated(zero)):
        raise InputError(
            f"the scan's {'date' if zero else 'time'} is not known, so give {name} as how long "
            "before the scan, such as 90min or 24h"
        )
    if not is_dated(moment):
        moment = datetime.combine(zero, moment.time())
    return (moment.replace(tzinfo=None) - zero).total_seconds()


def _parsed(text: str, name: str) -> datetime | timedelta:
    with suppress(ValueError, OverflowError):
        if text.strip() == "0":
            return timedelta()
        if span := _SPAN.fullmatch(text.strip().lower()):
            unit_s = _DAY_S if span[2] in ("d", "day", "days") else conversion(span[2], "s")
            return timedelta(seconds=float(span[1]) * (unit_s or math.nan))
        return parse_clock(text)
    raise InputError(
        f"{name} must be like 2025-03-14T09:30, or 09:30 on the day of the scan, or 90min or 24h "
        f"before it; not {text!r:.40}"
    )
