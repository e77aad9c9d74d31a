"""What the caller of a PET reader asks for time of flight."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from emitomo._core.arrays import positive_number
from emitomo._core.errors import InputError, require_kind, warn
from emitomo._pet.time_of_flight import TimeOfFlight


@dataclass(frozen=True)
class TimingWish:
    given: TimeOfFlight | None = None
    fwhm_ps: float | None = None
    summed: bool = False

    @classmethod
    def of(
        cls, time_of_flight: TimeOfFlight | Literal[False] | None, fwhm_ps: float | None
    ) -> "TimingWish":
        if time_of_flight is not None and time_of_flight is not False:
            require_kind(time_of_flight, TimeOfFlight, "time_of_flight")
        if fwhm_ps is not None:
            fwhm_ps = positive_number(fwhm_ps, "`tof_resolution_ps`")
        return cls(time_of_flight or None, fwhm_ps, time_of_flight is False)

    def over(self, stated: TimeOfFlight | None) -> TimeOfFlight | None:
        timing = None if self.summed else self.given or stated
        return timing and replace(timing, fwhm_ps=self.fwhm_ps or timing.fwhm_ps)

    def for_unbinned(
        self, path: Path, own: TimeOfFlight | None, latest_ps: Callable[[], float]
    ) -> TimeOfFlight | Literal[False]:
        """Without the scanner's `own` bins, the coincidence window ends at the latest time."""
        if (timing := self.over(own)) or self.summed:
            return timing or False
        if not self.fwhm_ps:
            warn(
                f"{path}: its times of flight are not used without their resolution "
                "(`tof_resolution_ps`, or `time_of_flight=False`)"
            )
            return False
        if not 0 < (latest := latest_ps()) < math.inf:
            raise InputError("its times of flight must be finite, and not all 0")
        return TimeOfFlight.spanning(2.001 * latest, fwhm_ps=self.fwhm_ps)

    def warn_if_idle(self, path: Path, taken: TimeOfFlight | None) -> None:
        for name, value in (("time_of_flight", self.given), ("tof_resolution_ps", self.fwhm_ps)):
            if value and not taken:
                warn(f"`{name}` has no effect, as {path} gives no time of flight to use")
