"""The events of one frame, and the lines that can record them."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emitomo._core.arrays import Floats, Indices, Mask
from emitomo._core.errors import InputError, warn
from emitomo._core.kernel import batches

from .crystal_pairs import pair_sums
from .event_source import EventSource, Timeline
from .events import Events
from .gains import bin_gains, pair_gains, pairs_per_plane
from .layout import SinogramLayout, bin_steps, untimed
from .module_pairs import ModulePairs
from .normalisation import Normalisation, crystal_efficiencies, detector_gains, radial_factors
from .scanner import RingScanner, Scanner
from .time_of_flight import TimeOfFlight, bins_of_times

CHUNK = 2**18  # events


@dataclass(eq=False)
class EventFrame:
    events: Events | Callable[[], Iterable[Events]]
    scanner: Scanner
    start_seconds: float
    seconds: float | None
    efficiency: Normalisation
    timing: TimeOfFlight | None = None
    wants_times: bool = True  # so that it is worth a warning if they cannot be used
    _totals: tuple[int, int, float | None] | None = None

    def chunks(self) -> Iterator[Events]:
        source, end = self.events, self.start_seconds + (self.seconds or math.inf)
        parts = (
            (source[b] for b in batches(len(source), CHUNK))
            if isinstance(source, Events)
            else source()
        )
        seen, total, delayeds, last, own = 0, 0, 0, None, [math.inf, -math.inf]
        for part in parts:
            self._require_crystals(part, seen)
            if part.tof_ps is not None and self.wants_times and self.timing is None:
                self.wants_times = False
                warn(
                    "the events have times of flight, which are not used without their resolution "
                    "(`time_of_flight`)"
                )
            seen += len(part)
            if part.time_s is not None and len(part):
                last = max(last or -math.inf, float(part.time_s.max()))
                if part.time_s.min() < self.start_seconds or last >= end:
                    part = part[(part.time_s >= self.start_seconds) & (part.time_s < end)]
            if part.time_s is not None and len(part):
                own = [min(own[0], part.time_s.min()), max(own[1], part.time_s.max())]
            total, delayeds = total + len(part), delayeds + int(np.count_nonzero(part.delayed))
            yield part
        if total and self.timeline:
            self.timeline.require_still(*own)
        is_first, self._totals = self._totals is None, (total - delayeds, delayeds, last)
        if is_first and self.timeline and (seconds := self.duration()):
            self.timeline.warn_of_silence(self.start_seconds, seconds)

    @property
    def pairs(self) -> ModulePairs | None:
        return self.events.pairs if isinstance(self.events, EventSource) else None

    @property
    def timeline(self) -> Timeline | None:
        """Known once the events have been read."""
        return self.events.timeline if isinstance(self.events, EventSource) else None

    @cached_property
    def all_lines(self) -> SinogramLayout | None:
        return SinogramLayout(self.scanner) if isinstance(self.scanner, RingScanner) else None

    def totals(self) -> tuple[int, int, float | None]:
        """The prompts, the delayeds, and the time of the last event of any frame."""
        if self._totals is None:
            for _ in self.chunks():
                pass
        assert self._totals is not None
        return self._totals

    def duration(self) -> float | None:
        if self.seconds is not None or not (last := self.totals()[2]):
            return self.seconds
        end = self.timeline.end if self.timeline else None
        # Unless events are few, the last one marks the end as well as the file does.
        last = end if end and end - last > 0.01 * (end - self.start_seconds) else last
        return last - self.start_seconds if last > self.start_seconds else None

    def time_bins(self, part: Events) -> Indices | None:
        """Of each event, or -1 outside them; or None if time of flight is not used."""
        if self.timing is None:
            return None
        if part.tof_ps is None:
            raise InputError("`time_of_flight` is given, and the events have no tof_ps")
        return bins_of_times(self.timing, part.tof_ps)

    def can_count(self, a: Indices, b: Indices) -> Mask:
        live = (
            crystal_efficiencies(self.efficiency, self.scanner) > 0
            if self.efficiency.bins is None
            else None
        )
        both = np.ones(len(a), bool) if live is None else live[a] & live[b]
        return both & (self.pairs.factors(a, b) > 0) if self.pairs else both

    def pair_gains(self, a: Indices, b: Indices) -> Floats:
        """But for any radial factor."""
        crystals = crystal_efficiencies(self.efficiency, self.scanner)
        gains = pair_gains(self.scanner, a, b) * crystals[a] * crystals[b]
        return gains * self.pairs.factors(a, b) if self.pairs else gains

    def detector_gains(
        self, layout: SinogramLayout, views: Indices, *, summed: bool = True
    ) -> Floats:
        layout = untimed(layout)
        if (pairs := self.pairs) is None:
            return detector_gains(self.efficiency, layout, views, summed=summed)
        crystals = crystal_efficiencies(self.efficiency, self.scanner)
        sums = pair_sums(
            layout, lambda a, b: crystals[a] * crystals[b] * pairs.factors(a, b), views
        )
        means = sums / (layout.mash * pairs_per_plane(layout)[:, None])
        return (
            means
            * radial_factors(self.efficiency, bin_steps(layout))
            * bin_gains(layout, summed=summed)
        )

    def _require_crystals(self, part: Events, seen: int) -> None:
        for crystals in (part.crystal_a, part.crystal_b):
            if len(part) and not 0 <= crystals.min() <= crystals.max() < len(self.scanner):
                first = int(((crystals < 0) | (crystals >= len(self.scanner))).argmax())
                raise InputError(
                    f"event {seen + first + 1} names the unknown crystal {crystals[first]}; the "
                    f"scanner's run from 0 to {len(self.scanner) - 1}"
                )
