"""List mode from the Monte Carlo program GATE."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Mask, finite_numbers
from emitomo._core.errors import InputError
from emitomo._io.interfile import pet_header as interfile_pet
from emitomo._io.interfile.header import Header
from emitomo._io.interfile.pet_fields import FIELDS as SINOGRAM_FIELDS
from emitomo._io.timing_wish import TimingWish
from emitomo._pet.event_source import EventSource, Timeline
from emitomo._pet.events import Events
from emitomo._pet.scanner import Scanner

from . import gate_header
from .gate_crystals import Hits, by_numbers, by_places, from_hits, keys_of
from .gate_trees import Branches, Tree, find_trees, kinds

_PS_PER_S, _KEV_PER_MEV = 1e12, 1000


def trees_of(path: Path, header: Header | None) -> tuple[Tree, Tree | None]:
    if header is None:
        return find_trees(path)
    header.review(gate_header.FIELDS, harmless=SINOGRAM_FIELDS.names)
    if "${" in (name := header.text("name of data file")):
        raise InputError(
            f"is a template for GATE's ROOT output; put the file's name for {name[:40]}"
        )
    return find_trees(header.data_path(), header.text(gate_header.TREE_KEY, "") or None)


def count_kinds(prompts: Tree, delayeds: Tree | None) -> dict[str, Any]:
    """Of the whole file, whatever a header leaves out."""
    facts: dict[str, Any] = {"coincidences": prompts.count}
    if prompts.has("eventID"):
        randoms = scattered = 0
        for is_random, is_scattered in map(kinds, prompts.chunks(prompts.truth())):
            randoms += int(np.count_nonzero(is_random))
            scattered += int(np.count_nonzero(is_scattered & ~is_random))
        facts["randoms"] = randoms
        if len(prompts.truth()) > 1:
            facts |= {"scattered": scattered, "unscattered": prompts.count - randoms - scattered}
    last = max((float(part["time"].max()) for part in prompts.chunks(["time"])), default=None)
    return facts | {"delayeds": delayeds.count if delayeds else 0, "seconds": last}


class GateEvents(EventSource):
    """`given` are the caller's terms."""

    def __init__(
        self,
        path: Path,
        header: Header | None,
        scanner: Scanner | None,
        given: Mapping[str, Any],
        wish: TimingWish,
    ) -> None:
        self.path, (self.prompts, delayeds) = path, trees_of(path, header)
        self.excluded = gate_header.excluded_kinds(header) if header else set()
        self.window = gate_header.window_kev(header) if header else None
        self.trees = [self.prompts]
        if delayeds and "random" not in self.excluded:
            self.trees.append(delayeds)
        self.hits = hits = Hits.of(self.trees)
        if scanner is not None:
            middle = finite_numbers(given.get("centre_mm", 0), "centre_mm", 3)[2]
            self.scanner, middle, self.numbers = by_places(hits, scanner, middle)
        elif header is not None:
            rings = interfile_pet.read_scanner(header)
            numbered = gate_header.numbered(header, rings, hits.identifiers())
            self.scanner, middle, self.numbers = by_numbers(hits, *numbered)
        else:
            self.scanner, middle, self.numbers = from_hits(hits)
        own = getattr(self.scanner, "time_of_flight", None)
        self.timing = wish.for_unbinned(path, own, self._latest_ps)
        self.terms = interfile_pet.read_energies(header) if header else {}
        self.terms |= {"centre_mm": (0, 0, middle), "time_of_flight": self.timing}
        if self.window and self.window[0] > 0:  # or it is only a default, and GATE had its own
            self.terms["window_kev"] = self.window

    def _latest_ps(self) -> float:
        spans = (np.ptp(part["time"], axis=0).max() for part in self.prompts.chunks(["time"]))
        return _PS_PER_S * float(max(spans))

    def __call__(self) -> Iterator[Events]:
        timeline = Timeline(self.path)
        for tree in self.trees:
            fields = [*self.hits.levels, "time", *["energy"] * bool(self.window)]
            excluded = self.excluded if tree is self.prompts else set()
            for part in tree.chunks(fields + (tree.truth() if excluded else [])):
                keys, times = keys_of(part, self.hits.levels), part["time"]
                a, b = self.numbers[np.searchsorted(self.hits.keys, keys)]
                delayed = np.full(len(a), tree is not self.prompts)
                # The two times of a delayed event are a whole delay apart.
                tof_ps = (times[0] - times[1]) * _PS_PER_S * ~delayed if self.timing else None
                events = Events(a, b, time_s=times[0], delayed=delayed, tof_ps=tof_ps)
                timeline.note_events(events.time_s)
                yield events[self._wanted(part, excluded)]
        self.timeline = timeline

    def _wanted(self, part: Branches, excluded: set[str]) -> Mask:
        wanted = np.ones(part["time"].shape[1], bool)
        if self.window:
            kev = _KEV_PER_MEV * part["energy"]
            wanted &= ((kev >= self.window[0]) & (kev <= self.window[1])).all(axis=0)
        if excluded:
            randoms, scattered = kinds(part)
            each = randoms, ~randoms, scattered, ~scattered
            for kind, is_so in zip(gate_header.EXCLUDED, each, strict=True):
                wanted &= ~is_so if kind in excluded else True
        return wanted
