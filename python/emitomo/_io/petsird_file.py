"""List mode in PETSIRD, through the petsird package."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.errors import EmitomoError, InputError, import_extra, warn
from emitomo._core.isotopes import Isotope
from emitomo._pet.events import Events
from emitomo._pet.list_mode import CHUNK
from emitomo._pet.normalisation import Normalisation
from emitomo._pet.scanner import CrystalScanner, Scanner, as_rings

from .text import DAMAGE, naming

_ANNIHILATION_KEV = 511
_MM_PER_NS = 149.896  # half the speed of light
_UNUSED = {
    "BedMovementTimeBlock": "bed movement",
    "GantryMovementTimeBlock": "gantry movement",
    "DeadTimeTimeBlock": "dead time",
}


class PetsirdEvents:
    """A type of module whose energies are all above 511 keV detects prompt gamma rays alone."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._reader() as reader:
            header = reader.read_header()
            self.about, self.exam = header.scanner, header.exam
            self.edges = [each.edges.astype(float) for each in self.about.event_energy_bin_edges]
            modules = self.about.scanner_geometry.replicated_modules
            places = {
                n: _centres(each)
                for n, each in enumerate(modules)
                if self.edges[n][0] < _ANNIHILATION_KEV
            }
            crystals = CrystalScanner(
                np.concatenate(list(places.values())), name=self.about.model_name
            )
            self.scanner: Scanner
            self.scanner, numbers = as_rings(crystals) or (crystals, np.arange(len(crystals)))
            ends = np.cumsum([len(each) for each in places.values()])[:-1]
            self.numbers = dict(zip(places, np.split(numbers, ends), strict=True))
            # Under other policies, a triple is among the prompts as well.
            self.has_triples = self.about.triple_event_policy.name != "NONE" and (
                not self.about.prompt_event_policy.name.startswith("MULTIPLES")
            )
            self.terms = {"normalisation": self._normalisation(), "isotope": self._isotope()}
        if any(each.number_of_bins() > 1 for row in self.about.tof_bin_edges for each in row):
            warn(f"{path}: time of flight is not used, so its time bins are summed")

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

    def _normalisation(self) -> Normalisation | None:
        stated = self.about.detection_efficiencies
        if any(vector for row in stated.module_pair_efficiencies_vectors for vector in row):
            warn(
                f"{self.path}: its efficiencies for pairs of modules are not used (--normalisation)"
            )
        if not stated.detection_bin_efficiencies:
            return None
        crystals = np.ones(len(self.scanner))
        for kind, numbers in self.numbers.items():
            if len(values := stated.detection_bin_efficiencies[kind]):
                crystals[numbers] = np.reshape(values, (len(numbers), -1)).sum(axis=1)
        return Normalisation(self.scanner, crystals=crystals)

    def _isotope(self) -> Isotope | None:
        tracers = self.exam.radiopharmaceuticals if self.exam else []
        with suppress(InputError, IndexError):
            return Isotope.named(tracers[0].radionuclide_code_sequence.code_meaning)
        return None

    def __call__(self) -> Iterator[Events]:
        held: list[Events] = []
        count, unused = 0, set()
        with self._reader() as reader:
            reader.read_header()
            for block in reader.read_time_blocks():
                if block.tag != "EventTimeBlock":
                    unused.add(_UNUSED.get(block.tag))
                    continue
                held += (parts := list(self._events(block.value)))
                if (count := count + sum(map(len, parts))) >= CHUNK // 4:
                    yield Events.joined(held)
                    held, count = [], 0
        if held:
            yield Events.joined(held)
        for name in sorted(name for name in unused if name):
            warn(f"{self.path}: its records of {name} are not used")

    def _events(self, block: Any) -> Iterator[Events]:
        for delayed, lists in enumerate((block.prompt_events, block.delayed_events)):
            for kinds in product(self.numbers, repeat=2):
                if listed := _nested(lists, kinds):
                    bins = np.array([event.detection_bins for event in listed]).T
                    yield self._joined(
                        block, kinds, bins, np.zeros((2, len(listed))), bool(delayed)
                    )
        for kinds in product(range(len(self.edges)), repeat=3) if self.has_triples else ():
            if listed := _nested(block.triple_events, kinds):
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
            edges = self.about.tof_bin_edges[max(kinds[0], kinds[n])][min(kinds[0], kinds[n])].edges
            times[n] = -_middles(edges)[indices] / _MM_PER_NS
        for gamma in range(3):
            pair, own = [n for n in range(3) if n != gamma], energies.argmax(axis=0) == gamma
            if own.any() and all(kinds[n] in self.numbers for n in pair):
                third = energies[gamma, own], (times[gamma] - times[pair].mean(axis=0))[own]
                yield self._joined(
                    block, [kinds[n] for n in pair], bins[pair][:, own], third, False
                )

    def _joined(self, block: Any, kinds: Any, bins: Any, third: Any, delayed: bool) -> Events:
        crystals, count = [], bins.shape[1]
        for kind, own in zip(kinds, bins, strict=True):
            if (elements := own // (len(self.edges[kind]) - 1)).max() >= len(self.numbers[kind]):
                raise InputError(f"an event names the unknown crystal {elements.max()}")
            crystals.append(self.numbers[kind][elements])
        start, stop = block.time_interval.start, block.time_interval.stop
        times = (start + (stop - start) * (np.arange(count) + 0.5) / count) / 1000
        gammas = {"gamma_kev": third[0], "gamma_ns": third[1]} if self.has_triples else {}
        return Events(*crystals, time_s=times, delayed=np.full(count, delayed), **gammas)


def _nested(lists: Any, indices: tuple[int, ...]) -> list[Any]:
    for index in indices:
        lists = lists[index] if index < len(lists) else []
    return list(lists)


def _middles(edges: Doubles) -> Doubles:
    return (edges[:-1] + edges[1:]) / 2


def _centres(modules: Any) -> Doubles:
    elements = modules.object.detecting_elements
    middle = np.append(np.mean([corner.c for corner in elements.object.shape.corners], axis=0), 1)
    in_module = np.array([each.matrix for each in elements.transforms], float) @ middle
    moves = np.array([each.matrix for each in modules.transforms], float)
    return np.einsum("mab,eb->mea", moves, np.insert(in_module, 3, 1, axis=1)).reshape(-1, 3)
