"""List mode in PETSIRD, through the petsird package."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.errors import EmitomoError, InputError, import_extra
from emitomo._io.text import DAMAGE, naming
from emitomo._io.timing_wish import TimingWish
from emitomo._pet.event_frame import CHUNK
from emitomo._pet.event_source import EventSource
from emitomo._pet.events import Events

from .petsird_blocks import TimeBlocks
from .petsird_efficiencies import bin_efficiencies, nested, read_efficiencies
from .petsird_fields import FIELDS
from .petsird_header import crystal_centres, energies, first_isotope, patient_axes, placed_scanner
from .petsird_times import read_timing, times_ps


class PetsirdEvents(EventSource):
    """`given` are the caller's terms. The file's doubts about those need no warning."""

    def __init__(self, path: Path, given: Mapping[str, Any], wish: TimingWish) -> None:
        self.path = path
        with self._reader() as reader:
            header = reader.read_header()
            self.about = about = header.scanner
            self.edges = [each.edges.astype(float) for each in about.event_energy_bin_edges]
            self.centres = crystal_centres(about)
            blocks = TimeBlocks(path, about, self.centres)
            for block in reader.read_time_blocks():
                blocks.add(block)
                if blocks.counting:
                    break
            placed = placed_scanner(self.centres, blocks.poses(), about.model_name)
            self.scanner, self.numbers, centre = placed
            # Under other policies, a triple is among the prompts as well.
            self.has_triples = about.triple_event_policy.name != "NONE" and (
                not about.prompt_event_policy.name.startswith("MULTIPLES")
            )
            normalisation, self.pairs = read_efficiencies(path, about, self.scanner, self.numbers)
            stated = bin_efficiencies(about, self.numbers)
            # A crystal that is dead in all its bins is the normalisation's to leave out.
            self.idle_bins = {
                kind: ((values == 0) & values.any(axis=1, keepdims=True)).ravel()
                for kind, values in stated.items()
            }
            self.terms: dict[str, Any] = {"normalisation": normalisation, "centre_mm": centre}
            if blocks.counting:
                self.terms["start_seconds"] = blocks.counting[0][0] / 1000
            if "axes" not in given:
                self.terms["axes"] = patient_axes(path, header.exam)
            if "isotope" not in given:
                isotope = first_isotope(path, header.exam, several_expected=self.has_triples)
                self.terms["isotope"] = isotope
            self.terms |= energies(about, list(self.numbers))
            self.timing = None
            if not wish.summed:
                fwhm_ps = wish.fwhm_ps or (wish.given.fwhm_ps if wish.given else None)
                own = read_timing(path, about, list(self.numbers), fwhm_ps)
                self.terms["time_of_flight"] = self.timing = own and wish.over(own)
            signals = header.exam.external_signals if header.exam else []
            self._review(
                collimatorType=[about.collimator_type],
                externalSignals=[each.type.name for each in signals],
            )

    def _review(self, **values: list[Any]) -> None:
        FIELDS.review(self.path, lambda name: values.get(name, ()))

    @contextmanager
    def _reader(self) -> Iterator[Any]:
        petsird = import_extra("petsird", "petsird")
        with naming(self.path), self.path.open("rb") as file:
            try:
                yield petsird.BinaryPETSIRDReader(file)
            except EmitomoError:
                raise
            except (*DAMAGE, MemoryError) as error:
                if "schema" in str(error):
                    raise InputError("is from another version of PETSIRD than 0.12") from None
                raise InputError("has a truncated record, or is damaged") from None

    def __call__(self) -> Iterator[Events]:
        held: list[Events] = []
        count = total = singles = quadruples = 0
        blocks = TimeBlocks(self.path, self.about, self.centres)
        with self._reader() as reader:
            reader.read_header()
            for block in reader.read_time_blocks():
                blocks.add(block)
                if block.tag != "EventTimeBlock":
                    continue
                singles += _leaves(block.value.single_events, 2)
                quadruples += _leaves(block.value.quadruple_events, 5)
                held += (parts := list(self._events(block.value)))
                total += len(parts)
                if (count := count + sum(map(len, parts))) >= CHUNK // 4:
                    yield Events.joined(held)
                    held, count = [], 0
            if self.timeline is None:
                self._review(
                    singleEvents=[singles] if singles and not total else [],
                    quadrupleEvents=[quadruples] if quadruples else [],
                )
                self.timeline = blocks.timeline()
        if held:
            yield Events.joined(held)

    def _events(self, block: Any) -> Iterator[Events]:
        for delayed, lists in enumerate((block.prompt_events, block.delayed_events)):
            for kinds in product(self.numbers, repeat=2):
                if listed := nested(lists, kinds):
                    bins = np.array([event.detection_bins for event in listed]).T
                    indices = np.array([event.tof_idx for event in listed]) if self.timing else None
                    tof_ps = None if indices is None else times_ps(self.about, kinds, indices)
                    third = np.zeros((2, len(listed)))
                    yield self._joined(block, kinds, bins, tof_ps, third, bool(delayed))
        for kinds in product(range(len(self.edges)), repeat=3) if self.has_triples else ():
            if listed := nested(block.triple_events, kinds):
                yield from self._triples(block, kinds, listed)

    def _triples(self, block: Any, kinds: tuple[int, ...], listed: list[Any]) -> Iterator[Events]:
        """The prompt gamma is the photon with the most energy."""
        bins = np.array([event.detection_bins for event in listed]).T
        energies = np.array(
            [
                _middles(self.edges[k])[b % (len(self.edges[k]) - 1)]
                for k, b in zip(kinds, bins, strict=True)
            ]
        )
        times = np.zeros(bins.shape)
        for n, indices in enumerate(np.array([event.tof_indices for event in listed]).T, 1):
            times[n] = -times_ps(self.about, (kinds[0], kinds[n]), indices)
        for gamma in range(3):
            pair, own = [n for n in range(3) if n != gamma], energies.argmax(axis=0) == gamma
            if own.any() and all(kinds[n] in self.numbers for n in pair):
                third = energies[gamma, own], (times[gamma] - times[pair].mean(axis=0))[own] / 1000
                tof_ps = None
                if self.timing:  # a difference of two binned times may leave the window
                    tof_ps = (times[pair[0]] - times[pair[1]])[own].clip(
                        *self.timing.centres_ps[[0, -1]]
                    )
                yield self._joined(
                    block, [kinds[n] for n in pair], bins[pair][:, own], tof_ps, third, False
                )

    def _joined(
        self, block: Any, kinds: Any, bins: Any, tof_ps: Any, third: Any, delayed: bool
    ) -> Events:
        crystals, count = [], bins.shape[1]
        idle = np.zeros(count, bool)
        for kind, own in zip(kinds, bins, strict=True):
            if (elements := own // (len(self.edges[kind]) - 1)).max() >= len(self.numbers[kind]):
                raise InputError(f"an event names the unknown crystal {elements.max()}")
            crystals.append(self.numbers[kind][elements])
            if kind in self.idle_bins:
                idle |= self.idle_bins[kind][own]
        start, stop = block.time_interval.start, block.time_interval.stop
        times = (start + (stop - start) * (np.arange(count) + 0.5) / count) / 1000
        gammas = {"gamma_kev": third[0], "gamma_ns": third[1]} if self.has_triples else {}
        events = Events(
            *crystals, time_s=times, delayed=np.full(count, delayed), tof_ps=tof_ps, **gammas
        )
        return events[~idle] if idle.any() else events


def _leaves(lists: list[Any], depth: int) -> int:
    """How many items lie so deep in these lists."""
    return len(lists) if depth == 1 else sum(_leaves(each, depth - 1) for each in lists)


def _middles(edges: Doubles) -> Doubles:
    return (edges[:-1] + edges[1:]) / 2
