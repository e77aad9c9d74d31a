"""When the frames of a DICOM series were taken, and the time to which they are corrected."""

import math
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from emitomo._core.errors import InputError, warn
from emitomo._core.isotopes import Isotope

from .decay import mean_decay_time_s, reference_of_factor_s, same_time_s
from .dicom import UNDATED, Frame, item, moment, number, seconds_between

_CONTENT, _DAY_S = "FrameContentSequence", 86400
_DRUG = "RadiopharmaceuticalInformationSequence"
_PRIVATE_REFERENCES = (("SIEMENS", 0x0071, 0x1022), ("GE", 0x0009, 0x100D))
_SETTLE = "read_dynamic's decay_corrected_to_s overrides"


def acquired(frame: Frame) -> datetime | None:
    return (
        moment(frame.text("FrameAcquisitionDateTime", _CONTENT))
        or moment(frame.text("AcquisitionDate"), frame.text("AcquisitionTime"))
        or moment(frame.text("AcquisitionDateTime"))
    )


def frame_order(frame: Frame) -> tuple[datetime, float]:
    start = None
    with suppress(InputError):  # `timing` names a bad time, if times are wanted
        start = acquired(frame)
    return start or UNDATED, number("FrameReferenceTime", frame.header) or 0


def facts(frames: list[Frame]) -> dict[str, Any]:
    """What a series without durations still says, under the names of PET-BIDS."""
    start, found = acquired(min(frames, key=frame_order)), {}
    if start:
        found["TimeZero"] = f"{start:%H:%M:%S}"
    if isotope := _isotope(frames[0]):
        found["TracerRadionuclide"] = isotope
    if correction := frames[0].text("DecayCorrection"):
        found["DecayCorrection"] = correction
    return found


@dataclass(frozen=True)
class _Exposure:
    frame: Frame
    start_s: float  # from the first slice of the series
    seconds: float


def timing(path: Path, volumes: list[list[Frame]], *, wants_reference: bool) -> dict[str, Any]:
    """Arguments of DynamicImage. The slices of a volume differ in time if the bed moved."""
    first = min(volumes[0], key=frame_order)
    clock = _start(first)
    exposures = [
        [_Exposure(each, seconds_between(clock, _start(each)), _seconds(each)) for each in volume]
        for volume in volumes
    ]
    starts = [min(each.start_s for each in own) for own in exposures]
    ends = [max(each.start_s + each.seconds for each in own) for own in exposures]
    if len(set(starts)) < len(starts):
        raise InputError("its frames have the same AcquisitionTime; gated series are not supported")
    series = _after(clock, moment(first.text("SeriesDate"), first.text("SeriesTime")))
    everything = [each for own in exposures for each in own]
    reference = _reference(path, everything, clock, series) if wants_reference else None
    zero = 0.0 if series is None else series
    if zero > 1:  # the series was made after the scan
        zero = min(reference or 0.0, 0.0) if _correction(first) == "START" else 0.0
    return {
        "start_seconds": [start - zero for start in starts],
        "seconds": [end - start for start, end in zip(starts, ends, strict=True)],
        "decay_corrected_to_s": None if reference is None else reference - zero,
        "isotope": _isotope(first),
        "record": {"TimeZero": f"{clock + timedelta(seconds=zero):%H:%M:%S}"},
    }


def warn_of_uncorrected_beds(path: Path, frames: list[Frame]) -> None:
    if _correction(frames[0]) == "NONE":
        starts = [frame_order(each)[0] for each in frames]
        spread = abs(seconds_between(min(starts), max(starts)))
        if spread > same_time_s(_half_life_s(frames[0])):
            warn(f"{path} is not corrected for decay, and its slices start {spread:g} s apart")


def _start(frame: Frame) -> datetime:
    if (start := acquired(frame)) is None:
        raise InputError("the attribute AcquisitionTime is missing")
    return start


def _seconds(frame: Frame) -> float:
    enhanced = frame.number("FrameAcquisitionDuration", _CONTENT)
    if not (milliseconds := enhanced or number("ActualFrameDuration", frame.header)):
        raise InputError("the attribute ActualFrameDuration is missing")
    return milliseconds / 1000


def _after(clock: datetime, stated: datetime | None) -> float | None:
    """For a time that belongs to the scan, though an anonymiser may have moved only its date."""
    if stated is None:
        return None
    by_clock = seconds_between(clock, datetime.combine(UNDATED, stated.time()))
    by_date = seconds_between(clock, stated)
    return by_clock if abs(by_clock) <= 1 or by_date < -_DAY_S / 2 else by_date


def _isotope(frame: Frame) -> str | None:
    name = item(item(frame.header, _DRUG), "RadionuclideCodeSequence").get("CodeMeaning")
    return str(name) if name else None


def _half_life_s(frame: Frame) -> float | None:
    if (stated := number("RadionuclideHalfLife", item(frame.header, _DRUG)) or 0) > 0:
        return stated
    with suppress(InputError):
        return Isotope.named(_isotope(frame) or "").half_life_s
    return None


def _correction(frame: Frame) -> str:
    enhanced = {"YES": "START", "NO": "NONE"}.get(frame.text("DecayCorrected"), "")
    return frame.text("DecayCorrection") or enhanced


def _reference(
    path: Path, exposures: list[_Exposure], clock: datetime, series: float | None
) -> float | None:
    """The time to which decay is corrected, from the start of the acquisition."""
    frame = exposures[0].frame
    correction, listed = _correction(frame), frame.text("CorrectedImage")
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
        if -20 * (_half_life_s(frame) or math.inf) < seconds < _DAY_S / 4:
            return seconds
        warn(
            f"{path}: RadiopharmaceuticalStartDateTime is {seconds / _DAY_S:+.1f} days from the "
            "scan, so only its time of day is taken"
        )
        undated = datetime.combine(UNDATED, dated.time())
    if undated is None:
        raise InputError("the attribute RadiopharmaceuticalStartTime is missing")
    if not dated and (_half_life_s(frame) or 0) > _DAY_S / 3:
        warn(f"{path} is corrected to an injection with no date; taking it as within a day")
    seconds = seconds_between(clock, undated)
    return seconds - _DAY_S if seconds > _DAY_S / 4 else seconds


def _start_reference(
    path: Path, exposures: list[_Exposure], clock: datetime, series: float | None
) -> float:
    """START is the start of the acquisition (PS3.3 C.8.9.1.1.5), but scanners differ.

    The field that says most comes first. SeriesTime is rewritten by later processing.
    """
    first = min(exposures, key=lambda each: each.start_s)
    half_life = _half_life_s(first.frame)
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
        return series or 0.0
    elif (counted := _frame_reference(first, half_life, list(stated.values()))) is not None:
        source, reference = "FrameReferenceTime", counted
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
            seconds = _after(clock, moment(frame.private(maker, group, element)))
            if seconds is not None and abs(seconds) < _DAY_S / 2:
                return {f"the private ({group:04X},{element:04X})": seconds}
    return {}


def _factor_reference(
    path: Path, exposures: list[_Exposure], half_life_s: float, likely: list[float]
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


def _frame_reference(first: _Exposure, half_life_s: float | None, likely: list[float]) -> Any:
    """FrameReferenceTime counts from the scanner's own zero, to some moment within the frame."""
    if (milliseconds := number("FrameReferenceTime", first.frame.header)) is None:
        return None
    within = mean_decay_time_s(first.seconds, half_life_s)
    moments = [within, first.seconds / 2, 0.0]
    if first.frame.text("Manufacturer").upper().startswith("GE"):
        moments.reverse()  # it counts to the frame's start
    zeros = [each - milliseconds / 1000 for each in moments]
    for zero in zeros:
        for stated in likely:
            if abs(zero - stated) <= 1 and stated <= 0:
                return stated
    return next((float(round(zero)) for zero in zeros if zero <= 0), None)
