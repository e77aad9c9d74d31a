"""The time to which a DICOM series is corrected for decay."""

import math
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from emitomo._core.errors import InputError, warn
from emitomo._core.isotopes import Isotope
from emitomo._io.decay import (
    mean_decay_time_s,
    moments_in_frame_s,
    reference_of_factor_s,
    same_time_s,
)

from .dataset import UNDATED, Frame, item, moment, number, seconds_between
from .radionuclide import radionuclide_name

_DAY_S = 86400
_DRUG = "RadiopharmaceuticalInformationSequence"
_PRIVATE_REFERENCES = (("SIEMENS", 0x0071, 0x1022), ("GE", 0x0009, 0x100D))
_SETTLE = "read_dynamic's decay_corrected_to_s overrides"


@dataclass(frozen=True)
class Exposure:
    frame: Frame
    start_s: float  # from the first slice of the series
    seconds: float


def seconds_after(clock: datetime, stated: datetime | None) -> float | None:
    """For a time that belongs to the scan, though an anonymiser may have moved only its date."""
    if stated is None:
        return None
    by_clock = seconds_between(clock, datetime.combine(UNDATED, stated.time()))
    by_date = seconds_between(clock, stated)
    return by_clock if abs(by_clock) <= 1 or by_date < -_DAY_S / 2 else by_date


def isotope_of(frame: Frame) -> str | None:
    return radionuclide_name(item(frame.header, _DRUG))


def half_life_of(frame: Frame) -> float | None:
    if (stated := number("RadionuclideHalfLife", item(frame.header, _DRUG)) or 0) > 0:
        return stated
    with suppress(InputError):
        return Isotope.named(isotope_of(frame) or "").half_life_s
    return None


def correction_of(frame: Frame) -> str:
    enhanced = {"YES": "START", "NO": "NONE"}.get(frame.text("DecayCorrected"), "")
    return frame.text("DecayCorrection") or enhanced


def reference_s(
    path: Path, exposures: list[Exposure], clock: datetime, series: float | None
) -> float | None:
    """The time to which decay is corrected, from the start of the acquisition."""
    frame = exposures[0].frame
    correction, listed = correction_of(frame), frame.text("CorrectedImage")
    if listed and not correction:
        correction = "START" if "DECY" in listed else "NONE"
    elif listed and ("DECY" in listed) == (correction == "NONE"):
        warn(f"{path} has 'DecayCorrection' = {correction}, which CorrectedImage contradicts")
    if correction == "NONE":
        return None
    if correction == "ADMIN":
        return _injection(path, frame, clock)
    if correction != "START":
        raise InputError(f"DecayCorrection is missing, or not NONE, START or ADMIN ({_SETTLE})")
    if stated := moment(frame.text("DecayCorrectionDateTime")):
        return seconds_between(clock, stated)
    return _start_reference(path, exposures, clock, series)


def _injection(path: Path, frame: Frame, clock: datetime) -> float:
    drug = item(frame.header, _DRUG)
    dated = moment(drug.get("RadiopharmaceuticalStartDateTime"))
    undated = moment(None, drug.get("RadiopharmaceuticalStartTime"))
    if dated:
        seconds = seconds_between(clock, dated)
        if undated and abs(gap := seconds_between(dated, undated)) > 1:
            warn(
                f"{path}: RadiopharmaceuticalStartTime is {gap:+g} s from "
                "RadiopharmaceuticalStartDateTime; taking the latter"
            )
        if -20 * (half_life_of(frame) or math.inf) < seconds < _DAY_S / 4:
            return seconds
        warn(
            f"{path}: RadiopharmaceuticalStartDateTime is {seconds / _DAY_S:+.1f} days from the "
            "scan, so only its time of day is taken"
        )
        undated = datetime.combine(UNDATED, dated.time())
    if undated is None:
        raise InputError("the attribute RadiopharmaceuticalStartTime is missing")
    if not dated and (half_life_of(frame) or 0) > _DAY_S / 3:
        warn(f"{path} is corrected to an injection with no date; taking it as within a day")
    seconds = seconds_between(clock, undated)
    return seconds - _DAY_S if seconds > _DAY_S / 4 else seconds


def _start_reference(
    path: Path, exposures: list[Exposure], clock: datetime, series: float | None
) -> float:
    """START is the start of the acquisition (PS3.3 C.8.9.1.1.5), but scanners differ.

    The field that says most comes first. SeriesTime is rewritten by later processing.
    """
    first = min(exposures, key=lambda each: each.start_s)
    half_life = half_life_of(first.frame)
    near = same_time_s(half_life)
    stated = {"AcquisitionTime": 0.0} | ({} if series is None else {"SeriesTime": series})
    settled = _private_reference(first.frame, clock)
    if half_life:
        settled |= _factor_reference(
            path, exposures, half_life, [*settled.values(), *stated.values()]
        )
    if settled:
        source, reference = list(settled.items())[-1]
        fits = any(abs(reference - each) <= near for each in stated.values())
        if fits and (series or 0) <= near and max(settled.values()) - min(settled.values()) <= near:
            return reference
    elif abs(series or 0) <= near:
        source, reference = "AcquisitionTime", series or 0.0
        counted = (number("FrameReferenceTime", first.frame.header) or 0) / 1000
        if -near <= counted <= first.seconds + near:
            return reference
        zero = mean_decay_time_s(first.seconds, half_life) - counted
        stated["the zero of FrameReferenceTime"] = round(zero)
    elif (origin := _frame_reference(first, half_life, list(stated.values()))) is not None:
        source, reference = "FrameReferenceTime", origin
    else:
        source, reference = "AcquisitionTime", 0.0
    others = ", ".join(
        _disagreement(name, seconds - reference, half_life)
        for name, seconds in (stated | settled).items()
        if abs(seconds - reference) > near
    )
    taken = clock + timedelta(seconds=reference)
    warn(
        f"{path}: taking decay as corrected to {taken:%H:%M:%S}, from {source}, but {others}; "
        f"scanners differ in this ({_SETTLE})"
    )
    return reference


def _disagreement(name: str, seconds: float, half_life_s: float | None) -> str:
    effect = f" ({1 - 0.5 ** abs(seconds / half_life_s):.1%} of decay)" if half_life_s else ""
    return f"{name} is {abs(seconds):g} s {'later' if seconds > 0 else 'earlier'}{effect}"


def _private_reference(frame: Frame, clock: datetime) -> dict[str, float]:
    for maker, group, element in _PRIVATE_REFERENCES:
        with suppress(InputError):
            seconds = seconds_after(clock, moment(frame.private(maker, group, element)))
            if seconds is not None and abs(seconds) < _DAY_S / 2:
                return {f"the private ({group:04X},{element:04X})": seconds}
    return {}


def _factor_reference(
    path: Path, exposures: list[Exposure], half_life_s: float, likely: list[float]
) -> dict[str, float]:
    found = []
    for each in exposures:
        factor = each.frame.number("DecayFactor", "PETFrameCorrectionFactorsSequence")
        if factor and factor > 0 and factor != 1:  # some scanners write 1 whatever they did
            span = each.start_s, each.seconds
            found.append(reference_of_factor_s(factor, *span, half_life_s, likely))
    if found and (spread := max(found) - min(found)) > 2 * same_time_s(half_life_s):
        warn(f"{path}: by DecayFactor, its slices are corrected to times {spread:.6g} s apart")
    return {"DecayFactor": found[0]} if found else {}


def _frame_reference(first: Exposure, half_life_s: float | None, likely: list[float]) -> Any:
    """FrameReferenceTime counts from the scanner's own zero, to some moment within the frame."""
    if (milliseconds := number("FrameReferenceTime", first.frame.header)) is None:
        return None
    moments = moments_in_frame_s(first.seconds, half_life_s)
    if first.frame.text("Manufacturer").upper().startswith("GE"):
        moments.reverse()  # it counts to the frame's start
    zeros = [each - milliseconds / 1000 for each in moments]
    for zero in zeros:
        for stated in likely:
            if abs(zero - stated) <= 1 and stated <= 0:
                return stated
    return next((float(round(zero)) for zero in zeros if zero <= 0), None)
