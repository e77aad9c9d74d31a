"""Standardised uptake values, by body weight."""

import math
from dataclasses import replace

import numpy as np

from .arrays import Doubles, Floats, positive_number
from .errors import InputError, require_kind, warn
from .exam import Exam, When, exam_of, seconds_from_zero
from .grid import Grid
from .image import Image
from .isotopes import Isotope
from .units import becquerels_per_ml

# The weight, the dose, its time and the isotope.
Given = tuple[float | None, float | None, When | None, str | Isotope | None]

_MOST_HALF_LIVES = 20


def with_given(
    exam: Exam,
    weight_kg: float | None,
    dose_mbq: float | None,
    injected_at: When | None,
    isotope: str | Isotope | None,
) -> Exam:
    """What is given comes before what the image says."""
    if weight_kg is not None:
        exam = replace(exam, weight_kg=positive_number(weight_kg, "`weight_kg`"))
    if dose_mbq is not None:
        exam = replace(exam, dose_mbq=positive_number(dose_mbq, "`dose_mbq`"))
    if injected_at is not None:
        seconds = seconds_from_zero(injected_at, exam.time_zero, "`injected_at`")
        exam = replace(exam, injection_s=seconds)
        if isinstance(injected_at, str) and injected_at.count(":") and "-" not in injected_at:
            _warn_of_the_day(exam, isotope)
    if isotope is not None:
        nuclide = Isotope.named(isotope) if isinstance(isotope, str) else isotope
        exam = replace(exam, isotope=nuclide.name, half_life_s=nuclide.half_life_s)
    return exam


def _warn_of_the_day(exam: Exam, isotope: str | Isotope | None) -> None:
    if isotope is None and (exam.half_life_s or 0) > 86400:
        warn(f"`injected_at` has no date, so {exam.isotope} is taken as given on the scan's day")


def suv_image(
    image: Image,
    *,
    weight_kg: float | None = None,
    dose_mbq: float | None = None,
    injected_at: When | None = None,
    isotope: str | Isotope | None = None,
) -> Image:
    """Convert an image to standardised uptake values (SUVs) by body weight.

    The weight, the dose, its time and the isotope override what the image says.

    Args:
        image: An image in Bq/mL, or one from DICOM that holds SUVs of any type.
        weight_kg: The patient's weight, in kg.
        dose_mbq: The activity at the time of the injection, in MBq.
        injected_at: The time of the injection, such as '2025-03-14T09:30', '09:30' on the day of
            the scan, or '24h' before the image's time zero. It may also be a datetime or a
            timedelta.
        isotope: The radionuclide, as an `Isotope` or a name such as 'F-18'.

    Returns:
        The SUVs in g/mL, on the same grid.

    Example:
        >>> image = emitomo.read_image("image.nii.gz")
        >>> injection = {"dose_mbq": 200, "injected_at": "1h", "isotope": "F-18"}
        >>> emitomo.suv_image(image, weight_kg=70, **injection).unit
        'g/mL'
    """
    require_kind(image, Image, "image")
    given = weight_kg, dose_mbq, injected_at, isotope
    exam = with_given(exam_of(image.record), *given)
    values = suv_values(image, exam, given, "to convert", wanted=True)
    exam = replace(exam, suv_divisor=exam.weight_kg and 1000 * exam.weight_kg, slice_times=())
    record = {"suv_type": "BW", "exam": exam.facts()}
    return Image(np.asarray(values), image.grid, unit="g/mL", record=record)


def suv_values(
    image: Image, exam: Exam, given: Given, title: str, *, wanted: bool
) -> Floats | None:
    """Or None, if they are not `wanted` and cannot be had. `exam` holds what is `given`."""
    factor: float | Doubles | None = None
    if scale := becquerels_per_ml(image.unit):
        factor = _per_bq_per_ml(exam, title, wanted=wanted)
        factor = factor and scale * factor / _left_in_slices(exam, image.grid)
    elif (kind := image.record.get("suv_type")) and image.unit in ("g/mL", "cm2/mL"):
        if any(each is not None for each in given[1:]):
            raise InputError(f"image {title} holds SUVs already, so only `weight_kg` can apply")
        if exam.weight_kg and exam.suv_divisor:
            factor = 1000 * exam.weight_kg / exam.suv_divisor
        elif kind == "BW" and given[0] is None:
            factor = 1.0
        else:
            cause = f"image {title} holds SUVs of type {kind}, without the body size that they used"
            _without(cause, wanted, exam)
    elif wanted:
        raise InputError(f"an SUV needs Bq/mL, and the unit of image {title} is {image.unit}")
    return None if factor is None else (image.data * factor).astype(np.float32)


def _left_in_slices(exam: Exam, grid: Grid) -> Doubles:
    """Of the activity at time zero. Uncorrected values are the mean over each slice's scan."""
    if exam.decay_corrected or not exam.half_life_s:
        return np.ones(())
    heights, starts, seconds = np.transpose(exam.slice_times or [(0, 0, exam.duration_s or 0)])
    rate = math.log(2) / exam.half_life_s
    spans = np.maximum(rate * seconds, 1e-12)
    left = np.exp(-rate * starts) * -np.expm1(-spans) / spans
    return left[np.searchsorted((heights[1:] + heights[:-1]) / 2, grid.coordinates("RAS")[2])]


def _per_bq_per_ml(exam: Exam, title: str, *, wanted: bool) -> float | None:
    """The weight in grams, over what is left of the dose at time zero."""
    needed = {
        "`weight_kg`": exam.weight_kg,
        "`dose_mbq`": exam.dose_mbq,
        "`injected_at`": exam.injection_s,
        "`isotope`": exam.half_life_s,
    }
    if not (exam.weight_kg and exam.dose_mbq and exam.half_life_s) or exam.injection_s is None:
        missing = " and ".join(name for name, value in needed.items() if value is None)
        return _without(f"the SUV of image {title} needs {missing} too", wanted, exam)
    exam.warn_of_doubts(f"image {title}")
    rate = math.log(2) / exam.half_life_s
    elapsed = -exam.injection_s
    if exam.start_s + (exam.duration_s or 0) + elapsed < 0:
        return _without(f"image {title} ends before its injection (`injected_at`)", wanted, exam)
    if abs(elapsed) > _MOST_HALF_LIVES * exam.half_life_s:
        cause = f"image {title} is {elapsed / 86400:.3g} days from its injection (`injected_at`)"
        return _without(cause, wanted, exam)
    return 1000 * exam.weight_kg / (1e6 * exam.dose_mbq * math.exp(-rate * elapsed))


def _without(cause: str, wanted: bool, exam: Exam) -> float | None:
    if wanted:
        raise InputError(cause)
    if exam.weight_kg and exam.dose_mbq:
        warn(f"{cause}; leaving out its SUV")
    return None
