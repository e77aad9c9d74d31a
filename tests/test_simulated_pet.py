"""The PET simulator's times of flight and its scatter."""

from dataclasses import replace

import numpy as np
import pytest

import emitomo
from emitomo import TimeOfFlight, simulate
from pet_scenes import SCANNER

TIMING = TimeOfFlight(fwhm_ps=150, bin_ps=100, bins=15)
SOURCE_MM = (24.0, -13.0, 3.0)


def point(value):
    return simulate.Phantom([simulate.Sphere(radius_mm=1, value=value, centre_mm=SOURCE_MM)])


def test_times_of_flight_place_a_point_with_their_resolution():
    scan = simulate.pet_events(point(2e7), replace(SCANNER, time_of_flight=TIMING), seconds=1)
    a, b = (SCANNER.positions_mm[each] for each in (scan.events.crystal_a, scan.events.crystal_b))
    further = np.linalg.norm(a - SOURCE_MM, axis=1) - np.linalg.norm(b - SOURCE_MM, axis=1)
    errors = scan.events.tof_ps - further / 0.2998
    assert scan.time_of_flight == TIMING
    assert abs(errors.mean()) < 3
    assert errors.std() == pytest.approx(150 / 2.355, rel=0.04)
    plain = simulate.pet_events(point(2e7), scan.scanner, seconds=1, time_of_flight=False).events
    assert plain.tof_ps is None
    assert np.array_equal(plain.crystal_a, scan.events.crystal_a)


def test_randoms_fill_the_time_bins_evenly_at_the_rate_of_that_window():
    timed, plain = (
        simulate.pet_events(point(2e11), SCANNER, seconds=5e-4, **options).events
        for options in ({"window_ns": 6, "time_of_flight": TIMING}, {"window_ns": 1.5})
    )
    counts, _ = np.histogram(timed.tof_ps[timed.delayed], 15, (-750, 750))
    assert counts.sum() == pytest.approx(plain.delayed.sum(), rel=0.05)
    assert np.abs(counts - counts.mean()).max() < 4 * np.sqrt(counts.mean()) < counts.mean() / 3
    with pytest.raises(emitomo.InputError, match=r"span 1\.5 ns, which is more than"):
        simulate.pet_events(point(1), SCANNER, seconds=1, window_ns=1, time_of_flight=TIMING)
