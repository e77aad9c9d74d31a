"""What a file of events knows besides the events: which pairs count, and when they counted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.errors import FileError, warn

from .events import Events
from .module_pairs import ModulePairs

STILL_MM = 1.0  # a bed or a gantry that stays within this has not moved

_TICKS_PER_S = 10
_SILENT_SHARE, _SILENT_EVENTS = 0.05, 200  # of a frame, and at the mean rate


@dataclass
class Timeline:
    """All times are in seconds from time zero."""

    path: Path
    end: float | None = None  # of the counting, if the file marks it
    losses: list[tuple[float, float, float]] = field(default_factory=list)  # start, stop, share
    moves: list[tuple[float, str]] = field(default_factory=list)  # when, and what moved
    _ticks: list[Doubles] = field(default_factory=list)
    _events: int = 0

    def note_events(self, seconds: Doubles | None) -> None:
        """For a format that does not say when it counted, so that only silence shows a pause."""
        if seconds is not None and len(seconds):
            ticks = np.floor(seconds * _TICKS_PER_S)
            self._ticks.append(np.unique(ticks[np.diff(ticks, prepend=np.inf) != 0]))
            self._events += len(seconds)

    def add_pauses(self, pauses: list[tuple[float, float]]) -> None:
        """Times in which nothing was counted. They take the place of other losses then."""
        for start, stop in pauses:
            before = [(a, min(b, start), share) for a, b, share in self.losses if a < start]
            after = [(max(a, stop), b, share) for a, b, share in self.losses if b > stop]
            self.losses = [*before, (start, stop, 1.0), *after]

    def live_fraction(
        self, start: float, seconds: float, decays: Callable[[float, float], float]
    ) -> float:
        """Of the decays in a frame. `decays` gives those from a start, for a duration."""
        whole, stop = decays(start, seconds), start + seconds
        end = stop if self.end is None else min(max(self.end, start), stop)
        lost = decays(end, stop - end) if stop - end > 1e-9 * seconds else 0.0
        for begin, until, share in self.losses:
            begin, until = max(begin, start), min(until, end)
            lost += share * decays(begin, until - begin) if until > begin else 0
        return 1 - lost / whole if lost else 1.0

    def require_still(self, first: float, last: float) -> None:
        """Between these times of a frame's first and last events."""
        for when, what in self.moves:
            if first < when <= last:
                raise FileError(
                    f"{self.path}: the {what} moves at {when:g} s, and events from two places "
                    "cannot be joined; choose a still part with `start_seconds` and `seconds`"
                )
        if earlier := [what for when, what in self.moves if when <= first]:
            warn(
                f"{self.path}: the {earlier[-1]} has moved before this frame, and the image is "
                "placed as if it had not (`centre_mm` places it)"
            )

    def warn_of_silence(self, start: float, seconds: float) -> None:
        if not self._ticks:
            return
        ticks = np.unique(np.concatenate(self._ticks)) / _TICKS_PER_S
        if ticks[0] < 0 == start:
            warn(
                f"{self.path}: its times begin at {ticks[0]:g} s, and the events before 0 s are "
                "left out (`start_seconds` takes them in)"
            )
        step = float(np.median(np.diff(ticks))) if len(ticks) > 1 else 1 / _TICKS_PER_S
        begins = np.append(-np.inf, ticks + step).clip(start, start + seconds)
        ends = np.append(ticks, np.inf).clip(start, start + seconds)
        longest, rate = (ends - begins).argmax(), self._events / (step * len(ticks))
        least = max(_SILENT_SHARE * seconds, _SILENT_EVENTS / rate, 4 * step)
        if ends[longest] - begins[longest] > least:
            warn(
                f"{self.path} has no events from {begins[longest]:.10g} to {ends[longest]:.10g} s, "
                "which is taken as time that the scanner counted; if it did not, the activity is "
                "too low (`start_seconds` and `seconds` choose the frame)"
            )


class EventSource(ABC):
    """Gives a file's events in chunks. Its timeline is known once it has given them all."""

    pairs: ModulePairs | None = None
    timeline: Timeline | None = None

    @abstractmethod
    def __call__(self) -> Iterator[Events]: ...
