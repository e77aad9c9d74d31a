"""List mode as binary words: Siemens's of 32 bits, and SAFIR's of 64."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emitomo._core.arrays import Indices
from emitomo._core.errors import FileError, InputError, warn
from emitomo._io.interfile import pet_frames as interfile_pet_frames
from emitomo._io.interfile import pet_header as interfile_pet
from emitomo._io.interfile.header import Header
from emitomo._io.interfile.pet_fields import FIELDS as SINOGRAM_FIELDS
from emitomo._io.interfile.time_bins import read_timing, stored_bins, stored_order
from emitomo._io.text import naming
from emitomo._io.timing_wish import TimingWish
from emitomo._pet.event_frame import CHUNK
from emitomo._pet.event_source import EventSource, Timeline
from emitomo._pet.events import Events
from emitomo._pet.scanner import RingScanner, Scanner, numbers_of_labels

from .addresses import Addresses
from .tags import Clock, SiemensTags
from .words_fields import SAFIR_FIELDS, SIEMENS_FIELDS

_SAFIR_HEADER_BYTES = 32
_PROMPTLY_S = 1.0  # a first time tag this close to a start is taken to mark it


class _Words(EventSource):
    """A file of words, some of which are times in ms. An event has the time before it."""

    time_bits: int

    def __init__(self, path: Path, offset: int, kind: str) -> None:
        self.path, self.offset, self.kind = path, offset, np.dtype(kind)
        self.count, rest = divmod(path.stat().st_size - offset, self.kind.itemsize)
        if rest or self.count < 0:
            raise FileError(
                f"{path}: its last record is truncated, at {rest} of {self.kind.itemsize} bytes"
            )
        self.time_tags = 0

    def chunks(self) -> Iterator[NDArray[Any]]:
        with naming(self.path), self.path.open("rb") as file:
            file.seek(self.offset)
            while (words := np.fromfile(file, self.kind, CHUNK)).size:
                yield words

    def tags(self, words: NDArray[Any]) -> tuple[Any, NDArray[Any]]:
        """Which words are times, and those times."""
        raise NotImplementedError

    def first_ms(self) -> int | None:
        return next(
            (int(ms[0]) for words in self.chunks() if (ms := self.tags(words)[1]).size), None
        )

    def _timed(
        self, zero_ms: float, watch: Callable[..., None] | None = None
    ) -> Iterator[tuple[NDArray[Any], Any]]:
        """Chunks of the words whose top bit is clear, with their times in s.

        `watch` sees all the words, which of them are times, and the clock's readings.
        """
        first, self.time_tags = self.first_ms(), 0
        clock = Clock(self.time_bits, first or 0)
        for words in self.chunks():
            is_time, tags = self.tags(words)
            is_event, times, seconds = words >> (8 * self.kind.itemsize - 1) == 0, None, None
            if first is not None:
                times, self.time_tags = clock.advance(tags), self.time_tags + len(tags)
                seconds = (times[is_time.cumsum()[is_event]] - zero_ms) / 1000
            if watch:
                watch(words, is_time, times)
            yield words[is_event], seconds
        self.last_ms = clock.now
        if self.timeline is None:
            clock.warn_of_resets(self.path, zero_ms)


class SiemensEvents(_Words):
    """Each event is an address in the sinograms. `given` are the caller's terms."""

    time_bits = 29

    def __init__(
        self,
        header: Header,
        scanner: RingScanner | None,
        given: Mapping[str, Any],
        wish: TimingWish,
    ) -> None:
        header.review(SIEMENS_FIELDS, harmless=[*SINOGRAM_FIELDS.names, "PET scanner type"])
        interfile_pet_frames.bed_position(header)
        if "centre_mm" not in given:
            interfile_pet_frames.warn_of_bed_position(header)
        if (bits := header.integer("LM event and tag words format (bits)")) != 32:
            raise InputError(f"list mode in words of {bits} bits is not supported")
        self.layout, order = interfile_pet.read_layout(header, scanner)
        self.addresses, self.time_bins = Addresses(self.layout, order), stored_bins(header)
        timing = read_timing(header, self.layout.scanner.time_of_flight, wish)
        # Delayed events have a time bin of their own, after the others.
        self.times_ps = None
        if timing:
            self.times_ps = np.append(timing.centres_ps[stored_order(header)], 0).astype("f4")
        super().__init__(
            header.data_path(), header.integer("data offset in bytes", 0, least=0), "<u4"
        )
        if self.count < (stated := header.integer("total listmode word counts", 0, least=0)):
            warn(
                f"{self.path} is shorter than its header says, with {self.count:,} of {stated:,} "
                "words; taking the duration from its time tags"
            )
        # Lines that have no address cannot have counted.
        self.scanner = replace(
            self.layout.scanner,
            bins=self.layout.bins,
            max_ring_difference=int(np.abs(self.layout.segments).max()),
        )
        self.terms = interfile_pet.read_terms(header, isotope=given.get("isotope"))
        self.terms["time_of_flight"], self.zero_ms = timing, 0.0
        if (first_ms := self.first_ms()) is not None:
            start = self._start(first_ms / 1000, given.get("start_seconds"))
            self.zero_ms = round(first_ms - 1000 * start, 6)
            self.terms |= {"seconds": None, "start_seconds": start}

    def _start(self, first_tag: float, asked: float | None) -> float:
        """When the first tag was, from time zero. Tags may count from it, or from any other."""
        start, seconds = self.terms["start_seconds"], self.terms["seconds"]
        if abs(first_tag - start) <= _PROMPTLY_S:
            return first_tag
        if first_tag <= _PROMPTLY_S:
            return float(start + first_tag)
        if asked is not None and asked >= first_tag - _PROMPTLY_S:
            return first_tag
        if seconds is None or first_tag < start + seconds:
            warn(
                f"{self.path}: its time tags begin at {first_tag:g} s; taking that as the time "
                "since time zero, to which decay is corrected"
            )
            return first_tag
        warn(
            f"{self.path}: its time tags begin at {first_tag:g} s, after the {seconds:g} s that "
            f"the header says it lasts; taking the first as {start:g} s from time zero "
            f"(`start_seconds={first_tag:.10g}` takes them as they are)"
        )
        return float(start)

    def tags(self, words: NDArray[Any]) -> tuple[Any, NDArray[Any]]:
        return (is_time := words >> 29 == 0b100), words[is_time] & (2**29 - 1)

    def __call__(self) -> Iterator[Events]:
        tags, random = SiemensTags(self.path, self.zero_ms), np.random.default_rng(0)
        for words, seconds in self._timed(self.zero_ms - 0.5, tags.add):  # the middle of each ms
            a, b, times = self.addresses.crystals(addresses := words & (2**30 - 1), random)
            if times.max(initial=0) >= self.time_bins + (self.time_bins > 1):
                raise FileError(
                    f"{self.path}: the address {addresses.max()} is beyond the sinograms"
                )
            tof_ps = None if self.times_ps is None else self.times_ps.take(times)
            yield Events(a, b, time_s=seconds, delayed=words >> 30 == 0, tof_ps=tof_ps)
        if self.timeline is None:
            found = {
                "changes in vertical bed tags": max(len(tags.heights) - 1, 0),
                "motion-tracking tags": tags.tracked,
                "share of events lost": round(tags.lost / max(tags.lost + tags.events, 1), 3),
            }
            SIEMENS_FIELDS.review(self.path, lambda name: filter(None, [found.get(name)]))
            first = self.first_ms()
            self.timeline = (
                Timeline(self.path) if first is None else tags.timeline(first, self.last_ms)
            )


class SafirEvents(_Words):
    """Each event has the ring, the detector and the layer of two crystals."""

    time_bits = 48

    def __init__(self, path: Path, scanner: Scanner | None) -> None:
        super().__init__(path, _SAFIR_HEADER_BYTES, "<u8")
        self.scanner = scanner

    def tags(self, words: NDArray[Any]) -> tuple[Any, NDArray[Any]]:
        return (is_time := words >> np.uint64(63) == 1), words[is_time] & np.uint64(2**48 - 1)

    def timed(self) -> Iterator[tuple[NDArray[Any], Any]]:
        return self._timed(self.first_ms() or 0)

    def __call__(self) -> Iterator[Events]:
        assert self.scanner is not None
        timeline, reserved = Timeline(self.path), 0
        for words, seconds in self.timed():
            bits = words.astype(np.int64)
            timeline.note_events(seconds)
            reserved += int(np.count_nonzero(bits >> 56 & 63))
            with naming(self.path):
                a, b = (
                    crystal_numbers(
                        self.scanner,
                        bits >> 8 * n & 255,
                        bits >> 16 + 16 * n & 65535,
                        bits >> 48 + 4 * n & 15,
                    )
                    for n in (0, 1)
                )
            yield Events(a, b, time_s=seconds, delayed=bits >> 62 == 1)
        if self.timeline is None:
            SAFIR_FIELDS.review(self.path, lambda name: [reserved] if reserved else [])
            self.timeline = timeline


def crystal_numbers(scanner: Scanner, ring: Indices, detector: Indices, layer: Indices) -> Indices:
    numbers = numbers_of_labels(scanner, ring, detector, layer)
    if len(numbers) and numbers[first := numbers.argmin()] < 0:
        raise InputError(
            f"an event names an unknown crystal: ring {ring[first]}, detector {detector[first]}, "
            f"layer {layer[first]}"
        )
    return numbers
