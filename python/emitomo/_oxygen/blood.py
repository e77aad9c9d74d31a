"""A blood curve, and its corrections."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import (
    Doubles,
    finite_number,
    finite_numbers,
    non_negative_number,
    positive_number,
)
from emitomo._core.assignment import Assignable
from emitomo._core.errors import InputError, warn
from emitomo._core.isotopes import Isotope
from emitomo._core.units import BQ_PER_ML, becquerels_per_ml

OXYGEN_15 = Isotope.named("O-15")
DECAY_PER_S = math.log(2) / OXYGEN_15.half_life_s
LONGEST_S = 2 * 3600.0
# In a record: the time constant that the file gives, or None if it only describes a tube.
UNCORRECTED_DISPERSION = "uncorrected_dispersion_s"
STATED_ZERO = "decay_corrected_on_input_to_s"


class _NotGiven(float):
    """A default that can be told from the same number given on purpose."""


_AS_THE_FILE_SAYS = _NotGiven(0)


class BloodCurve(Assignable):
    """The activity in samples of blood, on the same clock as the scan.

    Args:
        seconds: The time of each sample, in seconds. The samples are sorted, and those of one time
            are averaged.
        activity: The activity of each sample. A known unit of concentration is converted to Bq/mL.
        decay_corrected: Whether the activity is corrected for decay to time zero.
        unit: The unit of `activity`.
        record: Notes on how the curve was read and corrected.

    Example:
        >>> blood = emitomo.BloodCurve([30, 60], [80, 40], decay_corrected=True, unit="kBq/mL")
        >>> blood.activity.tolist(), blood.unit
        ([80000.0, 40000.0], 'Bq/mL')
    """

    def __init__(
        self,
        seconds: ArrayLike,
        activity: ArrayLike,
        *,
        decay_corrected: bool,
        unit: str = BQ_PER_ML,
        record: Mapping[str, Any] | None = None,
    ) -> None:
        if not 0 < (count := np.size(seconds)) == np.size(activity):
            raise InputError(f"there are {count} times and {np.size(activity)} blood samples")
        times, places = np.unique(finite_numbers(seconds, "the times", count), return_inverse=True)
        sums = np.bincount(places, finite_numbers(activity, "the samples", count))
        scale = becquerels_per_ml(unit)
        self.seconds: Doubles = times
        self.activity: Doubles = sums / np.bincount(places) * (scale or 1)
        self.decay_corrected, self.unit = bool(decay_corrected), BQ_PER_ML if scale else unit
        self.record: dict[str, Any] = dict(record or {})

    def corrected(
        self,
        *,
        background: float = 0.0,
        calibration_factor: float | None = None,
        dispersion_s: float = _AS_THE_FILE_SAYS,
        delay_s: float = 0.0,
    ) -> "BloodCurve":
        """Return the curve corrected for the decay of oxygen-15, and for the effects given.

        Args:
            background: A steady reading that is not from the blood, in the curve's unit.
            calibration_factor: The Bq/mL for each unit of the curve.
            dispersion_s: The time constant of the smearing in the arm and the tube, in seconds. By
                default it is that of a BIDS file which is not yet corrected for it.
            delay_s: How much later the sampler sees the blood than the brain does, in seconds.
        """
        if np.abs(self.seconds).max() > LONGEST_S:
            raise InputError(
                f"the blood curve reaches {np.abs(self.seconds).max():g} s, when no oxygen-15 is "
                "left; check its unit of time (`time_unit`) and its zero"
            )
        record = {"decay_corrected_on_input": self.decay_corrected} | self.record
        dispersion_s = _dispersion(record, dispersion_s)
        if abs(zero := record.pop("decay_corrected_to_s", 0)) > LONGEST_S:
            raise InputError(f"the blood is corrected for decay to {zero:g} s, far from its scan")
        if "decay_corrected_to_s" in self.record:
            record[STATED_ZERO] = zero
        growth = np.exp(DECAY_PER_S * self.seconds)
        values = self.activity * (np.exp(DECAY_PER_S * zero) if self.decay_corrected else growth)
        values = values - finite_number(background, "background") * growth
        if calibration_factor is not None:
            values *= positive_number(calibration_factor, "calibration_factor")
        if dispersion_s and len(values) > 1:
            values += dispersion_s * np.gradient(values, self.seconds)
        steps = {"background": background, "calibration_factor": calibration_factor}
        steps |= {"dispersion_s": dispersion_s, "delay_s": delay_s}
        return BloodCurve(
            self.seconds - finite_number(delay_s, "delay_s"),
            values,
            decay_corrected=True,
            unit=self.unit if calibration_factor is None else BQ_PER_ML,
            record=record | {name: value for name, value in steps.items() if value},
        )

    def __repr__(self) -> str:
        return f"<BloodCurve of {len(self.seconds)} samples to {self.seconds[-1]:g} s, {self.unit}>"


def _dispersion(record: dict[str, Any], given_s: float) -> float:
    """The time constant to correct for. The file's is taken out of the record, to be used once."""
    stated_s = record.pop(UNCORRECTED_DISPERSION, 0.0)
    if given_s is _AS_THE_FILE_SAYS:
        if stated_s is None:
            warn(
                "the blood came through a tube, but its file has no DispersionConstant; "
                "without `dispersion_s`, CBF comes out too high"
            )
        return stated_s or 0.0
    done = record.get("dispersion_corrected_on_input") or record.get("dispersion_s")
    if non_negative_number(given_s, "dispersion_s") and done:
        warn(
            f"the blood is already corrected for dispersion, and gets {given_s:g} s on top of that"
        )
    return float(given_s)


def decay_statement(record: Mapping[str, Any]) -> str:
    """From the record of a corrected curve."""
    state = "already" if record["decay_corrected_on_input"] else "not yet"
    return f"{state} decay-corrected ({record.get('decay_correction', 'stated')})"
