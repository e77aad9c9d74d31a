"""What the frames of a scan record of the inputs, for any blood flow."""

from dataclasses import dataclass

import numpy as np

from emitomo._core.arrays import Doubles

from .blood import DECAY_PER_S
from .separation import ArterialInputs
from .signals import STEP_S, fine_times, rise_time, washed_out

PER_S = 1 / 6000  # from mL/100 g/min to mL/g/s
_DELAYS_S = np.arange(-30.0, 61, 2)
_DELAY_FLOWS = np.array([1.0, 15, 30, 55, 100, 200])
_DELAY_FIT_S = 70  # from the rise


@dataclass(frozen=True)
class Responses:
    """[flow, frame] for each g of tissue: of water, and of oxygen if all of it were extracted.

    `blood` is [frame], for the oxygen in 1 mL of arterial blood.
    """

    water: Doubles
    oxygen: Doubles
    blood: Doubles


class Frames:
    """A decay-corrected frame is a mean in which the early seconds count for more."""

    def __init__(self, starts: Doubles, seconds: Doubles) -> None:
        self.starts, self.seconds, self.ends = starts, seconds, starts + seconds
        self.middles = starts + seconds / 2

    def means(self, times: Doubles, curves: Doubles) -> Doubles:
        """Of curves along the last axis, which are STEP_S apart."""
        weighted = np.vstack([np.ones(len(times)), curves]) * np.exp(-DECAY_PER_S * times)
        sums = np.cumsum(weighted, axis=1) - weighted / 2
        sums = np.array([np.interp([self.starts, self.ends], times, each) for each in sums])
        return (sums[1:, 1] - sums[1:, 0]) / (sums[0, 1] - sums[0, 0])

    def responses(
        self, inputs: ArterialInputs, flows: Doubles, partition: float, delay_s: float
    ) -> Responses:
        times = fine_times(min(inputs.seconds[0] - delay_s, self.starts[0]), self.ends[-1] + STEP_S)
        curves = [
            np.interp(times + delay_s, inputs.seconds, each, left=0)
            for each in (inputs.water, inputs.oxygen)
        ]
        water, oxygen = (
            self.means(
                times, np.array([f * washed_out(each, f / partition) for f in flows * PER_S])
            )
            for each in curves
        )
        return Responses(water, oxygen, self.means(times, curves[1])[0])

    def within(self, start: float, end: float) -> Doubles:
        """The seconds of each frame that lie in a window."""
        return np.maximum(np.minimum(self.ends, end) - np.maximum(self.starts, start), 0)

    def rise(self, head: Doubles, start: float, end: float) -> float | None:
        """Of the head's curve, between two times."""
        own = (self.middles >= start) & (self.middles < end)
        times, values = self.middles[own], head[own]
        if start < self.starts[0]:  # nothing was there before
            times, values = np.append(self.starts[0], times), np.append(0, values)
        if len(values) < 2 or (gains := values - np.minimum.accumulate(values)).max() <= 0:
            return None
        top = gains.argmax() + 1
        low = values[:top].argmin()
        return rise_time(times[low:top], values[low:top], 0.05)

    def delay(
        self, inputs: ArterialInputs, head: Doubles, rise_s: float, partition: float
    ) -> float:
        """The shift at which a mixture of tissues best explains the start of the head's curve."""
        from scipy.optimize import minimize_scalar, nnls

        count = max(np.count_nonzero(self.starts < rise_s + _DELAY_FIT_S), 8)
        early, weights = (
            Frames(self.starts[:count], self.seconds[:count]),
            self.seconds[:count] ** 0.5,
        )
        target = head[:count] * weights

        def misfit(delay_s: float) -> float:
            own = early.responses(inputs, _DELAY_FLOWS, partition, delay_s)
            # Over so short a time, only the blood's term tells one extraction from another.
            columns = np.vstack([own.water + 0.4 * own.oxygen, own.blood]) * weights
            columns /= np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-100)
            return nnls(columns.T, target / np.linalg.norm(target), maxiter=500)[1]

        best = min(_DELAYS_S, key=misfit)
        return float(
            minimize_scalar(misfit, bounds=(best - 2, best + 2), options={"xatol": 0.01}).x
        )
