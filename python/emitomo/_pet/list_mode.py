"""A PET frame, as a list of events."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from emitomo._core.arrays import Floats, Indices, positive_numbers
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.kernel import batches
from emitomo._core.machine import require_memory
from emitomo._core.operator import Fill, Projector, as_grid

from .acquisition import TERMS, PetAcquisition
from .crystal_pairs import ratio_of
from .events import Events
from .gains import pair_gains
from .kernels import EventKernel, SinogramKernel, back_project_all_pairs
from .layout import SinogramLayout
from .projector import EventProjector
from .randoms import DelayedFans
from .scan import PetScan
from .scanner import RingScanner, Scanner, same_crystals

CHUNK = 2**18  # events
_VIEWS = 240  # the events are dealt to so many, which make up the subsets
_MOST_DEFAULT_BINS = 10**8
_BINS_AT_A_TIME = 2**24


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
        seen, total, delayeds, last = 0, 0, 0, None
        for part in parts:
            self._require_crystals(part, seen)
            seen += len(part)
            if part.time_s is not None and len(part):
                last = max(last or -math.inf, float(part.time_s.max()))
                if part.time_s.min() < self.start_seconds or last >= end:
                    part = part[(part.time_s >= self.start_seconds) & (part.time_s < end)]
            total, delayeds = total + len(part), delayeds + int(np.count_nonzero(part.delayed))
            yield part
        self._totals = total - delayeds, delayeds, last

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
        (scan,) = self._histograms(layout, lambda part: 0, 1)
        self._keep_dead_time(scan)
        return scan

    def _histograms(
        self, layout: SinogramLayout, choose: Callable[[Events], Any], count: int
    ) -> list[PetScan]:
        """`choose` says which of so many scans each event goes to."""
        if layout.bin_mm or not same_crystals(layout.scanner, self.scanner):
            raise InputError("the layout is arc-corrected, or of another scanner than the events")
        size = math.prod(layout.shape)
        require_memory(8 * count * size, f"sinograms of shape {layout.shape}")
        tallies = np.zeros((count, 2, *layout.shape), np.uint32)
        for part in self.chunks():
            bins = layout._bin_of(part.crystal_a, part.crystal_b)
            places = bins + (2 * choose(part) + part.delayed) * size
            np.add.at(tallies.ravel(), places[bins >= 0], np.uint32(1))
        counts, has_delayeds = tallies.view(np.float32), self._count()[1] > 0
        for index in np.ndindex(count, 1 + has_delayeds, layout.shape[0]):
            counts[index] = tallies[index]
        terms = {name: getattr(self, name) for name in TERMS}
        terms["seconds"] = self._duration()
        return [
            PetScan(prompts, layout, delayeds=delayeds if has_delayeds else None, **terms)
            for prompts, delayeds in counts
        ]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the events as a .npy table, with the scanner and the times in a file beside it."""
        from emitomo._io.event_table import write_events

        write_events(self, path)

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
        if self.seconds is None and (last := self._survey()[2]) and last > self.start_seconds:
            return last - self.start_seconds
        return self.seconds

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
        """The prompts as [column, view, crystal], like lines together; and the randoms' rates."""
        fans = DelayedFans(self.scanner)
        pairs, keys = [np.zeros((0, 2), np.int32)], [np.zeros(0, np.uint32)]
        live, foreign = self._efficiency._crystals(self.scanner) > 0, 0
        for part in self.chunks():
            a, b = part.crystal_a, part.crystal_b
            known = a != b if self._all_lines is None else self._all_lines._bin_of(a, b) >= 0
            foreign += len(part) - int(np.count_nonzero(known))
            known &= live[a] & live[b]
            a, b, delayed = a[known], b[known], part.delayed[known]
            fans.add(a, b, np.flatnonzero(delayed))
            pairs.append(np.column_stack([a[~delayed], b[~delayed]]))
            keys.append(self._locality(*pairs[-1].T))
            require_memory(40 * sum(map(len, keys)), "so many events; histogram them. The list")
        if foreign > 0.01 * sum(self._count()):
            warn(
                f"{foreign} events lie on lines that the scanner does not record, and are left out"
            )
        # With its index in each key, a quick sort is a stable one.
        order = np.concatenate(keys).astype(np.int64) << 35
        order |= np.arange(len(order))
        order.sort()
        order &= 2**35 - 1
        views = max(1, min(_VIEWS, len(order)))
        dealt = np.zeros((max(1, -(-len(order) // views)), views, 2), np.int32)
        np.concatenate(pairs).take(order, axis=0, out=dealt.reshape(-1, 2)[: len(order)])
        return dealt, fans.rates() if self.randoms != "none" and fans.fans.any() else None

    @cached_property
    def _places(self) -> NDArray[np.uint32]:
        """Each crystal's angle, in every other bit from the eighth on, and below that its z."""
        x, y, z = self.scanner.positions_mm.T
        around = (np.arctan2(y, x) / (2 * np.pi) % 1 * 1023.99).astype(np.uint32)
        along = ((z - z.min()) / (np.ptp(z) or 1) * 15.99).astype(np.uint32)
        return sum((around >> bit & 1) << (8 + 2 * bit) for bit in range(10)) | along

    def _locality(self, a: Indices, b: Indices) -> NDArray[np.uint32]:
        """Lines with nearly the same key pass through nearly the same voxels."""
        first, second = self._places.take(a), self._places.take(b)
        low, high = np.minimum(first, second), np.maximum(first, second)
        return (low >> 8 << 9) | ((low & 15) << 4) | high

    def _mean_background(self, threads: int | None = None) -> Floats | None:
        """Over each event's own gain, which then drops out of EM's step."""
        pairs, rates = self._loaded
        if rates is None and not (self.lower_window or self.background_frame):
            return None
        crystals, foreign = self._efficiency._crystals(self.scanner), None
        if side := self.lower_window or self.background_frame:
            coarse = side.layout if isinstance(side, PetScan) else self._default_layout(3)
            if coarse.bin_mm:
                raise InputError("list mode cannot use an arc-corrected window or background frame")
            foreign = self._foreign_rates(
                coarse, self._detector_gains(coarse, np.arange(coarse.shape[0]))
            )
        background = np.zeros(pairs.shape[:2], np.float32)
        for batch in batches(len(pairs), CHUNK // _VIEWS):
            a, b = pairs[batch].transpose(2, 0, 1)
            if rates is not None:
                gains = pair_gains(self.scanner, a, b) * crystals[a] * crystals[b]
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

    def _sensitivity(self, projector: Projector, fill: Fill) -> Floats:
        assert isinstance(projector, EventProjector)
        key = projector.grid.affine.tobytes(), np.packbits(projector.support).tobytes()
        if key not in self._sensitivities:
            self._sensitivities.clear()
            source = partial(self._back_project_all_lines, projector)
            self._sensitivities[key] = fill(partial(projector._through_model, source))
        return self._sensitivities[key] * np.float32(self._exposure())

    def _back_project_all_lines(self, projector: EventProjector, slab: Floats, first: int) -> None:
        space, layout = projector._space, self._all_lines
        if layout is None:
            attenuates = self.mu is not None and self.mu.data.any()
            body = self._place.body(self.mu, space.threads) if self.mu and attenuates else None
            crystals = self._efficiency._crystals(self.scanner)
            back_project_all_pairs(self.scanner, crystals, body, space, slab, first)
            return
        kernel, attenuated = (
            SinogramKernel(layout._lines, space),
            self._attenuator(layout, space.threads),
        )
        slab[:] = 0
        all_views: Indices = np.arange(layout.shape[0])
        for batch in batches(
            len(all_views), max(1, _BINS_AT_A_TIME // math.prod(layout.shape[1:]))
        ):
            views = all_views[batch]
            gains = attenuated(self._detector_gains(layout, views), views)
            gains = np.ascontiguousarray(np.broadcast_to(gains, (len(views), *layout.shape[1:])))
            kernel.add_back(gains, views, slab, first)

    def _identity(self) -> dict[str, Any]:
        pairs, rates = self._loaded
        delayeds = {} if rates is None else {"delayeds": self._count()[1]}
        return super()._identity() | {"events": pairs} | delayeds

    def _settings(self) -> dict[str, Any]:
        randoms = self.randoms if self._count()[1] else "none"
        return super()._settings() | {"delayeds": self._count()[1], "randoms": randoms}

    def __repr__(self) -> str:
        return f"<ListModeScan on {self.scanner!r}>"
