"""A blood curve's two tracers, and the water that its oxygen turns into."""

from collections.abc import Callable
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, finite_numbers
from emitomo._core.errors import InputError, warn

from .blood import BloodCurve
from .bolus import CurveFit
from .signals import fine_times, washed_out

USUAL_K_PER_MIN = 0.0722
_MOST_FITTED = 1000


class Parts:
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
                f"shape of {names[1]}; check `order` and `inhalation_s`"
            )
        if not whole:
            return {}
        boluses = fit.together(fit.apart(switch, spreads))
        first, second = (each(self.seconds) for each in boluses)
        own = fit.own_tail(boluses[0], switch, self.seconds)
        self.tail, self.fitted = lambda k: first if own is None else own, lambda k: first + second
        misfit, noise = _misfit_and_noise(fit.residuals(boluses))
        if misfit > 2 * noise and misfit > 0.1:
            warn(f"the model misses the blood curve by {misfit:.0%}; check `inhalation_s`")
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
