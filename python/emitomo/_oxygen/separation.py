"""From whole blood to the inputs of water and of oxygen."""

import os
from collections.abc import Callable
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
from emitomo._core.units import BQ_PER_ML

from .blood import BloodCurve
from .bolus import CurveFit
from .signals import fine_times, local_means, rise_time, washed_out

ORDERS = ("water-oxygen", "oxygen-water", "water", "oxygen")
USUAL_K_PER_MIN = 0.0722
_LEAST_SAMPLES, _MOST_FITTED = 8, 1000
_SECOND_RISE_S = (-20, 90)  # from when it is said to be given
# What a plasma sample is weighed against: its own error, that of log k, and that of a tail's rate.
_SAMPLE_ERROR, _LOG_K_ERROR, _TAIL_ERROR_PER_S = 0.03, 0.7, 0.002


@immutable
@dataclass(frozen=True, eq=False)
class ArterialInputs:
    """Labelled water and oxygen in arterial blood, corrected for decay. They add up to the curve.

    `second_s` is when the second tracer takes over, and `fitted` is the method's own curve, or NaN
    where it has none. `record` has the settings, the quality of the fit and any warnings.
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
        from emitomo._io.blood import write_inputs

        write_inputs(self, path)


def _require_order(order: str, second_s: float | None) -> None:
    if order not in ORDERS:
        raise InputError(f"order must be one of {', '.join(ORDERS)}, not {order!r}")
    if ("-" in order) != (second_s is not None):
        raise InputError("two tracers need the time of the second (--second-at), and one has none")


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
    """Part a whole-blood curve into water and oxygen.

    Args:
        blood: The curve. It is corrected for decay here, if it is not yet.
        order: 'water-oxygen' or 'oxygen-water', or for a scan of one tracer 'water' or 'oxygen'.
        second_at_s: When the second tracer is given.
        inhalation_s: How long the oxygen is breathed.
        method: How the first tracer is carried on under the second: by a 'model' of the whole
            curve, or by a 'linear' fit.
        fit_interval_s: Of the linear fit; by default the last minute before the second tracer.
        k_per_min: The rate at which oxygen becomes water. By default it is fitted to the plasma,
            or without any it is 0.0722.
        recirculation_delay_s: Before that water reaches the artery.
        plasma: A few samples, which hold only water. They also bend the first tracer's tail.
        plasma_ratio: The water in blood over that in plasma.
    """
    _require_order(order, second_at_s)
    if method not in ("model", "linear"):
        raise InputError(f"method must be model or linear, not {method!r}")
    if not isinstance(blood, BloodCurve):
        raise InputError(f"blood must be a BloodCurve, not {type(blood).__name__}")
    blood, switch = blood.corrected(), None
    if len(blood.seconds) < _LEAST_SAMPLES or not blood.activity.max() > 0:
        raise InputError(f"a blood curve needs activity, and at least {_LEAST_SAMPLES} samples")
    k = USUAL_K_PER_MIN if k_per_min is None else non_negative_number(k_per_min, "k_per_min")
    parts = _Parts(blood, order, non_negative_number(recirculation_delay_s, "the delay of water"))
    record: dict[str, Any] = {"order": order, "blood": blood.record}
    with noted(record):
        if second_at_s is not None:
            switch = _switch(blood, finite_number(second_at_s, "second_at_s"))
            inhaled = non_negative_number(inhalation_s, "inhalation_s")
            record |= {"method": method, "second_at_s": second_at_s, "inhalation_s": inhaled}
            record["fit"] = parts.fit_model(switch, inhaled, whole=method == "model")
            if method == "linear":
                record["fit"] = parts.fit_line(fit_interval_s or (switch - 60, switch))
        bend = 0.0
        if plasma is not None:
            ratio = positive_number(plasma_ratio, "plasma_ratio")
            k, bend, record["plasma"] = _anchor(parts, plasma, ratio, k, k_per_min is None)
    water, fitted = parts.water(k, bend), parts.fitted and parts.fitted(k)
    record |= {"k_per_min": k, "recirculation_delay_s": recirculation_delay_s}
    return ArterialInputs(
        blood.seconds, water, blood.activity - water, order, switch, blood.unit, fitted, record
    )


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
            f"the blood curve must rise both before and after {stated_s:g} s (--second-at)"
        )
    rise = rise_time(seconds[trough : second + 1], level[trough : second + 1], 0.1)
    if not _SECOND_RISE_S[0] < rise - stated_s < _SECOND_RISE_S[1]:
        raise InputError(
            f"the second tracer arrives at {rise:.0f} s, but --second-at is {stated_s:g}"
        )
    return min(stated_s, rise - 6)


class _Parts:
    """The first tracer is the curve itself until the switch, and a fitted tail from then on."""

    def __init__(self, blood: BloodCurve, order: str, delay_s: float) -> None:
        self.blood, self.order, self.delay_s = blood, order, delay_s
        self.seconds, self.total, self.switch = blood.seconds, blood.activity, np.inf
        self.tail: Callable[[float], Doubles] = lambda k: self.total
        self.fitted: Callable[[float], Doubles] | None = None
        self.is_line = False

    def fit_model(self, switch: float, inhalation_s: float, *, whole: bool) -> dict[str, Any]:
        """Its misfit in the other order shows whether the stated one is right."""
        self.switch, group = switch, np.arange(len(self.total)) * _MOST_FITTED // len(self.total)
        places = np.unique(group, return_inverse=True)[1]
        fit = CurveFit(
            *(np.bincount(places, v) / np.bincount(places) for v in (self.seconds, self.total))
        )
        names = self.order.split("-")
        spreads = [inhalation_s * (name == "oxygen") for name in names]
        if inhalation_s and fit.reversed_fits_better(switch, spreads):
            raise InputError(
                f"the blood curve contradicts the order {self.order}: its {names[0]} has the "
                f"shape of {names[1]}; check --order and --inhalation"
            )
        if not whole:
            return {}
        boluses = fit.together(fit.apart(switch, spreads))
        first, second = (each(self.seconds) for each in boluses)
        own = fit.own_tail(boluses[0], switch, self.seconds)
        self.tail, self.fitted = lambda k: first if own is None else own, lambda k: first + second
        misfit, noise = _misfit_and_noise(fit.residuals(boluses))
        if misfit > 2 * noise and misfit > 0.1:
            warn(f"the model misses the blood curve by {misfit:.0%}; check --inhalation")
        facts = {name: each.facts() for name, each in zip(names, boluses, strict=True)}
        quality = {"rms_percent": 100 * misfit, "noise_percent": 100 * noise}
        return {**quality, "tail_fitted_apart": own is not None, **facts}

    def fit_line(self, interval_s: tuple[float, float]) -> dict[str, Any]:
        start, end = finite_numbers(interval_s, "fit_interval_s", 2).tolist()
        own = (self.seconds >= start) & (self.seconds <= min(end, self.switch))
        if np.count_nonzero(own) < 3:
            raise InputError(f"from {start:g} to {end:g} s there are too few samples for a line")

        def pure(k: float) -> Doubles:
            return self.total - (self.order == "oxygen-water") * self.recirculated(self.total, k)

        def line(k: float) -> Doubles:
            return np.polyval(np.polyfit(self.seconds[own], pure(k)[own], 1), self.seconds).clip(0)

        self.tail, self.is_line = line, True
        self.fitted = lambda k: np.where(self.seconds >= start, line(k), np.nan)
        left = (pure(USUAL_K_PER_MIN) - line(USUAL_K_PER_MIN))[own]
        rms = np.sqrt(np.mean(left**2) / np.mean(self.total[own] ** 2))
        return {"rms_percent": 100 * float(rms), "interval_s": [start, end]}

    def recirculated(self, oxygen: Doubles, k_per_min: float) -> Doubles:
        times = fine_times(self.seconds[0], self.seconds[-1])
        late = np.interp(times - self.delay_s, self.seconds, oxygen, left=0)
        return np.interp(self.seconds, times, k_per_min / 60 * washed_out(late, k_per_min / 60))

    def water(self, k: float, bend_per_s: float) -> Doubles:
        after = self.seconds >= self.switch
        tail = self.tail(k) * np.exp(-bend_per_s * np.maximum(self.seconds - self.switch, 0))
        first = np.where(after, tail, self.total)
        if self.order.startswith("water"):
            return first + self.recirculated(self.total - first, k)
        # The line is of pure oxygen, where the model has its water in it.
        return self.total - first + self.recirculated(first, k) * ~(after & self.is_line)


def _misfit_and_noise(residuals: Doubles) -> tuple[float, float]:
    return float(np.sqrt(np.mean(residuals**2))), float(
        np.sqrt(np.mean(np.diff(residuals) ** 2) / 2)
    )


def _anchor(
    parts: _Parts, plasma: BloodCurve, ratio: float, k: float, fit_k: bool
) -> tuple[float, float, dict[str, Any]]:
    """k and the bend of the tail, from as few as one sample."""
    from scipy.optimize import least_squares

    plasma, seconds = plasma.corrected(), parts.seconds
    if plasma.unit != parts.blood.unit:
        raise InputError(f"the plasma is in {plasma.unit}, and the blood in {parts.blood.unit}")
    start = parts.switch if parts.order.startswith("water") else seconds[0]
    own = (plasma.seconds > start) & (plasma.seconds <= seconds[-1]) & (plasma.activity > 0)
    if not own.any():
        raise InputError("no plasma sample lies after the oxygen and within the blood curve")
    times, water = plasma.seconds[own], ratio * plasma.activity[own]

    def errors(x: Doubles) -> Doubles:
        own = parts.water(k * np.exp(x[0] * _LOG_K_ERROR * fit_k), x[1] * _TAIL_ERROR_PER_S)
        return np.interp(times, seconds, local_means(seconds, own, 3)) / water - 1

    x = least_squares(lambda x: np.append(errors(x) / _SAMPLE_ERROR, x), [0, 0], bounds=(-5, 5)).x
    if (worst := np.abs(errors(x)).max()) > 5 * _SAMPLE_ERROR:
        warn(f"the water misses a plasma sample by {worst:.0%}; check its time and its unit")
    facts = {"seconds": times.tolist(), "water": water.tolist(), "errors": errors(x).tolist()}
    return float(k * np.exp(x[0] * _LOG_K_ERROR * fit_k)), float(x[1] * _TAIL_ERROR_PER_S), facts
