"""Working out, from a file's own numbers, the time to which it is corrected for decay."""

import math
from collections.abc import Sequence


def same_time_s(half_life_s: float | None) -> float:
    """Clocks give whole seconds, and a thousandth of decay does not matter."""
    return max(1.0, 1e-3 * (half_life_s or 0) / math.log(2))


def mean_decay_time_s(seconds: float, half_life_s: float | None) -> float:
    """From the start of a frame to the moment at which the activity equals its mean."""
    if not half_life_s:
        return seconds / 2
    rate = math.log(2) / half_life_s
    return math.log(rate * seconds / -math.expm1(-rate * seconds)) / rate


def moments_in_frame_s(seconds: float, half_life_s: float | None) -> list[float]:
    """Most scanners time a frame by its mean activity, and some by its middle or its start."""
    return [mean_decay_time_s(seconds, half_life_s), seconds / 2, 0.0]


def reference_of_factor_s(
    factor: float, start_s: float, seconds: float, half_life_s: float, likely: Sequence[float]
) -> float:
    """The time to which this factor corrects a frame: one of the `likely` ones, if any fits."""
    elapsed = math.log2(factor) * half_life_s
    references = [start_s + each - elapsed for each in moments_in_frame_s(seconds, half_life_s)]
    for reference in references:
        nearest = min(likely, key=lambda each: abs(each - reference))
        if abs(nearest - reference) <= same_time_s(half_life_s):
            return nearest
    return round(references[0], 1)
