"""Plasma holds only water, so a few samples of it settle how much of the blood is water."""

from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.errors import InputError, warn

from .blood import BloodCurve
from .parts import Parts
from .signals import local_means

# What a plasma sample is weighed against: its own error, that of log k, and that of a tail's rate.
_SAMPLE_ERROR, _LOG_K_ERROR, _TAIL_ERROR_PER_S = 0.03, 0.7, 0.002
_LATEST_S, _TAIL_S = 60, 20  # after the blood curve, and the end of it that is carried on


def anchor(
    parts: Parts, plasma: BloodCurve, ratio: float, k: float, fit_k: bool
) -> tuple[float, float, dict[str, Any]]:
    """k and the bend of the tail, from as few as one sample."""
    from scipy.optimize import least_squares

    times, water = _samples(parts, plasma)
    water = ratio * water
    if parts.order == "oxygen":
        if not fit_k:
            warn(
                "with oxygen alone and `k_per_min` given, the plasma is only compared with the "
                "water"
            )
        seconds, total = _carried_on(parts.seconds, parts.total, times[-1] + 3)
        parts = Parts(BloodCurve(seconds, total, decay_corrected=True), "oxygen", parts.delay_s)

    def errors(x: Doubles) -> Doubles:
        own = parts.water(k * np.exp(x[0] * _LOG_K_ERROR * fit_k), x[1] * _TAIL_ERROR_PER_S)
        level = local_means(parts.seconds, own, 3)
        return np.interp(times, *_carried_on(parts.seconds, level, times[-1])) / water - 1

    x = least_squares(lambda x: np.append(errors(x) / _SAMPLE_ERROR, x), [0, 0], bounds=(-5, 5)).x
    if (worst := np.abs(errors(x)).max()) > 5 * _SAMPLE_ERROR:
        warn(f"the water misses a plasma sample by {worst:.0%}; check its time and its unit")
    facts = {"seconds": times.tolist(), "water": water.tolist(), "errors": errors(x).tolist()}
    return float(k * np.exp(x[0] * _LOG_K_ERROR * fit_k)), float(x[1] * _TAIL_ERROR_PER_S), facts


def _samples(parts: Parts, plasma: BloodCurve) -> tuple[Doubles, Doubles]:
    """The times and the activities of those that tell something of the oxygen."""
    if not isinstance(plasma, BloodCurve):
        raise InputError(f"plasma must be a BloodCurve, not {type(plasma).__name__}")
    if parts.order == "water":
        raise InputError("plasma samples (`plasma`) go with oxygen, and this is water alone")
    plasma, end = plasma.corrected(dispersion_s=0), parts.seconds[-1]
    if plasma.unit != parts.blood.unit:
        raise InputError(f"the plasma is in {plasma.unit}, and the blood in {parts.blood.unit}")
    later = plasma.seconds > (parts.switch if parts.order.startswith("water") else parts.seconds[0])
    own = later & (plasma.seconds <= end + _LATEST_S) & (plasma.activity > 0)
    if not own.any():
        raise InputError(
            "no plasma sample with activity lies after the oxygen, and within "
            f"{_LATEST_S} s of the blood curve's end at {end:g} s"
        )
    times = plasma.seconds[own]
    if (lost := plasma.seconds[later & ~own & (plasma.seconds > times[0])]).size:
        listed = ", ".join(f"{each:g}" for each in lost[:5])
        warn(f"the plasma at {listed} s is left out, as it is zero or long after the blood curve")
    # Water from oxygen alone depends only on the blood of one recirculation delay before.
    if (late := times[-1] - end) > (parts.delay_s if parts.order == "oxygen" else 0):
        warn(f"the blood curve is carried on for {late:.0f} s, to reach the last plasma sample")
    return times, plasma.activity[own]


def _carried_on(seconds: Doubles, values: Doubles, until_s: float) -> tuple[Doubles, Doubles]:
    """By the exponential that fits the curve's end."""
    if until_s - 3 <= seconds[-1]:
        return seconds, values
    later = np.arange(seconds[-1] + 1, until_s + 1)
    own = seconds >= min(seconds[-1] - _TAIL_S, seconds[-3])
    slope, level = np.polyfit(seconds[own] - seconds[-1], values[own], 1)
    rate = np.clip(slope / level, -0.05, 0.01) if level > 0 else 0
    tail = max(level, 0) * np.exp(rate * (later - seconds[-1]))
    return np.append(seconds, later), np.append(values, tail)
