"""The model of a blood curve: for each tracer, two exponentials, each smeared by a Gaussian.

A tracer's parameters are its arrival, the logarithms of two rates and of two widths, and two
heights. Oxygen is also spread over its inhalation.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from emitomo._core.arrays import Doubles

from .blood import DECAY_PER_S
from .signals import local_means, rise_time

_RATES_PER_S, _WIDTHS_S = (1e-4, 2.0), (0.3, 30.0)
_TRIED_RATES = np.log([0.001, 0.003, 0.008, 0.02, 0.05, 0.12, 0.4])
_TRIED_WIDTHS = np.log([1.5, 3.5, 8])
_TRIED_ARRIVALS_S = np.arange(-3, 20, 3.0)  # after the rise
_TAIL_AFTER_S, _TAIL_RATES = 30, np.geomspace(1e-3, 0.15, 60)  # from the peak
_CLEARLY = 12  # in chi squared
_NUDGE = 1e-6


@dataclass(frozen=True)
class Bolus:
    parameters: Doubles
    spread_s: float

    def __call__(self, seconds: Doubles) -> Doubles:
        return _curves(self.parameters, self.spread_s, seconds)

    def facts(self) -> dict[str, object]:
        rates, widths = np.exp(self.parameters[1:5]).reshape(2, 2).tolist()
        return {"arrival_s": float(self.parameters[0]), "rates_per_s": rates, "widths_s": widths}


def _shapes(late: Doubles, rate: Doubles, width: Doubles, spread_s: float) -> Doubles:
    from scipy.special import log_ndtr, ndtr

    def smeared(t: Doubles) -> Doubles:
        return np.exp(rate * (rate * width**2 / 2 - t) + log_ndtr(t / width - rate * width))

    def integral(t: Doubles) -> Doubles:
        return (ndtr(t / width) - smeared(t)) / rate

    return (integral(late) - integral(late - spread_s)) / spread_s if spread_s else smeared(late)


def _curves(parameters: Doubles, spread_s: float, seconds: Doubles) -> Doubles:
    """For any number of sets of parameters, along the first axes."""
    p = parameters[..., None]
    shapes = _shapes(
        seconds - p[..., :1, :], np.exp(p[..., 1:3, :]), np.exp(p[..., 3:5, :]), spread_s
    )
    return (p[..., 5:, :] * shapes).sum(axis=-2)


class CurveFit:
    """Samples, with weights for the noise of counting."""

    def __init__(self, seconds: Doubles, values: Doubles) -> None:
        self.seconds, self.values = seconds, values
        level = np.maximum(local_means(seconds, values, 4), 0)
        variances = (level + 0.03 * level.max()) * np.exp(DECAY_PER_S * (seconds - seconds[0]))
        self.weights = variances**-0.5 / np.sqrt(np.mean(values**2 / variances))

    def apart(self, switch_s: float, spreads_s: list[float], *, rough: bool = False) -> list[Bolus]:
        """The first tracer from the samples before the switch, and the second from what is left."""
        early, found, left = self.seconds < switch_s, [], self.values
        for own, spread in zip((early, ~early), spreads_s, strict=True):
            start = _best_start(self.seconds[own], left[own], self.weights[own], spread)
            samples = self.seconds[own], left[own], self.weights[own]
            found += [start] if rough else _refined([start], *samples)
            left = left - found[-1](self.seconds)
        return found

    def together(self, boluses: list[Bolus]) -> list[Bolus]:
        return _refined(boluses, self.seconds, self.values, self.weights)

    def reversed_fits_better(self, switch_s: float, spreads_s: list[float]) -> bool:
        for rough, margin in ((True, 1.0), (False, 0.7)):
            fits = (
                self.apart(switch_s, each, rough=rough) for each in (spreads_s, spreads_s[::-1])
            )
            stated, other = (np.linalg.norm(self.residuals(each)) for each in fits)
            if other >= margin * stated:
                return False
        return True

    def own_tail(self, first: Bolus, switch_s: float, seconds: Doubles) -> Doubles | None:
        """The first tracer, from its tail alone, if that fits the tail clearly better.

        A real curve has more than two rates, and a fit to all of it then falls too fast at its end.
        This is the mean of many pairs of exponentials, each weighted by its likelihood.
        """
        early, model = self.seconds < switch_s, first(self.seconds)
        start = self.seconds[model.argmax()] + _TAIL_AFTER_S
        own = early & (self.seconds > start)
        if np.count_nonzero(own) < 30 or switch_s - start < 40:
            return None
        target = (self.weights * self.values)[own]
        shapes = self.weights[own] * np.exp(-np.outer(_TAIL_RATES, self.seconds[own] - start))
        heights, explained = _pairs(shapes, target, _TAIL_RATES)
        left = max(target @ target - explained.max(), 1e-9 * target @ target)
        variance = left / (len(target) - 4)
        if np.sum((target - (self.weights * model)[own]) ** 2) - left < _CLEARLY * variance:
            return None
        chances = np.exp((explained - explained.max()) / (2 * variance))
        means = ((chances + chances.T) * heights).sum(axis=1) / chances.sum()
        return means @ np.exp(-np.outer(_TAIL_RATES, np.maximum(seconds - start, 0)))

    def residuals(self, boluses: list[Bolus]) -> Doubles:
        """Weighted, so that their RMS is relative to that of the curve."""
        return self.weights * (self.values - sum(each(self.seconds) for each in boluses))


def _best_start(seconds: Doubles, values: Doubles, weights: Doubles, spread_s: float) -> Bolus:
    """The best pair from a grid of shapes."""
    rise = rise_time(seconds, local_means(seconds, values, 2), 0.15)
    arrivals = rise + _TRIED_ARRIVALS_S - 0.1 * spread_s
    tried = np.array(list(itertools.product(_TRIED_RATES, _TRIED_WIDTHS)))
    rates, widths = np.exp(tried.T[..., None])
    shapes = weights * _shapes(seconds - arrivals[:, None, None], rates, widths, spread_s)
    heights, explained = _pairs(shapes, weights * values, tried[:, 0])
    n, *pair = np.unravel_index(explained.argmax(), explained.shape)
    found = np.maximum(heights[n, pair, pair[::-1]], 1e-3 * np.abs(values).max())
    return Bolus(np.hstack([arrivals[n], *tried[pair].T, found]), spread_s)


def _pairs(shapes: Doubles, target: Doubles, rates: Doubles) -> tuple[Doubles, Doubles]:
    """[..., a, b]: the height of shape a beside shape b, and the squares that the two explain.

    A pair explains nothing unless a is the faster, and both heights are positive.
    """
    norms = np.maximum(np.linalg.norm(shapes, axis=-1, keepdims=True), 1e-100)
    alike, along = (
        (shapes / norms) @ (shapes / norms).swapaxes(-1, -2),
        shapes @ target[:, None] / norms,
    )
    heights = (along - alike * along.swapaxes(-1, -2)) / np.maximum(1 - alike**2, 1e-9)
    usable = (heights >= 0) & (heights.swapaxes(-1, -2) >= 0) & (rates[:, None] > rates)
    return heights / norms, usable * (heights * along + (heights * along).swapaxes(-1, -2))


def _refined(
    starts: list[Bolus], seconds: Doubles, values: Doubles, weights: Doubles
) -> list[Bolus]:
    from scipy.optimize import least_squares

    scale = np.array([5, 1, 1, 1, 1, *[np.abs(values).max()] * 2])
    ends = np.log([_RATES_PER_S] * 2 + [_WIDTHS_S] * 2)
    bounds = np.vstack([(seconds[0] - 60, seconds[-1]), ends, [(0, np.inf)] * 2]).T / scale
    lower, upper = np.tile(bounds, len(starts))

    def boluses(x: Doubles) -> list[Bolus]:
        return [Bolus(p * scale, s.spread_s) for p, s in zip(x.reshape(-1, 7), starts, strict=True)]

    def slopes(x: Doubles) -> Doubles:
        nudges = _NUDGE * np.eye(8, 7, -1) * scale
        sets = [_curves(each.parameters + nudges, each.spread_s, seconds) for each in boluses(x)]
        return (weights * np.vstack([each[1:] - each[0] for each in sets])).T / _NUDGE

    def misfit(x: Doubles) -> Doubles:
        return weights * (sum(each(seconds) for each in boluses(x)) - values)

    start = np.hstack([each.parameters / scale for each in starts]).clip(lower, upper)
    return boluses(least_squares(misfit, start, slopes, (lower, upper), ftol=1e-5, max_nfev=80).x)
