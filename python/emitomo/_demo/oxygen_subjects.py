"""Made-up arterial curves. They follow a circulation, and not the model that is fitted to them."""

import numpy as np
from scipy.stats import gamma

from emitomo._core.arrays import Doubles
from emitomo._oxygen.blood import DECAY_PER_S, BloodCurve
from emitomo._oxygen.parts import USUAL_K_PER_MIN
from emitomo._oxygen.separation import ArterialInputs
from emitomo._oxygen.signals import STEP_S, fine_times, washed_out
from emitomo._oxygen.tissue import Frames

SECOND_AT_S, INHALATION_S = 180.0, 60.0
TIMES = fine_times(0, 420)
_DURATIONS = np.repeat([5.0, 15, 5, 15], [18, 6, 18, 8])
FRAMES = Frames(np.cumsum(_DURATIONS) - _DURATIONS, _DURATIONS)
_MEAN_BQ_PER_ML = {"water": 80e3, "oxygen": 55e3}  # over three minutes, as in the paper


def _convolved(a: Doubles, b: Doubles) -> Doubles:
    return np.convolve(a, b)[: len(a)] * STEP_S


def _whole_blood(tracer: str, random: np.random.Generator) -> Doubles:
    """A first pass through the heart and the lungs, and what comes back from the body."""
    draw = random.uniform
    given = ((10 if tracer == "water" else INHALATION_S) > TIMES).astype(float)
    if tracer == "oxygen":
        given = washed_out(given, 1 / draw(8, 16))
    first = _convolved(given, gamma.pdf(TIMES, draw(3, 5), draw(6, 12), draw(1.8, 3)))
    late = np.interp(TIMES - draw(14, 22), TIMES, first, left=0)
    fast, slow = (draw(0.004, 0.008), draw(0.002, 0.003))
    gain = 1 if tracer == "water" else 1.8  # the body keeps water, and sends most oxygen back
    curve = first + gain * fast * washed_out(late, 1 / draw(20, 40))
    curve += gain * slow * washed_out(late, 1 / draw(300, 700))
    return curve * _MEAN_BQ_PER_ML[tracer] * draw(0.8, 1.2) / curve[TIMES < 180].mean()


def subject(
    number: int, order: str, dose_ratio: float | None = None
) -> tuple[ArterialInputs, Doubles]:
    """The true inputs, and the first tracer's whole blood.

    `dose_ratio` is the second curve's area over the first's, each on its own clock.
    """
    random = np.random.default_rng(number)
    curves = {name: _whole_blood(name, random) for name in ("water", "oxygen")}
    first, second = order.split("-")
    if dose_ratio:
        areas = {name: curve[TIMES < 180].sum() for name, curve in curves.items()}
        curves[second] *= dose_ratio * areas[first] / areas[second]
    curves[second] = np.interp(TIMES - SECOND_AT_S, TIMES, curves[second], left=0)
    curves[second] *= np.exp(DECAY_PER_S * SECOND_AT_S)
    k = USUAL_K_PER_MIN / 60
    made = k * washed_out(np.interp(TIMES - 20, TIMES, curves["oxygen"], left=0), k)
    inputs = ArterialInputs(
        TIMES, curves["water"] + made, curves["oxygen"] - made, order, SECOND_AT_S
    )
    return inputs, curves[first]


def sampled(inputs: ArterialInputs, noise: float, random: np.random.Generator) -> BloodCurve:
    """Each second, not corrected for decay. `noise` is relative, at the water's peak."""
    every, decay = round(1 / STEP_S), np.exp(-DECAY_PER_S * TIMES)
    counts = ((inputs.water + inputs.oxygen) * decay)[::every]
    spread = noise * np.sqrt(counts.clip(0) * (inputs.water * decay).max())
    return BloodCurve(TIMES[::every], random.normal(counts, spread), decay_corrected=False)


def tissue(inputs: ArterialInputs, cbf: Doubles, oef: Doubles, cbv: Doubles) -> Doubles:
    """[..., frame], by eq. 17 with the paper's constants, for each g."""
    flows = np.arange(0.0, 121)
    tables = FRAMES.responses(inputs, flows, 0.8, 0)
    below, part = np.divmod(cbf, 1)
    water, oxygen = (
        each[below.astype(int)] + part[..., None] * np.diff(each, axis=0)[below.astype(int)]
        for each in (tables.water, tables.oxygen)
    )
    return (
        water
        + oef[..., None] * oxygen
        + np.multiply.outer(cbv * 0.85 * (1 - 0.835 * oef), tables.blood)
    )
