"""Checks of a study: its arguments, its clocks, and whether a living subject has its results."""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from emitomo._core.arrays import finite_number
from emitomo._core.dynamic import DynamicImage
from emitomo._core.errors import InputError, warn
from emitomo._core.units import BQ_PER_ML

from .blood import DECAY_PER_S, STATED_ZERO, BloodCurve

_SCALE = "the units, the calibration and the decay correction of the blood and the image"
# Wide enough for a newborn, a stroke or a rat: the name, the range, the unit and what to check.
_LIVING = {
    "cbf": ("the head's median CBF", 7, 200, " mL/100 g/min", _SCALE),
    "oef": ("the head's median OEF", 0.08, 0.92, "", f"`order`, the CBV, {_SCALE}"),
    "cmro2": ("the head's median CMRO2", 0.2, 15, " mL/100 g/min", f"`oxygen_content`, {_SCALE}"),
    "cbv": ("the head's median CBV", 0.005, 0.15, " mL/g", _SCALE),
    "co": ("the CBV where the carbon monoxide is", 0.005, 1.2, " mL/g", _SCALE),
    "delay": ("the delay", -12, 60, " s", "that blood and scan share one clock"),
    "k": (
        "the rate of recirculation k",
        0.01,
        0.6,
        " /min",
        "`k_per_min`, or the plasma's unit and decay",
    ),
    "blood": ("the blood's peak", 10, 3e7, " Bq/mL", "its unit and `calibration_factor`"),
}


def within(value: float, name: str, low: float, high: float, unit: str) -> float:
    if not low <= (number := finite_number(value, name)) <= high:
        raise InputError(
            f"{name} must be from {low} to {high}{f' {unit}' * (unit != '1')}, not {value}"
        )
    return number


def check_decay_reference(image: DynamicImage, blood: Mapping[str, Any]) -> None:
    """`blood` is a curve's record. If its zero was only assumed, it may be the image's instead."""
    zero = image.decay_corrected_to_s or 0
    assumed = blood.get("decay_correction", "stated") != "stated" and STATED_ZERO not in blood
    if assumed and blood["decay_corrected_on_input"] and abs(zero) > 1:
        warn(
            f"the image is corrected for decay to {zero:g} s and the blood is taken as corrected "
            f"to 0 s, so the image is multiplied by {np.exp(DECAY_PER_S * zero):.3g}; if the blood "
            f"too is corrected to {zero:g} s, give that as DecayCorrectionTime in its JSON file "
            "(`decay_corrected=True` confirms 0 s)"
        )


def check_living(name: str, values: Any) -> None:
    """Of several values, the median of those that are not NaN."""
    known = np.ravel(values)[np.isfinite(np.ravel(values))]
    title, low, high, unit, advice = _LIVING[name]
    if known.size and not low <= (value := np.median(known)) <= high:
        warn(
            f"{title} is {value:.3g}{unit}, where a living subject has {low:g} to {high:g}; "
            f"check {advice}"
        )


def check_blood(blood: BloodCurve) -> None:
    """Of a corrected curve."""
    if blood.unit == BQ_PER_ML:
        check_living("blood", (blood.activity * np.exp(-DECAY_PER_S * blood.seconds)).max())
    column = str(blood.record.get("column"))
    if re.search("(?i)plasma|parent", column) and not blood.record.get("column_stated"):
        warn(f"the curve is the column {column[:40]!r}, where whole blood is needed")


def warn_of_idle(
    function: Callable[..., Any], reasons: Mapping[str, str], given: Mapping[str, Any]
) -> None:
    """Of each argument that has a reason to be idle, unless it was left at its default."""
    parameters = inspect.signature(function).parameters
    for name, reason in reasons.items():
        value, default = given[name], parameters[name].default
        if value is not None and (default is None or value != default):
            flag = re.sub("_s$|_per_min$", "", name).replace("_", "-")
            warn(f"{name} (--{flag}) has no effect {reason}")
