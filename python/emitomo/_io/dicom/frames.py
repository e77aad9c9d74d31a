"""When the frames of a DICOM series were taken."""

from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from emitomo._core.errors import InputError, warn
from emitomo._io.decay import moments_in_frame_s, same_time_s

from .dataset import UNDATED, Frame, moment, number, seconds_between
from .decay import Exposure, correction_of, half_life_of, isotope_of, reference_s, seconds_after

_CONTENT = "FrameContentSequence"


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
    if isotope := isotope_of(frames[0]):
        found["TracerRadionuclide"] = isotope
    if correction := frames[0].text("DecayCorrection"):
        found["DecayCorrection"] = correction
    return found


def timing(path: Path, volumes: list[list[Frame]], *, wants_reference: bool) -> dict[str, Any]:
    """Arguments of DynamicImage. The slices of a volume differ in time if the bed moved."""
    first = min(volumes[0], key=frame_order)
    clock = _start(first)
    exposures = [
        [Exposure(each, seconds_between(clock, _start(each)), duration_s(each)) for each in volume]
        for volume in volumes
    ]
    if len({own[0].start_s for own in exposures}) == 1 < len(exposures):
        exposures = _by_reference_times(path, exposures)
    starts = [min(each.start_s for each in own) for own in exposures]
    ends = [max(each.start_s + each.seconds for each in own) for own in exposures]
    if len(set(starts)) < len(starts):
        raise InputError("its frames have the same AcquisitionTime; gated series are not supported")
    series = seconds_after(clock, moment(first.text("SeriesDate"), first.text("SeriesTime")))
    everything = [each for own in exposures for each in own]
    reference = reference_s(path, everything, clock, series) if wants_reference else None
    zero = 0.0 if series is None else series
    if zero > 1:  # the series was made after the scan
        zero = min(reference or 0.0, 0.0) if correction_of(first) == "START" else 0.0
    return {
        "start_seconds": [start - zero for start in starts],
        "seconds": [end - start for start, end in zip(starts, ends, strict=True)],
        "decay_corrected_to_s": None if reference is None else reference - zero,
        "isotope": isotope_of(first),
        "record": {"TimeZero": f"{clock + timedelta(seconds=zero):%H:%M:%S}"},
    }


def _by_reference_times(path: Path, exposures: list[list[Exposure]]) -> list[list[Exposure]]:
    """Some scanners give every frame of a dynamic series the first one's AcquisitionTime."""
    firsts = [own[0] for own in exposures]
    if "DYNAMIC" not in firsts[0].frame.text("SeriesType"):
        return exposures
    stated = [(number("FrameReferenceTime", each.frame.header) or 0) / 1000 for each in firsts]
    half_life = half_life_of(firsts[0].frame)
    conventions = zip(
        *(moments_in_frame_s(each.seconds, half_life) for each in firsts), strict=True
    )
    within = min(conventions, key=lambda moments: abs(stated[0] - moments[0]))
    starts = [time - offset for time, offset in zip(stated, within, strict=True)]
    warn(f"{path}: its frames have one AcquisitionTime, so they are timed by FrameReferenceTime")
    return [
        [replace(each, start_s=round(start - starts[0], 3)) for each in own]
        for own, start in zip(exposures, starts, strict=True)
    ]


def warn_of_uncorrected_beds(path: Path, frames: list[Frame]) -> None:
    if correction_of(frames[0]) == "NONE":
        starts = [frame_order(each)[0] for each in frames]
        spread = abs(seconds_between(min(starts), max(starts)))
        if spread > same_time_s(half_life_of(frames[0])):
            warn(f"{path} is not corrected for decay, and its slices start {spread:g} s apart")


def _start(frame: Frame) -> datetime:
    if (start := acquired(frame)) is None:
        raise InputError("the attribute AcquisitionTime is missing")
    return start


def duration_s(frame: Frame) -> float:
    if frame.text("Modality") == "NM" and (whole := number("AcquisitionDuration", frame.header)):
        return whole
    enhanced = frame.number("FrameAcquisitionDuration", _CONTENT)
    if not (milliseconds := enhanced or number("ActualFrameDuration", frame.header)):
        raise InputError("the attribute ActualFrameDuration is missing")
    return milliseconds / 1000
