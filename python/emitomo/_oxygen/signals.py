"""Curves that are straight between their samples."""

import numpy as np

from emitomo._core.arrays import Doubles

STEP_S = 0.25


def fine_times(first: float, last: float) -> Doubles:
    return np.arange(np.floor(first / STEP_S), np.ceil(last / STEP_S) + 1) * STEP_S


def washed_out(values: Doubles, rate_per_s: float) -> Doubles:
    """The exact convolution with exp(-rate t), of values that are STEP_S apart."""
    from scipy.linalg.blas import dtbsv  # scipy.signal takes most of a second to import

    x = max(rate_per_s * STEP_S, 1e-7)
    whole = -np.expm1(-x) / x
    new = (1 - whole) / x
    gained = STEP_S * np.append(0, new * values[1:] + (whole - new) * values[:-1])
    return dtbsv(1, np.full((2, len(values)), -np.exp(-x), order="F"), gained, lower=1, diag=1)


def local_means(seconds: Doubles, values: Doubles, half_width_s: float) -> Doubles:
    sums = np.append(0, np.cumsum(values))
    first = np.searchsorted(seconds, seconds - half_width_s, "left")
    last = np.searchsorted(seconds, seconds + half_width_s, "right")
    return (sums[last] - sums[first]) / (last - first)


def rise_time(seconds: Doubles, values: Doubles, share: float) -> float:
    """When the values last pass this share of the way from their lowest up to their highest."""
    top = int(values.argmax())
    lowest = values[: top + 1].min()
    level = lowest + share * (values[top] - lowest)
    last = np.flatnonzero(values[: top + 1] <= level)[-1]
    return float(np.interp(level, values[last : last + 2], seconds[last : last + 2]))
