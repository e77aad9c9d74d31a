"""The physics of simulated PET: a source's decays, and the photons that a camera counts."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from emitomo._core.arrays import FWHM_PER_SIGMA, Doubles, Floats, Indices
from emitomo._core.errors import InputError
from emitomo._core.grid import Grid
from emitomo._core.isotopes import Isotope, decays_per_becquerel
from emitomo._core.machine import choose_threads, require_memory
from emitomo._pet.events import Events
from emitomo._pet.layout import SinogramLayout, bins_of_pairs
from emitomo._pet.scanner import RingScanner, crystal_pitch_mm
from emitomo._pet.time_of_flight import TimeOfFlight

from ._compton import Transport
from ._phantom import Phantom, free_paths
from ._shapes import contains, half_sides_mm

_AT_A_TIME = 2**15  # NumPy's arrays stay in the cache, and threads seldom wait for each other
_SINGLES_DRAWN = 10**6
_LIGHT_MM_PER_PS = 0.299792458
_Outcome = TypeVar("_Outcome")
Tagger = Callable[[Events, Floats, np.random.Generator], Events]


@dataclass(frozen=True)
class Source:
    phantom: Phantom
    isotope: Isotope
    range_fwhm_mm: float = 0.0

    def draw(
        self,
        follow: Callable[[Floats, np.random.Generator], _Outcome],
        per_bq: float,
        half_length_mm: float,
        random: np.random.Generator,
    ) -> list[_Outcome]:
        """Follow chunks of decays [xyz, n] within a length about z = 0, so many for each Bq."""
        chunks = []
        for number, shape in enumerate(self.phantom.shapes):
            low, high = (np.add(shape.centre_mm, sign * half_sides_mm(shape)) for sign in (-1, 1))
            low[2], high[2] = np.clip((low[2], high[2]), -half_length_mm, half_length_mm)
            mean = shape.value * np.prod(high - low) / 1000 * per_bq
            require_memory(int(8 * mean), "a simulation of so many decays")
            box, count = np.array([low, high - low], np.float32)[..., None], random.poisson(mean)
            chunks += [
                (number, box, min(_AT_A_TIME, count - n)) for n in range(0, count, _AT_A_TIME)
            ]

        def one(chunk: tuple[int, Floats, int], own: np.random.Generator) -> _Outcome:
            number, (corner, sides), count = chunk
            places = corner + sides * own.random((3, count), np.float32)
            kept = contains(self.phantom.shapes[number], places)
            for later in self.phantom.shapes[number + 1 :]:
                kept &= ~contains(later, places)
            return follow(places.compress(kept, axis=1), own)

        with ThreadPoolExecutor(choose_threads(None)) as pool:
            return list(pool.map(one, chunks, random.spawn(len(chunks))))

    @property
    def range_sigma_mm(self) -> np.float32:
        return np.float32(self.range_fwhm_mm / FWHM_PER_SIGMA)

    def annihilations(self, decays: Floats, random: np.random.Generator) -> Floats:
        sigma = self.range_sigma_mm
        return decays + sigma * random.standard_normal(decays.shape, "f4") if sigma else decays

    def positrons_per_bq(self, seconds: float) -> Doubles:
        decays = decays_per_becquerel(self.isotope, np.zeros(()), np.array(seconds))
        return decays * self.isotope.positron_fraction

    def box_activity(self) -> float:
        """In the boxes that decays are drawn from."""
        shapes = self.phantom.shapes
        return max(
            sum(s.value * 8 * float(np.prod(half_sides_mm(s))) for s in shapes) / 1000, 1e-30
        )

    def times(self, count: int, seconds: float, random: np.random.Generator) -> Doubles:
        rate = np.log(2) / self.isotope.half_life_s
        return -np.log1p(random.random(count) * np.expm1(-rate * seconds)) / rate


class Camera:
    """A photon is counted where it reaches the ring, if the body and the crystal let it."""

    transport: Transport | None = None

    def __init__(
        self,
        scanner: RingScanner,
        efficiencies: Any,
        body: Phantom,
        random: np.random.Generator,
        timing: TimeOfFlight | None = None,
    ) -> None:
        if not isinstance(scanner, RingScanner) or efficiencies.max() > 1:
            raise InputError("the simulator needs a RingScanner, and efficiencies of at most 1")
        self.scanner, self.body, self.random, self.timing = scanner, body, random, timing
        self.lines, self.efficiencies = SinogramLayout(scanner), efficiencies
        self.half_length_mm = scanner.rings * scanner.ring_pitch_mm / 2
        self.reach_mm = max(np.hypot(*s.centre_mm[:2]) + s.radius_mm for s in body.shapes)
        if self.reach_mm >= scanner.radius_mm:
            raise InputError("the phantom does not fit within the scanner's ring")

    def trues(self, source: Source, seconds: float, tag: Tagger | None = None) -> list[Events]:
        """`tag` adds to some events, from the places of their decays."""
        sigma = source.range_sigma_mm
        # Steeper pairs cannot both be counted, so they need not be drawn.
        shortest = np.sqrt(max(self.scanner.radius_mm**2 - (self.reach_mm + 4 * sigma) ** 2, 0))
        steepest = float(np.sin(np.arctan2(self.half_length_mm, shortest)))
        relative = self.efficiencies / (best := self.efficiencies.max())

        def follow(places: Floats, random: np.random.Generator) -> Events:
            starts = source.annihilations(places, random)
            directions = isotropic(starts.shape[1], steepest, random)
            own, (a, b), flights = self._hit(starts, directions, (1, -1))
            depths = free_paths(
                self.body, starts.take(own, 1), directions.take(own, 1), both_ways=True
            )
            chance = relative.take(a) * relative.take(b) * np.exp(-depths)
            kept = np.flatnonzero(random.random(len(own), "f4") < chance)
            kept = kept[bins_of_pairs(self.lines, a.take(kept), b.take(kept)) >= 0]
            times = source.times(len(kept), seconds, random)
            events = Events(a.take(kept), b.take(kept), time_s=times)
            events = self.timed(events, flights.sum(axis=0).take(kept), random)
            return tag(events, places.take(own[kept], 1), random) if tag else events

        per_bq = float(source.positrons_per_bq(seconds) * steepest * best**2)
        return source.draw(follow, per_bq, float(self.half_length_mm + 4 * sigma), self.random)

    def coincidences(self, source: Source, seconds: float) -> list[Events]:
        """Scattered or not, from every direction and from the whole phantom."""
        relative = self.efficiencies / (best := self.efficiencies.max())

        def follow(places: Floats, random: np.random.Generator) -> Events:
            starts = source.annihilations(places, random)
            directions = isotropic(starts.shape[1], 1, random)
            first, a, to_a = self._counted(starts, directions, relative, random)
            both, b, to_b = self._counted(starts[:, first], -directions[:, first], relative, random)
            kept = bins_of_pairs(self.lines, a[both], b) >= 0
            events = Events(
                a[both][kept], b[kept], time_s=source.times(kept.sum(), seconds, random)
            )
            return self.timed(events, (to_a[both] - to_b)[kept], random)

        per_bq = float(source.positrons_per_bq(seconds) * best**2)
        return source.draw(follow, per_bq, np.inf, self.random)

    def _counted(
        self, starts: Floats, directions: Floats, efficiencies: Floats, random: np.random.Generator
    ) -> tuple[Indices, Indices, Floats]:
        """The photons that are counted, their crystals, and how far they flew."""
        assert self.transport is not None
        photons = self.transport.follow(starts, directions, random)
        own, (hit,), (flights,) = self._hit(photons.places, photons.directions, (1,))
        kept = self.transport.in_window(photons.kev[own], random)
        kept &= random.random(len(own), "f4") < efficiencies[hit]
        return own[kept], hit[kept], (photons.flown_mm[own] + flights)[kept]

    def timed(self, events: Events, longer_mm: Floats, random: np.random.Generator) -> Events:
        """With any times of flight, if each first photon flew so much further than the second."""
        if self.timing:
            sigma = self.timing.fwhm_ps / FWHM_PER_SIGMA
            events.tof_ps = random.normal(longer_mm / _LIGHT_MM_PER_PS, sigma).astype("f4")
        return events

    def randoms(self, sources: list[Source], seconds: float, window_ns: float) -> Events:
        """Pairs of unrelated photons, for the prompt and the delayed window alike."""
        if not window_ns:
            return Events([], [], time_s=[], tof_ps=[] if self.timing else None)
        if self.timing:
            window_ns = self.timing.bins * self.timing.bin_ps / 1000
        random, edges = self.random, np.linspace(0, seconds, 1001)
        pools, rates = zip(*(self._singles(source) for source in sources), strict=True)
        middles = (edges[:-1] + edges[1:]) / 2
        in_time = np.array(
            [
                r * 0.5 ** (middles / s.isotope.half_life_s)
                for r, s in zip(rates, sources, strict=True)
            ]
        )
        means = window_ns * 1e-9 * in_time.sum(axis=0) ** 2 * edges[1]  # of both windows together
        require_memory(int(100 * means.sum()), "a simulation of so many randoms")
        steps = np.repeat(np.arange(len(middles)), random.poisson(means))
        crystals, sizes = np.zeros((2, len(steps)), "i4"), np.array([len(each) for each in pools])
        everyone, firsts = np.concatenate(pools), np.cumsum(sizes) - sizes
        for ends in crystals:
            draws = random.random(len(steps)) * in_time.sum(axis=0)[steps]
            origins = (draws > in_time.cumsum(axis=0)[:, steps]).sum(axis=0)
            ends[:] = everyone.take(firsts[origins] + random.integers(sizes[origins]))
        times, delayed = (
            (steps + random.random(len(steps))) * edges[1],
            random.random(len(steps)) < 0.5,
        )
        late = random.uniform(-500, 500, len(steps)) * window_ns if self.timing else None
        return Events(*crystals, time_s=times, delayed=delayed, tof_ps=late)[
            bins_of_pairs(self.lines, *crystals) >= 0
        ]

    def attenuation_map(self) -> Any:
        if not any(shape.mu_per_cm for shape in self.body.shapes):
            return None
        voxel = (
            np.array(crystal_pitch_mm(self.scanner))[[0, 0, 1]] * 0.309
        )  # in step with no other grid
        shape = np.ceil(2 * np.array([self.reach_mm] * 2 + [self.half_length_mm]) / voxel) + 6
        return self.body.attenuation(Grid.centred(shape.astype(int).tolist(), voxel.tolist()))

    def _singles(self, source: Source) -> tuple[Indices, float]:
        """A sample of the crystals that single photons reach, and their rate at time zero."""

        def follow(places: Floats, random: np.random.Generator) -> Indices:
            directions = isotropic(places.shape[1], 1, random)
            if self.transport:
                return self._counted(places, directions, self.efficiencies, random)[1]
            own, (hit,), _ = self._hit(places, directions, (1,))
            depths = free_paths(self.body, places[:, own], directions[:, own], both_ways=False)
            return hit[random.random(len(own)) < self.efficiencies[hit] * np.exp(-depths)]

        per_bq = _SINGLES_DRAWN / source.box_activity()
        pool = np.concatenate(
            [np.zeros(0, "i4"), *source.draw(follow, per_bq, np.inf, self.random)]
        )
        return pool, 2 * source.isotope.positron_fraction * len(pool) / per_bq

    def _hit(
        self, starts: Floats, directions: Floats, ways: tuple[int, ...]
    ) -> tuple[Indices, Any, Floats]:
        """The lines that reach the rings in each of these ways, the crystals there, and how far
        along the lines those are.
        """
        scanner, (x, y, z), (u, v, w) = self.scanner, starts, directions
        level, towards = np.maximum(u * u + v * v, 1e-30), x * u + y * v
        reach = np.sqrt(np.maximum(towards**2 + level * (scanner.radius_mm**2 - x * x - y * y), 0))
        flights = (np.array(ways, "f4")[:, None] * reach - towards) / level
        rings = (z + flights * w) / scanner.ring_pitch_mm + scanner.rings / 2
        own = np.flatnonzero(((rings >= 0) & (rings < scanner.rings)).all(axis=0))
        x, y, u, v, flights, rings = (each.take(own, -1) for each in (x, y, u, v, flights, rings))
        turns = np.arctan2(x + flights * u, -y - flights * v) / (2 * np.pi)
        turns += (0.5 / (around := scanner.crystals_per_ring) - scanner.view_offset_deg / 360) % 1
        places = np.minimum(((turns - np.floor(turns)) * around).astype("i4"), around - 1)
        return own, rings.astype("i4") * around + places, flights


def isotropic(count: int, steepest: float, random: np.random.Generator) -> Floats:
    """Directions [xyz, n] whose z is at most `steepest`."""
    up, angle = 2 * random.random((2, count), np.float32) - 1
    up, angle = up * steepest, angle * np.pi
    level = np.sqrt(1 - up**2)
    return np.array([level * np.cos(angle), level * np.sin(angle), up])
