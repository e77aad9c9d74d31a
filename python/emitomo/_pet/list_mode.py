"""A PET frame, as a list of events."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.acquisition import Fill
from emitomo._core.arrays import Floats, Indices, positive_numbers
from emitomo._core.errors import InputError, require_kind, warn
from emitomo._core.grid import Grid
from emitomo._core.image import as_grid
from emitomo._core.kernel import batches
from emitomo._core.projector import Projector
from emitomo._core.saving import writer_of

from .acquisition import TERMS, PetAcquisition, decays_in, duration_of, exposure_of, timing_of
from .crystal_pairs import ratio_of
from .event_frame import CHUNK, EventFrame
from .event_loading import VIEWS, Loaded, Share, find_share, load
from .event_sensitivity import back_project_all_lines
from .events import Events
from .histogram import histograms
from .kernels import EventKernel
from .layout import SinogramLayout, bins_of_pairs, changed_layout, line_shape
from .normalisation import line_factors
from .projector import EventProjector
from .scan import PetScan
from .scanner import Scanner
from .scatter import ScatterOfEvents, table_of
from .time_of_flight import TimeOfFlight

_MOST_DEFAULT_LINES, _MOST_DEFAULT_BINS = 10**8, 10**9


class ListModeScan(PetAcquisition):
    """PET events, with all that is needed to model their rate.

    The frame holds the events from `start_seconds` on, for `seconds` or up to the last. Each
    argument is also an attribute, and `replace` returns a scan with some of them changed.

    Args:
        events: All the `Events`, or a function that yields them in chunks each time it is called.
        scanner: The scanner whose crystals the events name.
        time_of_flight: The bins and the resolution of the events' `tof_ps`. By default they are the
            scanner's, for `Events` that have that column. False leaves the times unused.
        **terms: Arguments of `PetAcquisition`, such as `seconds`, `isotope` and `mu`.

    Example:
        >>> scanner = emitomo.read_scanner("ring.toml")
        >>> events = emitomo.Events([0, 5, 9], [24, 30, 31], time_s=[0.1, 0.4, 1.2])
        >>> scan = emitomo.ListModeScan(events, scanner, seconds=2, isotope="F-18")
        >>> [int(frame.sinograms().counts.sum()) for frame in scan.frames([1, 1])]
        [2, 1]
    """

    _ARGUMENTS = ("events", "scanner", "time_of_flight", *TERMS)
    _part: Share | None = None  # which is all that a rank loads

    def __init__(
        self,
        events: Events | Callable[[], Iterable[Events]],
        scanner: Scanner,
        *,
        time_of_flight: TimeOfFlight | Literal[False] | None = None,
        **terms: Any,
    ) -> None:
        if not (isinstance(events, Events) or callable(events)):
            raise InputError(f"events must be Events, not {type(events).__name__}")
        super().__init__(scanner, **terms)
        if self.randoms == "raw":
            raise InputError("raw randoms need sinograms; list mode takes smooth or none")
        if time_of_flight is None and getattr(events, "tof_ps", None) is not None:
            time_of_flight = getattr(scanner, "time_of_flight", None)
        if time_of_flight is not None and time_of_flight is not False:
            require_kind(time_of_flight, TimeOfFlight, "time_of_flight")
        self.events, self.time_of_flight = events, time_of_flight
        self._sensitivities: dict[Any, Floats] = {}
        self._frame = EventFrame(
            events,
            scanner,
            self.start_seconds,
            self.seconds,
            self._efficiency,
            time_of_flight or None,
            time_of_flight is None,
        )

    def replace(self, **changes: Any) -> Self:
        """Return a copy of the scan, with new values for some of the constructor's arguments."""
        scan = super().replace(**changes)
        if changes.keys() == {"scatter"}:  # so that frames go on sharing their sensitivity
            scan._sensitivities = self._sensitivities  # noqa: SLF001
        return scan

    def chunks(self) -> Iterator[Events]:
        """Yield the frame's events, some at a time. A file is read anew for each call."""
        return self._frame.chunks()

    def frames(self, seconds: ArrayLike) -> list["ListModeScan"]:
        """Divide the scan into consecutive frames, which share their sensitivity.

        Args:
            seconds: The duration of each frame, in seconds.

        Returns:
            A list with a `ListModeScan` for each frame.
        """
        durations = positive_numbers(seconds, "a frame's duration", np.size(seconds))
        if (whole := self._duration()) is None or self._frame.totals()[2] is None:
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
        elif len(durations) == 1 and -cut > whole / 2:
            warn(
                f"the one frame covers {durations[0]:g} s of the {whole:g} s scan; frames are "
                "given by their durations, and not by their number"
            )
        frames = []
        for start, duration in zip(self.start_seconds + starts, durations, strict=True):
            times = {"start_seconds": start, "seconds": duration}
            lower = self.lower_window
            lower = lower.replace(**times) if isinstance(lower, ListModeScan) else lower
            frame: ListModeScan = self.replace(**times, lower_window=lower)
            frame._sensitivities = self._sensitivities
            frames.append(frame)
        return frames

    def sinograms(self, layout: SinogramLayout | None = None) -> PetScan:
        """Histogram the events into a `PetScan`, in memory that does not grow with their number.

        Args:
            layout: The layout of the sinograms. By default it keeps any time bins, and has the
                least span that makes no more than 10^8 lines and 10^9 bins.
        """
        layout = layout or default_layout(self)
        if layout.bin_mm:
            native = changed_layout(layout, scanner=self.scanner, bins=None, bin_mm=None)
            return self.sinograms(native).sinograms(layout)
        return histograms(self, self._frame, layout, lambda part: 0, 1)[0]

    def without_time_of_flight(self) -> "ListModeScan":
        return self if self.time_of_flight is False else self.replace(time_of_flight=False)

    def _timing(self) -> TimeOfFlight | None:
        return self._frame.timing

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
        pairs, _, times = self._loaded
        return EventProjector(self._place, pairs, grid, blur, mask, threads, self._timing(), times)

    @cached_property
    def counts(self) -> Floats:  # type: ignore[override]
        """A 1 for each prompt, in the projector's layout, with 0 to pad its last column."""
        pairs = self._loaded.pairs
        return np.ascontiguousarray((pairs[..., 0] != pairs[..., 1]).T, np.float32)

    def _count(self) -> tuple[int, int]:
        return self._frame.totals()[:2]

    def _duration(self) -> float | None:
        return self._frame.duration()

    def _live_fraction(self) -> float:
        if (counted := counted_fraction(self)) > 1e-6:
            return super()._live_fraction() * counted
        warn(
            f"the scanner did not count in the frame from {self.start_seconds:g} s, so its zeros "
            "are not a measurement"
        )
        return super()._live_fraction()

    @cached_property
    def _loaded(self) -> Loaded:
        return load(self._frame, self.randoms, self._part)

    def _most_views(self) -> int:
        return VIEWS

    def _shareable_size(self, ranks: int) -> int:
        return self._count()[0]

    def _share(self, rank: int, ranks: int) -> "ListModeScan":
        if self._part is not None:
            return self
        share, part = self.replace(), find_share(self._frame, rank, ranks)
        vars(share).update(_part=part, _frame=self._frame, _sensitivities=self._sensitivities)
        return share

    def _own_bins(self) -> Indices | None:
        if self._part is None:
            return None
        return self._part.columns.start + np.arange(self.counts.shape[1])

    def _background_total(self, background: Floats) -> float:
        """A rough figure: an event's own background says nothing of the lines that had none."""
        prompts, delayeds = self._count()
        return delayeds + (0.3 * prompts if self._has_foreign_counts() else 0)

    def _has_foreign_counts(self) -> bool:
        return bool(self.lower_window or self.background_frame or self.scatter)

    def _mean_background(self, threads: int | None = None) -> Floats | None:
        """Over each event's own gain, which then drops out of EM's step."""
        (pairs, rates, times), timing = self._loaded, self._timing()
        if rates is None and not self._has_foreign_counts():
            return None
        foreign, scatter, exposure = None, None, np.float32(0)
        if self.scatter is not None:
            scatter = ScatterOfEvents(table_of(self.scatter), self.scanner, timing)
            exposure = np.float32(exposure_of(self))
        if side := self.lower_window or self.background_frame:
            coarse = side.layout if isinstance(side, PetScan) else default_layout(self, 3)
            if coarse.bin_mm:
                raise InputError("list mode cannot use an arc-corrected window or background frame")
            coarse = changed_layout(coarse, time_of_flight=timing)
            foreign = self._foreign_rates(
                coarse, self._frame.detector_gains(coarse, np.arange(coarse.shape[0]))
            )
        lines = None if rates is None else self._frame.all_lines
        factors_of = None if lines is None else line_factors(self._efficiency, lines)
        background = np.zeros(pairs.shape[:2], np.float32)
        for batch in batches(len(pairs), CHUNK // VIEWS):
            a, b = pairs[batch].transpose(2, 0, 1)
            if rates is not None:
                gains = self._frame.pair_gains(a, b)
                if factors_of is not None:
                    gains *= factors_of(a, b)
                background[batch] = ratio_of(
                    rates[a] * rates[b], gains * (timing.bins if timing else 1)
                )
            own_times = None if times is None else times[batch]
            if scatter is not None:
                background[batch] += exposure * scatter(a, b, own_times)
            if foreign is not None:
                bins = bins_of_pairs(coarse, a, b, own_times)
                background[batch] += foreign.take(bins) * (bins >= 0)
        background = np.ascontiguousarray(background.T)
        if self.mu is not None and self.mu.data.any():
            (space, mu), depths = self._place.body(self.mu, threads), np.empty_like(background)
            EventKernel(self.scanner, pairs, space).forward(
                mu, np.arange(len(depths)), depths, None
            )
            background *= np.exp(np.minimum(depths, 30))
        return background

    def _sensitivity(self, projector: Projector, fill: Fill) -> Floats:
        assert isinstance(projector, EventProjector)
        grid, support = projector.grid, np.packbits(projector.support).tobytes()
        key = grid.shape, grid.affine.tobytes(), support, projector.kernel
        known = self._sensitivities.get(key)

        def fill_slab(slab: Floats, first: int) -> None:
            if known is None:
                source = partial(back_project_all_lines, self, self._frame)
                projector.through_model(source, slab, first)
            else:
                slab[:] = known[first : first + len(slab)]

        # `fill` has a barrier, so each must call it, whatever it has kept from another run.
        sensitivity = fill(fill_slab)
        self._sensitivities.clear()
        self._sensitivities[key] = sensitivity
        return sensitivity * np.float32(exposure_of(self))

    def _identity(self) -> dict[str, Any]:
        pairs, rates, times = self._loaded
        delayeds = {} if rates is None else {"delayeds": self._count()[1]}
        modules = self._frame.pairs.identity() if self._frame.pairs else {}
        events = pairs if self._part is None else self._count()[0]
        timed = {"time bins": times} if times is not None and self._part is None else {}
        return super()._identity() | {"events": events} | timed | delayeds | modules

    def _settings(self) -> dict[str, Any]:
        randoms = self.randoms if self._count()[1] else "none"
        return super()._settings() | {"delayeds": self._count()[1], "randoms": randoms}

    def __repr__(self) -> str:
        return f"<ListModeScan on {self.scanner!r}>"


def default_layout(scan: ListModeScan, least_span: int = 1) -> SinogramLayout:
    assert least_span % 2
    spanned = partial(SinogramLayout, scan.scanner, time_of_flight=timing_of(scan))  # type: ignore[arg-type]
    layout = spanned(span=least_span)
    while len(layout.segments) > 1 and (
        math.prod(line_shape(layout)) > _MOST_DEFAULT_LINES
        or math.prod(layout.shape) > _MOST_DEFAULT_BINS
    ):
        layout = spanned(span=(least_span := least_span + 2))
    return layout


def counted_fraction(scan: ListModeScan) -> float:
    """Of the frame's decays, those outside the pauses and the losses that the file states."""
    frame = frame_of(scan)
    frame.totals()
    if not (frame.timeline and (seconds := duration_of(scan))):
        return 1.0
    return frame.timeline.live_fraction(scan.start_seconds, seconds, partial(decays_in, scan))


def frame_of(scan: ListModeScan) -> EventFrame:
    return scan._frame  # noqa: SLF001
