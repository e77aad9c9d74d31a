"""Standardised uptake values, by body weight."""

import math
from dataclasses import replace

from .arrays import positive_number
from .errors import InputError, warn
from .exam import Exam, When, seconds_from_zero
from .isotopes import Isotope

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


def suv_per_bq_per_ml(exam: Exam, title: str, *, wanted: bool) -> float | None:
    """The weight in grams, over what is left of the dose at the moment that the image shows."""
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
    left = math.exp(-rate * elapsed)
    if not exam.decay_corrected and exam.duration_s:  # its values are the mean over the scan
        left *= -math.expm1(-rate * exam.duration_s) / (rate * exam.duration_s)
    return 1000 * exam.weight_kg / (1e6 * exam.dose_mbq * left)


def _without(cause: str, wanted: bool, exam: Exam) -> float | None:
    if wanted:
        raise InputError(cause)
    if exam.weight_kg and exam.dose_mbq:
        warn(f"{cause}; leaving out its SUV")
    return None
