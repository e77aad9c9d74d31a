"""The isotope, the times and the dose, from the header of an image or of projections."""

from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from emitomo._core.errors import InputError, warn, withheld
from emitomo._core.exam import Exam, exam_of, is_dated

from . import dataset as dicom
from . import frames as dicom_frames
from .body_size import suv_divisor, suv_type
from .dataset import UNDATED, Dataset, Frame, item, moment, number, numbers, seconds_between
from .decay import Exposure, correction_of, reference_s, seconds_after
from .nuclides import name_of

_DAY_S = 86400
_DRUG = "RadiopharmaceuticalInformationSequence"
_MOST_MBQ, _MOST_KG = 5e4, 1000


def exam_of_projections(path: Path, isotope: str | None, zero: datetime | None) -> Exam:
    """What the projections add to a scan of this isotope that has this time zero."""
    header = dicom.read_header(path)
    drugs = list(header.get(_DRUG) or [Dataset()])
    exam = Exam(time_zero=zero)
    with withheld() as doubts:
        try:
            with dicom.reading(path):
                exam = replace(exam, frame_of_reference=frame_of_reference(header))
                own = (each for each in drugs if _isotope(each).isotope == isotope)
                exam = _with_dose(path, exam, header, next(own, drugs[0]))
        except InputError as error:
            warn(f"{error}; its dose is left out")
    return _doubted(exam, doubts, path)


def equipment_of(path: Path) -> dict[str, str]:
    """The names of the camera's model and of its collimator, which a calibration goes with."""
    header = dicom.read_header(path)
    with dicom.reading(path):
        names = {
            "camera": header.get("ManufacturerModelName"),
            "collimator": item(header, "DetectorInformationSequence").get("CollimatorGridName"),
        }
        return {key: str(name) for key, name in names.items() if name}


def exam_of_image(path: Path, frames: list[Frame]) -> Exam:
    """A fault in these attributes is no reason to refuse the pixels, so it becomes a doubt."""
    header, exam = frames[0].header, Exam()
    with withheld() as doubts:
        try:
            with dicom.reading(path):
                exam = Exam(frame_of_reference=frame_of_reference(header))
                if header.get("Modality") == "CT":
                    return exam
                exam = _described(header)
                exam = _with_times(path, exam, frames)
                exam = _with_dose(path, exam, header, item(header, _DRUG))
                if kind := suv_type(frames[0]):
                    exam = replace(exam, suv_divisor=suv_divisor(kind, header, exam.weight_kg))
        except InputError as error:
            warn(f"{error}; its times or its dose are left out")
    return _doubted(exam, doubts, path)


def _doubted(exam: Exam, doubts: list[str], path: Path) -> Exam:
    """Doubts go into JSON files, and a folder is often named for its patient."""
    return replace(exam, doubts=tuple(each.replace(str(path), "its DICOM", 1) for each in doubts))


def frame_of_reference(header: Dataset) -> str | None:
    return str(header.get("FrameOfReferenceUID") or "") or None


def _isotope(drug: Dataset) -> Exam:
    name = name_of(drug)
    return exam_of({"exam": {"isotope": name, "half_life_s": number("RadionuclideHalfLife", drug)}})


def _described(header: Dataset) -> Exam:
    listed = header.get("CorrectedImage") or []
    terms = [listed] if isinstance(listed, str) else listed
    ranges = [
        (number("EnergyWindowLowerLimit", each) or 0, number("EnergyWindowUpperLimit", each) or 0)
        for holder in (header, item(header, "EnergyWindowInformationSequence"))
        for each in holder.get("EnergyWindowRangeSequence") or ()
    ]
    return replace(
        _isotope(item(header, _DRUG)),
        corrections=tuple(str(term) for term in terms if term != "DECY") if terms else None,
        window_kev=tuple((low, high) for low, high in ranges if high > low),
        frame_of_reference=frame_of_reference(header),
    )


def _with_times(path: Path, exam: Exam, frames: list[Frame]) -> Exam:
    first = min(frames, key=dicom_frames.frame_order)
    if (start := dicom_frames.acquired(first)) is None:
        return replace(exam, decay_corrected=correction_of(first) != "NONE")
    exposures = [
        Exposure(each, seconds_between(start, dicom_frames.acquired(each) or start), _seconds(each))
        for each in frames
    ]
    duration = max(each.start_s + each.seconds for each in exposures) if _seconds(first) else None
    series = seconds_after(start, moment(first.text("SeriesDate"), first.text("SeriesTime")))
    if correction_of(first) or first.text("CorrectedImage"):
        timed = [replace(each, seconds=each.seconds or 1) for each in exposures]
        # In NM, SeriesTime is only when the series was made.
        reference = reference_s(path, timed, start, None if _is_nm(first.header) else series)
    else:
        reference = 0.0
        warn(f"{path} does not say how it is corrected for decay; taking it as to the scan's start")
    return replace(
        exam,
        time_zero=start + timedelta(seconds=reference or 0),
        start_s=-reference if reference else 0.0,
        duration_s=duration,
        decay_corrected=reference is not None,
        slice_times=_slice_times(exposures) if reference is None else (),
    )


def _slice_times(exposures: list[Exposure]) -> tuple[tuple[float, float, float], ...]:
    if len({(each.start_s, each.seconds) for each in exposures}) == 1:
        return ()
    times = []
    for each in exposures:
        place = numbers("ImagePositionPatient", *each.frame.places("PlanePositionSequence"))
        times += [] if place is None else [(float(place[2]), each.start_s, each.seconds)]
    return tuple(sorted(times))


def _is_nm(header: Dataset) -> bool:
    return header.get("Modality") == "NM"


def _seconds(frame: Frame) -> float:
    with suppress(InputError):
        return dicom_frames.duration_s(frame)
    rotations = frame.header.get("RotationInformationSequence") or ()
    view_ms = [number("ActualFrameDuration", each) or 0 for each in rotations]
    views = [number("NumberOfFramesInRotation", each) or 0 for each in rotations]
    return max(sum(ms * count for ms, count in zip(view_ms, views, strict=True)) / 1000, 0)


def _with_dose(path: Path, exam: Exam, header: Dataset, drug: Dataset) -> Exam:
    dose = max(number("RadionuclideTotalDose", drug) or 0, 0)
    weight = max(number("PatientWeight", header) or 0, 0)
    # The standard has MBq in NM and in enhanced PET, and Bq in PET. Files mix them up.
    in_mbq = _is_nm(header) or "PerFrameFunctionalGroupsSequence" in header
    if dose and in_mbq != (dose < _MOST_MBQ):
        in_mbq = not in_mbq
        unit = "MBq" if in_mbq else "Bq"
        warn(f"{path}: taking 'RadionuclideTotalDose' = {dose:g} as {unit} (`dose_mbq` overrides)")
    if weight > _MOST_KG:
        warn(f"{path}: taking its 'PatientWeight' as grams (`weight_kg` overrides)")
        weight /= 1000
    exam = replace(exam, dose_mbq=dose / (1 if in_mbq else 1e6) or None, weight_kg=weight or None)
    if exam.time_zero is None:
        return exam
    half_life_s = _isotope(drug).half_life_s
    exam = replace(exam, injection_s=_injection_s(path, exam, drug, half_life_s))
    return replace(exam, time_zero=None) if exam.time_zero == UNDATED else exam


def _injection_s(path: Path, exam: Exam, drug: Dataset, half_life_s: float | None) -> float | None:
    zero = exam.time_zero or UNDATED
    stated = moment(drug.get("RadiopharmaceuticalStartDateTime"))
    if stated and (is_dated(stated) == is_dated(zero)):
        seconds = (stated - zero).total_seconds()
        if -20 * (half_life_s or 30 * _DAY_S) < seconds < exam.start_s + _DAY_S / 4:
            return seconds
    if (stated := stated or moment(None, drug.get("RadiopharmaceuticalStartTime"))) is None:
        return None
    if (half_life_s or 0) > _DAY_S / 3:
        warn(
            f"{path} has no date of injection that fits the scan's; taking it as within a day "
            "before the scan (`injected_at` overrides)"
        )
    seconds = seconds_between(zero, datetime.combine(UNDATED, stated.time()))
    return seconds - _DAY_S if seconds > exam.start_s + (exam.duration_s or 3600) else seconds
