"""The tags among the events of Siemens's and SAFIR's list mode."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emitomo._core.errors import warn
from emitomo._pet.event_source import STILL_MM, Timeline

_JITTER_MS = 100  # tags may be out of order by this much
_LEAST_PAUSE_MS, _LEAST_PAUSE_STEPS = 50, 10
# The high bits of PETLINK's tags.
_HORIZONTAL_BED, _VERTICAL_BED, _TRACKING, _LOST_EVENTS = 0xC4, 0xC3, 0b11101, 0b10111
_MM_PER_BED_UNIT = 0.01


class Clock:
    """Makes time tags of so many bits run on, when they wrap round or are set back."""

    def __init__(self, bits: int, first_ms: int) -> None:
        self.period, self.now, self._tag = 2**bits, first_ms, first_ms
        self.resets: list[int] = []

    def advance(self, tags: NDArray[Any]) -> NDArray[np.int64]:
        """The time before these tags, and that after each."""
        steps = np.diff(tags.astype(np.int64), prepend=self._tag)
        steps[steps < -0.99 * self.period] += self.period
        back = steps < -_JITTER_MS
        steps[back] = 1
        times = np.append(self.now, self.now + steps.cumsum())
        self.resets += times[1:][back].tolist()
        self.now, self._tag = int(times[-1]), int(tags[-1]) if len(tags) else self._tag
        return times

    def warn_of_resets(self, path: Path, zero_ms: float) -> None:
        if self.resets:
            warn(
                f"{path}: its clock goes back at {(self.resets[0] - zero_ms) / 1000:.1f} s; taking "
                "the later events to follow without a pause"
            )


class SiemensTags:
    """Takes each chunk of words in turn, with the times that the clock gave for it."""

    def __init__(self, path: Path, zero_ms: float) -> None:
        self.path, self.zero_ms = path, zero_ms
        self.moves: list[tuple[float, str]] = []
        self.heights: set[int] = set()
        self.events = self.tracked = self.lost = 0
        self._bed_mm: float | None = None
        self._steps: list[NDArray[np.int64]] = []  # rows of start, stop and the events between
        self._ticks = self._since_tick = 0

    def add(self, words: NDArray[Any], is_time: Any, times: NDArray[np.int64] | None) -> None:
        places = np.flatnonzero(words >> 31)
        tags, is_tick = words[places], is_time[places]
        before = places - np.arange(len(places))  # the events of this chunk before each tag
        self.tracked += int(np.count_nonzero(tags >> 27 == _TRACKING))
        self.lost += int((tags[tags >> 27 == _LOST_EVENTS] & (2**20 - 1)).sum())
        self.heights |= set((tags[tags >> 24 == _VERTICAL_BED] & (2**14 - 1)).tolist())
        events = len(words) - len(tags)
        if times is not None:
            beds = tags >> 24 == _HORIZONTAL_BED
            self._follow_bed(tags[beds], times[is_tick.cumsum()[beds]], self.events + before[beds])
            between = np.diff(before[is_tick], prepend=-self._since_tick, append=events)
            steps = np.column_stack([times[:-1], times[1:], between[:-1]])
            self._steps.append(steps[np.diff(times) >= _LEAST_PAUSE_MS])
            self._ticks, self._since_tick = self._ticks + len(steps), int(between[-1])
        self.events += events

    def _follow_bed(self, tags: NDArray[Any], times: NDArray[Any], events: NDArray[Any]) -> None:
        signed = ((tags.astype(np.int64) & (2**20 - 1)) ^ 2**19) - 2**19
        for mm, ms, earlier in zip(signed * _MM_PER_BED_UNIT, times, events, strict=True):
            if self._bed_mm is None or not earlier:
                self._bed_mm = mm
            elif abs(mm - self._bed_mm) > STILL_MM:
                self.moves.append(((ms - self.zero_ms) / 1000, "bed"))
                self._bed_mm = mm

    def timeline(self, first_ms: int, last_ms: int) -> Timeline:
        """A long step is a pause, unless the events came on and only their tags are missing."""
        starts, stops, events = np.concatenate(self._steps).T
        lengths, span = stops - starts, last_ms - first_ms
        # The first tag makes no step. Tags that are all far apart make no pause.
        usual = 1.0 if 2 * len(lengths) < self._ticks or not span else float(np.median(lengths))
        is_long = lengths >= _LEAST_PAUSE_STEPS * usual
        rate = (self.events - events[is_long].sum()) / max(span - lengths[is_long].sum(), 1)
        is_pause = is_long & (events < 0.25 * rate * lengths)
        pauses = (np.column_stack([starts + usual, stops])[is_pause] - self.zero_ms) / 1000
        timeline = Timeline(self.path, (last_ms + usual - self.zero_ms) / 1000, moves=self.moves)
        timeline.add_pauses([(-np.inf, (first_ms - self.zero_ms) / 1000), *pauses.tolist()])
        if len(pauses):
            warn(
                f"{self.path}: its time tags skip {np.diff(pauses).sum():g} s, from "
                f"{pauses[0, 0]:g} s on; taking it that the scanner did not count then"
            )
        return timeline
