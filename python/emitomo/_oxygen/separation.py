"""From whole blood to the inputs of water and of oxygen."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from emitomo._core.arrays import (
    Doubles,
    finite_number,
    finite_numbers,
    non_negative_number,
    positive_number,
)
from emitomo._core.assignment import immutable
from emitomo._core.errors import InputError, noted, warn
from emitomo._core.saving import writer_of
from emitomo._core.units import BQ_PER_ML

from .blood import BloodCurve
from .checks import check_blood, check_living, warn_of_idle
from .parts import USUAL_K_PER_MIN, Parts
from .plasma import anchor
from .signals import local_means, rise_time

ORDERS = ("water-oxygen", "oxygen-water", "water", "oxygen")
_LEAST_SAMPLES = 8
_SECOND_RISE_S = (-20, 90)  # from when it is said to be given


@immutable
@dataclass(frozen=True, eq=False)
class ArterialInputs:
    """The labelled water and oxygen in arterial blood, as `separate_input` returns them.

    Both are corrected for decay, and they add up to the whole-blood curve.

    Args:
        seconds: The times of the samples in seconds, in rising order.
        water: The activity of the water at each time.
        oxygen: The activity of the oxygen at each time.
        order: 'water-oxygen' or 'oxygen-water', or for a scan of one tracer 'water' or 'oxygen'.
        second_s: The time at which the second tracer takes over, in seconds.
        unit: The unit of the activities.
        fitted: The curve that the method of separation fitted, with NaN where it has none.
        record: The settings, the quality of the fit and any warnings.

    Example:
        >>> inputs = emitomo.separate_input(emitomo.read_blood("water-blood.tsv"), order="water")
        >>> inputs.unit, float(inputs.oxygen.max())
        ('Bq/mL', 0.0)
        >>> inputs.save("inputs.tsv")
    """

    seconds: Doubles
    water: Doubles
    oxygen: Doubles
    order: str
    second_s: float | None = None
    unit: str = BQ_PER_ML
    fitted: Doubles | None = None
    record: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("seconds", "water", "oxygen"):
            values = finite_numbers(getattr(self, name), name, np.size(self.seconds))
            object.__setattr__(self, name, values)
        if len(self.seconds) < 2 or np.diff(self.seconds).min() <= 0:
            raise InputError("the inputs' times must rise")
        _require_order(self.order, self.second_s)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a table of time, water and oxygen, with the record beside it as JSON."""
        writer_of("ArterialInputs")(self, path)


def _require_order(order: str, second_s: float | None) -> None:
    if order not in ORDERS:
        raise InputError(f"order must be one of {', '.join(ORDERS)}, not {order!r}")
    if ("-" in order) != (second_s is not None):
        raise InputError(
            "two tracers need the time of the second (`second_at_s`), and one has none"
        )


def separate_input(
    blood: BloodCurve,
    *,
    order: str,
    second_at_s: float | None = None,
    inhalation_s: float = 60.0,
    method: str = "model",
    fit_interval_s: tuple[float, float] | None = None,
    k_per_min: float | None = None,
    recirculation_delay_s: float = 20.0,
    plasma: BloodCurve | None = None,
    plasma_ratio: float = 0.87,
) -> ArterialInputs:
    """Separate a whole-blood curve into labelled water and labelled oxygen.

    Args:
        blood: The curve. It is corrected for decay here, if it is not already.
        order: 'water-oxygen' or 'oxygen-water', or for a scan of one tracer 'water' or 'oxygen'.
        second_at_s: The time at which the second tracer is given, in seconds.
        inhalation_s: How long the oxygen is breathed, in seconds.
        method: How the first tracer's curve is continued under the second. 'model' fits the whole
            curve, and 'linear' fits a line.
        fit_interval_s: The start and the end of the linear fit, in seconds. By default it is the
            last minute before the second tracer.
        k_per_min: The rate at which oxygen becomes water, in 1/min. By default it is fitted to the
            plasma, or without any it is 0.0722.
        recirculation_delay_s: The time before that water reaches the artery, in seconds.
        plasma: A few samples of plasma, which holds only the water. They also adjust the first
            tracer's tail.
        plasma_ratio: The concentration of water in blood divided by that in plasma.

    Returns:
        The `ArterialInputs`, for `oxygen_maps`.

    Example:
        >>> blood = emitomo.read_blood("dual-blood.tsv")
        >>> inputs = emitomo.separate_input(blood, order="water-oxygen", second_at_s=180)
        >>> np.allclose(inputs.water + inputs.oxygen, blood.activity)
        True
    """
    _require_order(order, second_at_s)
    if method not in ("model", "linear"):
        raise InputError(f"method must be model or linear, not {method!r}")
    if not isinstance(blood, BloodCurve):
        raise InputError(f"blood must be a BloodCurve, not {type(blood).__name__}")
    notes: dict[str, Any] = {}
    with noted(notes):
        blood, switch = blood.corrected(), None
    if len(blood.seconds) < _LEAST_SAMPLES or not blood.activity.max() > 0:
        raise InputError(f"a blood curve needs activity, and at least {_LEAST_SAMPLES} samples")
    k = USUAL_K_PER_MIN if k_per_min is None else non_negative_number(k_per_min, "k_per_min")
    parts = Parts(blood, order, non_negative_number(recirculation_delay_s, "the delay of water"))
    record: dict[str, Any] = {"order": order, "blood": blood.record} | notes
    with noted(record):
        check_blood(blood)
        idle = _idle_arguments(order, method, k, plasma is not None)
        given = {"inhalation_s": inhalation_s, "method": method, "fit_interval_s": fit_interval_s}
        given |= {"k_per_min": k_per_min, "recirculation_delay_s": recirculation_delay_s}
        warn_of_idle(separate_input, idle, given | {"plasma_ratio": plasma_ratio})
        if second_at_s is not None:
            switch = _switch(blood, finite_number(second_at_s, "second_at_s"))
            inhaled = non_negative_number(inhalation_s, "inhalation_s")
            record |= {"method": method, "second_at_s": second_at_s, "inhalation_s": inhaled}
            record["fit"] = parts.fit_model(switch, inhaled, whole=method == "model")
            if method == "linear":
                interval = (switch - 60, switch) if fit_interval_s is None else fit_interval_s
                record["fit"] = parts.fit_line(interval)
                if interval[1] > second_at_s:
                    warn(f"`fit_interval_s` is cut short at {switch:g} s, by the second tracer")
        bend = 0.0
        if plasma is not None:
            ratio = positive_number(plasma_ratio, "plasma_ratio")
            k, bend, record["plasma"] = anchor(parts, plasma, ratio, k, k_per_min is None)
        if k and order != "water":
            check_living("k", k)
    water, fitted = parts.water(k, bend), parts.fitted and parts.fitted(k)
    record |= {"k_per_min": k, "recirculation_delay_s": recirculation_delay_s}
    return ArterialInputs(
        blood.seconds, water, blood.activity - water, order, switch, blood.unit, fitted, record
    )


def _idle_arguments(order: str, method: str, k: float, has_plasma: bool) -> dict[str, str]:
    """Those that can have no effect, each with the reason."""
    idle = {} if has_plasma else {"plasma_ratio": "without plasma samples"}
    if not k:
        idle["recirculation_delay_s"] = "when k is 0"
    if method == "model":
        idle["fit_interval_s"] = "unless the method is linear"
    if "-" not in order:
        idle |= dict.fromkeys(("inhalation_s", "method", "fit_interval_s"), "on a single tracer")
    if order == "water":
        idle |= dict.fromkeys(("k_per_min", "recirculation_delay_s"), "on water alone")
    return idle


def _switch(blood: BloodCurve, stated_s: float) -> float:
    """When the second tracer takes over: as stated, unless the curve rises sooner."""
    seconds, level = blood.seconds, local_means(blood.seconds, blood.activity, 3)
    before, after = np.count_nonzero(seconds < stated_s - 20), np.count_nonzero(seconds > stated_s)
    if min(before, after) < _LEAST_SAMPLES:
        raise InputError(
            f"the blood curve runs from {seconds[0]:g} to {seconds[-1]:g} s, and has too few "
            f"samples {'after' if after < before else 'before'} the second tracer at {stated_s:g} s"
        )
    first, second = level[:before].argmax(), len(level) - after + level[-after:].argmax()
    trough = first + level[first:second].argmin()
    if level[first] < 0.03 * level[second] or level[second] < 1.25 * level[trough]:
        raise InputError(
            f"the blood curve must rise both before and after {stated_s:g} s (`second_at_s`)"
        )
    rise = rise_time(seconds[trough : second + 1], level[trough : second + 1], 0.1)
    if not _SECOND_RISE_S[0] < rise - stated_s < _SECOND_RISE_S[1]:
        raise InputError(
            f"the second tracer arrives at {rise:.0f} s, but `second_at_s` is {stated_s:g}"
        )
    return min(stated_s, rise - 6)
