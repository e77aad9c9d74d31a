"""The MI-PET scanner: a small PET ring between two rings of four BGO detectors."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from emitomo._core.arrays import FWHM_PER_SIGMA, Doubles, Floats, finite_number, finite_numbers
from emitomo._core.errors import InputError
from emitomo._core.isotopes import Isotope
from emitomo._pet.events import Events
from emitomo._pet.list_mode import ListModeScan
from emitomo._pet.scanner import RingScanner

from ._pet import in_time, while_live
from ._phantom import Phantom, seeded
from ._photons import Camera, Source, isotropic

MI_PET = RingScanner(
    name="MI-PET",
    rings=16,
    crystals_per_ring=160,
    radius_mm=47.5,
    ring_pitch_mm=37.5 / 16,
    bins=111,
)
_CRYSTAL_EFFICIENCY, _EFFICIENCY_SPREAD = 0.138, 0.15
_WINDOW_NS, _RECORDED_NS, _JITTER_NS = 20.0, 100.0, 2.5
# The BGO blocks: their distance from the axis and from the middle, their side and their depth.
_FACE_MM, _START_MM, _SIDE_MM, _DEPTH_MM = 50.0, 25.0, 50.0, 30.0
_BGO_PER_MM, _PHOTOFRACTION, _RESOLUTION, _LOWEST_KEV = 0.042, 0.485, 0.1, 540.0
_ELECTRON_KEV = 511.0
_SINGLES_DRAWN = 2 * 10**5


def mi_pet_events(
    tracers: Mapping[str, Phantom],
    *,
    seconds: float,
    start_seconds: float = 0.0,
    bed_mm: float = 0.0,
    threshold_kev: float = 800.0,
    dead_times_s: tuple[float, float] = (36e-6, 50e-6),
    seed: int = 0,
) -> ListModeScan:
    """Simulate a scan of several tracers at once on MI-PET, a small-animal dual-isotope scanner.

    Nothing is attenuated, and the crystals are not normalised.

    Args:
        tracers: A mapping from each isotope's name to its `Phantom`, in Bq/mL at time zero.
        seconds: How long to count, in seconds.
        start_seconds: When to begin, in seconds from time zero.
        bed_mm: The z of the phantoms that lies at the middle of the scanner, in mm.
        threshold_kev: An event goes to the counter of triples if its gamma is in time and above
            this energy, in keV.
        dead_times_s: The dead times of the counters of doubles and of triples, in seconds.
        seed: The seed of all that is random, except the crystals' efficiencies.

    Returns:
        A `ListModeScan` whose events have gammas, for `sort_coincidences`.

    Example:
        >>> ball = simulate.Phantom([simulate.Sphere(radius_mm=5, value=1e4)])
        >>> scan = simulate.mi_pet_events({"F-18": ball, "Na-22": ball}, seconds=2)
        >>> bool(scan.events.gamma_kev.any())
        True
    """
    if not tracers:
        raise InputError("give at least one tracer")
    times: dict[str, Any] = {"seconds": seconds, "start_seconds": start_seconds}
    scan = ListModeScan(Events([], []), MI_PET, centre_mm=(0, 0, bed_mm), **times)
    sources, random = [], seeded(seed)
    for name, phantom in tracers.items():
        isotope = scan.replace(isotope=name).isotope
        assert isotope is not None
        moved = [
            replace(each, centre_mm=np.subtract(each.centre_mm, scan.centre_mm), mu_per_cm=0)  # type: ignore[arg-type]
            for each in phantom.shapes
        ]
        left = 0.5 ** (start_seconds / isotope.half_life_s)
        sources.append(Source(Phantom(moved).scaled(left), isotope))
    spread = np.random.default_rng(0).uniform(-1, 1, len(MI_PET)) * _EFFICIENCY_SPREAD
    body = Phantom([shape for source in sources for shape in source.phantom.shapes])
    camera = Camera(MI_PET, _CRYSTAL_EFFICIENCY * (1 + spread), body, random)

    parts = [_tagged(None, camera.randoms(sources, seconds, _WINDOW_NS), np.zeros(0, "f4"), random)]
    for source in sources:
        parts += camera.trues(source, seconds, partial(_tagged, source.isotope))
    events = in_time(parts)
    assert events.time_s is not None
    assert events.gamma_kev is not None
    assert events.gamma_ns is not None
    for source in sources:
        _add_chance_gammas(events.gamma_kev, events.gamma_ns, events.time_s, source, random)
    third = events.gamma_kev >= finite_number(threshold_kev, "threshold_kev")
    third &= np.abs(events.gamma_ns) <= _WINDOW_NS / 2
    live = np.zeros(len(events), bool)
    for own, dead in zip(
        (~third, third), finite_numbers(dead_times_s, "dead times", 2), strict=True
    ):
        live[own] = while_live(events.time_s[own], dead)
    events.time_s += start_seconds
    only = sources[0].isotope if len(sources) == 1 else None
    return scan.replace(events=events[live], isotope=only)


def _tagged(
    isotope: Isotope | None, events: Events, places: Floats, random: np.random.Generator
) -> Events:
    kev = (
        deposits(isotope, places, random)
        if isotope and isotope.lines
        else np.zeros(len(events), "f4")
    )
    events.gamma_kev, events.gamma_ns = kev, np.zeros_like(kev)
    events.gamma_ns[kev > 0] = random.normal(0, _JITTER_NS, np.count_nonzero(kev))
    return events


def deposits(isotope: Isotope, places: Floats, random: np.random.Generator) -> Floats:
    """What the BGO records of each decay's gamma, or 0. Only the blocks' faces let photons in."""
    (energy, share), count = isotope.lines[0], places.shape[1]
    directions = isotropic(count, 1, random)
    # The faces lie on the four walls of a square tunnel. Turn each photon to the one it reaches.
    signs, speeds = np.sign(directions), np.maximum(np.abs(directions), 1e-9)
    flights = (_FACE_MM - signs[:2] * places[:2]) / speeds[:2]
    first, flight = flights[0] < flights[1], flights.min(axis=0)
    entry = places + flight * directions
    across, along = np.where(first, entry[1], entry[0]), np.abs(entry[2]) - _START_MM - _SIDE_MM / 2
    own = np.flatnonzero((np.abs(across) < _SIDE_MM / 2) & (np.abs(along) < _SIDE_MM / 2))
    wall, (signs, speeds) = np.where(first[own], 0, 1), (signs[:, own], speeds[:, own])
    each = np.arange(len(own))
    exits = (
        _DEPTH_MM / speeds[wall, each],
        (_SIDE_MM / 2 - signs[1 - wall, each] * across[own]) / speeds[1 - wall, each],
        (_SIDE_MM / 2 - signs[2] * np.sign(entry[2, own]) * along[own]) / speeds[2],
    )
    own = own[random.random(len(own)) < share * -np.expm1(-_BGO_PER_MM * np.min(exits, axis=0))]
    edge = energy / (1 + _ELECTRON_KEV / (2 * energy))
    left = np.where(
        random.random(len(own)) < _PHOTOFRACTION, energy, edge * random.random(len(own))
    )
    left *= random.normal(1, _RESOLUTION / FWHM_PER_SIGMA, len(own))
    kev = np.zeros(count, np.float32)
    kev[own] = left * (left >= _LOWEST_KEV)
    return kev


def _add_chance_gammas(
    kev: Floats, ns: Floats, times: Doubles, source: Source, random: np.random.Generator
) -> None:
    """An event that has no gamma gets one from another decay, if that comes soon enough."""
    if not source.isotope.lines:
        return
    per_bq = _SINGLES_DRAWN / source.box_activity()
    drawn = source.draw(partial(deposits, source.isotope), per_bq, np.inf, random)
    if not (pool := np.concatenate([np.zeros(0), *(each[each > 0] for each in drawn)])).size:
        return
    chance = -np.expm1(-len(pool) / per_bq * 2e-9 * _RECORDED_NS)
    own = np.flatnonzero(random.random(len(kev), "f4") < chance)
    own = own[
        (kev[own] == 0)
        & (random.random(len(own)) < 0.5 ** (times[own] / source.isotope.half_life_s))
    ]
    kev[own], ns[own] = (
        random.choice(pool, len(own)),
        random.uniform(-1, 1, len(own)) * _RECORDED_NS,
    )
