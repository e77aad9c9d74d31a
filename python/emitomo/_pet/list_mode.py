"""A PET frame, as a list of events."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from emitomo._core.acquisition import Fill
from emitomo._core.arrays import Floats, Indices, Mask, positive_numbers
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import as_grid
from emitomo._core.kernel import batches
from emitomo._core.projector import Projector
from emitomo._core.saving import writer_of

from .acquisition import TERMS, PetAcquisition
from .crystal_pairs import pair_sums, ratio_of
from .event_loading import VIEWS, load
from .event_sensitivity import back_project_all_lines
from .event_source import EventSource, Timeline
from .events import Events
from .gains import bin_gains, pair_gains, pairs_per_plane
from .histogram import histograms
from .kernels import EventKernel
from .layout import SinogramLayout
from .module_pairs import ModulePairs
from .projector import EventProjector
from .scan import PetScan
from .scanner import RingScanner, Scanner

CHUNK = 2**18  # events
_MOST_DEFAULT_BINS = 10**8


class ListModeScan(PetAcquisition):
    """Events, with all that the model of their rate needs.

    The frame is the events from `start_seconds` on, for `seconds` or to the last. Each argument is
    also an attribute, and `replace` gives a scan with some of them changed.

    Args:
        events: Them all, or a function that gives them in chunks each time it is called.
        scanner: The crystals that they name.
        terms: Those of `PetAcquisition`.
    """

    _ARGUMENTS = ("events", "scanner", *TERMS)

    def __init__(
        self, events: Events | Callable[[], Iterable[Events]], scanner: Scanner, **terms: Any
    ) -> None:
        if not (isinstance(events, Events) or callable(events)):
            raise InputError(f"events must be Events, not {type(events).__name__}")
        super().__init__(scanner, **terms)
        if self.randoms == "raw":
            raise InputError("raw randoms need sinograms; list mode takes smooth or none")
        self.events = events
        self._sensitivities: dict[Any, Floats] = {}
        self._totals: tuple[int, int, float | None] | None = None

    def chunks(self) -> Iterator[Events]:
        """The frame's events, some at a time. A file is read anew for each call."""
        source, end = self.events, self.start_seconds + (self.seconds or math.inf)
        parts = (
            (source[b] for b in batches(len(source), CHUNK))
            if isinstance(source, Events)
            else source()
        )
        seen, total, delayeds, last, own = 0, 0, 0, None, [math.inf, -math.inf]
        for part in parts:
            self._require_crystals(part, seen)
            seen += len(part)
            if part.time_s is not None and len(part):
                last = max(last or -math.inf, float(part.time_s.max()))
                if part.time_s.min() < self.start_seconds or last >= end:
                    part = part[(part.time_s >= self.start_seconds) & (part.time_s < end)]
            if part.time_s is not None and len(part):
                own = [min(own[0], part.time_s.min()), max(own[1], part.time_s.max())]
            total, delayeds = total + len(part), delayeds + int(np.count_nonzero(part.delayed))
            yield part
        if total and self._timeline:
            self._timeline.require_still(*own)
        is_first, self._totals = self._totals is None, (total - delayeds, delayeds, last)
        if is_first and self._timeline and (seconds := self._duration()):
            self._timeline.warn_of_silence(self.start_seconds, seconds)

    def frames(self, seconds: ArrayLike) -> list["ListModeScan"]:
        """A scan for each of these durations, one after the other. They share their sensitivity."""
        durations = positive_numbers(seconds, "a frame's duration", np.size(seconds))
        if (whole := self._duration()) is None or self._survey()[2] is None:
            raise InputError("the events have no times, so they cannot be put in frames")
        starts = np.cumsum(durations) - durations
        if starts[-1] >= whole:
            raise InputError(
                f"the last frame starts at {starts[-1]:g} s, after the {whole:g} s scan"
            )
        if (cut := durations.sum() - whole) > 0.01 * durations[-1]:
            warn(
                f"the scan ends {cut:g} s before the last frame does; taking that frame as shorter"
            )
            durations[-1] -= cut
        frames = []
        for start, duration in zip(self.start_seconds + starts, durations, strict=True):
            times = {"start_seconds": start, "seconds": duration}
            lower = self.lower_window
            lower = lower.replace(**times) if isinstance(lower, ListModeScan) else lower
            frames.append(self.replace(**times, lower_window=lower))
            frames[-1]._sensitivities = self._sensitivities
        return frames

    def sinograms(self, layout: SinogramLayout | None = None) -> PetScan:
        """Histogram the events, in memory that does not grow with their number.

        By default the span is the least that makes no more than 10^8 bins.
        """
        layout = layout or self._default_layout()
        if layout.bin_mm:
            native = layout._replace(scanner=self.scanner, bins=None, bin_mm=None)
            return self.sinograms(native).sinograms(layout)
        return histograms(self, layout, lambda part: 0, 1)[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the events as a .npy table, with the scanner and the terms in a file beside it.

        A normalisation and an attenuation map go in a third file. What these cannot hold is named
        in a warning.
        """
        writer_of("ListModeScan")(self, path)

    def projector(
        self,
        grid: Grid | None = None,
        *,
        support: ArrayLike | None = None,
        support_radius_mm: float | None = None,
        threads: int | None = None,
    ) -> Projector:
        grid = as_grid(self.default_grid() if grid is None else grid)
        mask, blur = self._support(grid, support, support_radius_mm), self._resolution(grid)
        return EventProjector(self._place, self._loaded[0], grid, blur, mask, threads)

    @cached_property
    def counts(self) -> Floats:  # type: ignore[override]
        """1 for each prompt, as the projector has them, and 0 where its last column is short."""
        pairs = self._loaded[0]
        return np.ascontiguousarray((pairs[..., 0] != pairs[..., 1]).T, np.float32)

    @property
    def _pairs(self) -> ModulePairs | None:
        return self.events.pairs if isinstance(self.events, EventSource) else None

    @property
    def _timeline(self) -> Timeline | None:
        """After a survey."""
        return self.events.timeline if isinstance(self.events, EventSource) else None

    def _can_count(self, a: Indices, b: Indices) -> Mask:
        live = (
            self._efficiency._crystals(self.scanner) > 0 if self._efficiency.bins is None else None
        )
        both = np.ones(len(a), bool) if live is None else live[a] & live[b]
        return both & (self._pairs.factors(a, b) > 0) if self._pairs else both

    def _require_crystals(self, part: Events, seen: int) -> None:
        for crystals in (part.crystal_a, part.crystal_b):
            if len(part) and not 0 <= crystals.min() <= crystals.max() < len(self.scanner):
                first = int(((crystals < 0) | (crystals >= len(self.scanner))).argmax())
                raise InputError(
                    f"event {seen + first + 1} names the unknown crystal {crystals[first]}; the "
                    f"scanner's run from 0 to {len(self.scanner) - 1}"
                )

    def _count(self) -> tuple[int, int]:
        return self._survey()[:2]

    def _survey(self) -> tuple[int, int, float | None]:
        """The prompts, the delayeds, and the time of the last event of any frame."""
        if self._totals is None:
            for _ in self.chunks():
                pass
        assert self._totals is not None
        return self._totals

    def _duration(self) -> float | None:
        if self.seconds is not None or not (last := self._survey()[2]):
            return self.seconds
        end = self._timeline.end if self._timeline else None
        # Unless events are few, the last one marks the end as well as the file does.
        last = end if end and end - last > 0.01 * (end - self.start_seconds) else last
        return last - self.start_seconds if last > self.start_seconds else None

    def _counted_fraction(self) -> float:
        """Of the frame's decays, those outside the pauses and the losses that the file states."""
        self._survey()
        if not (self._timeline and (seconds := self._duration())):
            return 1.0
        return self._timeline.live_fraction(self.start_seconds, seconds, self._decays)

    def _live_fraction(self) -> float:
        if (counted := self._counted_fraction()) > 1e-6:
            return super()._live_fraction() * counted
        warn(
            f"the scanner did not count in the frame from {self.start_seconds:g} s, so its zeros "
            "are not a measurement"
        )
        return super()._live_fraction()

    def _keep_dead_time(self, part: PetAcquisition) -> None:
        """The part's dead time also stands for the pauses and the losses that the file states."""
        seconds, kept = self._duration(), sum(part._count())
        if seconds and kept and (dead := 1 - self._live_fraction()):
            part.dead_time_s = dead * seconds / kept

    def _default_layout(self, least_span: int = 1) -> SinogramLayout:
        assert least_span % 2
        layout = SinogramLayout(self.scanner, span=least_span)  # type: ignore[arg-type]
        while math.prod(layout.shape) > _MOST_DEFAULT_BINS and len(layout.segments) > 1:
            layout = SinogramLayout(layout.scanner, span=(least_span := least_span + 2))
        return layout

    @cached_property
    def _all_lines(self) -> SinogramLayout | None:
        return SinogramLayout(self.scanner) if isinstance(self.scanner, RingScanner) else None

    @cached_property
    def _loaded(self) -> tuple[NDArray[Any], Floats | None]:
        return load(self)

    def _background_total(self, background: Floats) -> float:
        """A rough figure: an event's own background says nothing of the lines that had none."""
        prompts, delayeds = self._count()
        return delayeds + (0.3 * prompts if self.lower_window or self.background_frame else 0)

    def _mean_background(self, threads: int | None = None) -> Floats | None:
        """Over each event's own gain, which then drops out of EM's step."""
        pairs, rates = self._loaded
        if rates is None and not (self.lower_window or self.background_frame):
            return None
        foreign = None
        if side := self.lower_window or self.background_frame:
            coarse = side.layout if isinstance(side, PetScan) else self._default_layout(3)
            if coarse.bin_mm:
                raise InputError("list mode cannot use an arc-corrected window or background frame")
            foreign = self._foreign_rates(
                coarse, self._detector_gains(coarse, np.arange(coarse.shape[0]))
            )
        background = np.zeros(pairs.shape[:2], np.float32)
        for batch in batches(len(pairs), CHUNK // VIEWS):
            a, b = pairs[batch].transpose(2, 0, 1)
            if rates is not None:
                gains = self._pair_gains(a, b)
                if (lines := self._all_lines) is not None:
                    gains *= self._efficiency._radial(lines._steps)[
                        lines._bin_of(a, b) % lines.bins
                    ]
                background[batch] = ratio_of(rates[a] * rates[b], gains)
            if foreign is not None:
                bins = coarse._bin_of(a, b)
                background[batch] += foreign.take(bins) * (bins >= 0)
        background = np.ascontiguousarray(background.T)
        if self.mu is not None and self.mu.data.any():
            (space, mu), depths = self._place.body(self.mu, threads), np.empty_like(background)
            EventKernel(self.scanner, pairs, space).forward(
                mu, np.arange(len(depths)), depths, None
            )
            background *= np.exp(np.minimum(depths, 30))
        return background

    def _pair_gains(self, a: Indices, b: Indices) -> Floats:
        """But for any radial factor."""
        crystals = self._efficiency._crystals(self.scanner)
        gains = pair_gains(self.scanner, a, b) * crystals[a] * crystals[b]
        return gains * self._pairs.factors(a, b) if self._pairs else gains

    def _detector_gains(
        self, layout: SinogramLayout, views: Indices, *, summed: bool = True
    ) -> Floats:
        if (pairs := self._pairs) is None:
            return super()._detector_gains(layout, views, summed=summed)
        crystals = self._efficiency._crystals(self.scanner)
        sums = pair_sums(
            layout, lambda a, b: crystals[a] * crystals[b] * pairs.factors(a, b), views
        )
        means = sums / (layout.mash * pairs_per_plane(layout)[:, None])
        return means * self._efficiency._radial(layout._steps) * bin_gains(layout, summed=summed)

    def _sensitivity(self, projector: Projector, fill: Fill) -> Floats:
        assert isinstance(projector, EventProjector)
        grid, support = projector.grid, np.packbits(projector.support).tobytes()
        key = grid.shape, grid.affine.tobytes(), support, projector.kernel
        known = self._sensitivities.get(key)

        def fill_slab(slab: Floats, first: int) -> None:
            if known is None:
                source = partial(back_project_all_lines, self, projector._space)
                projector._through_model(source, slab, first)
            else:
                slab[:] = known[first : first + len(slab)]

        # `fill` has a barrier, so each must call it, whatever it has kept from another run.
        sensitivity = fill(fill_slab)
        self._sensitivities.clear()
        self._sensitivities[key] = sensitivity
        return sensitivity * np.float32(self._exposure())

    def _identity(self) -> dict[str, Any]:
        pairs, rates = self._loaded
        delayeds = {} if rates is None else {"delayeds": self._count()[1]}
        modules = self._pairs.identity() if self._pairs else {}
        return super()._identity() | {"events": pairs} | delayeds | modules

    def _settings(self) -> dict[str, Any]:
        randoms = self.randoms if self._count()[1] else "none"
        return super()._settings() | {"delayeds": self._count()[1], "randoms": randoms}

    def __repr__(self) -> str:
        return f"<ListModeScan on {self.scanner!r}>"
