"""The time-of-flight projectors against a slow oracle, a peer, and each other."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates
from scipy.special import ndtr

from conftest import thorough
from emitomo import (
    CrystalScanner,
    Events,
    Grid,
    ListModeScan,
    RingScanner,
    SinogramLayout,
    SinogramProjector,
    TimeOfFlight,
)
from emitomo._pet.layout import bins_of_pairs, changed_layout, untimed
from pet_scenes import crystal_pairs
from test_pet_kernels import random_case

seeds = st.integers(0, 2**32)


def random_timing(random):
    return TimeOfFlight(
        fwhm_ps=random.uniform(10, 200), bin_ps=random.uniform(5, 90), bins=random.integers(1, 20)
    )


def binned_integrals(volume, grid, a, b, timing):
    """Joseph's samples from a to b, each shared among the bins by the normal distribution."""
    start, end = (np.linalg.solve(grid.affine, [*-point, 1])[:3] for point in (a, b))
    direction, length = end - start, np.linalg.norm(b - a)
    along = np.abs(direction).argmax()
    places = (np.arange(volume.shape[along]) - start[along]) / direction[along]
    places = places[(places >= 0) & (places <= 1)]
    points = start + places[:, None] * direction
    samples = map_coordinates(volume, points.T, order=1, mode="grid-constant")
    edges_ps = (np.arange(timing.bins + 1) - timing.bins / 2) * timing.bin_ps
    late_ps = (places * length - (1 - places) * length) / 0.299792458
    shares = np.diff(ndtr((edges_ps[:, None] - late_ps) / (timing.fwhm_ps / 2.35482)), axis=0)
    return shares @ samples * length / abs(direction[along])


def timed_events(scanner, pairs, bins, timing, grid, **options):
    """Their projector, and the pairs and the time bins in its own order."""
    events = Events(*np.transpose(pairs), tof_ps=timing.centres_ps[bins])
    scan = ListModeScan(events, scanner, time_of_flight=timing, blur=False)
    loaded = scan._loaded
    return scan.projector(grid, **options), loaded.pairs.swapaxes(0, 1), loaded.times.T


@thorough
@settings(max_examples=15)
@given(seeds)
def test_sinograms_match_the_oracle(kernel, seed):
    layout, grid, random = random_case(seed, in_step=True)
    timing = random_timing(random)
    image, places = random.random(grid.shape) ** 4, layout.scanner.positions_mm
    timed = changed_layout(layout, time_of_flight=timing)
    sinograms = SinogramProjector(timed, grid, support=image > -1).forward(image)
    whole = SinogramProjector(layout, grid, support=image > -1).forward(image)
    bins = list(crystal_pairs(layout).items())
    for number in random.integers(len(bins), size=30):
        (view, plane, place), ((a, b),) = bins[number]
        steps = np.abs(np.linalg.solve(grid.affine[:3, :3], places[b] - places[a]))
        if steps.argmax() < 2:  # or the oracle would step along z
            expected = binned_integrals(image, grid, places[a], places[b], timing)
            tolerance = 1e-3 + 3e-3 * whole[view, plane, place]
            np.testing.assert_allclose(sinograms[view, :, plane, place], expected, atol=tolerance)


@thorough
@settings(max_examples=10)
@given(seeds)
def test_events_in_any_direction_match_the_oracle(kernel, seed):
    random = np.random.default_rng(seed)
    places, timing = random.uniform(-25, 25, (30, 3)), random_timing(random)
    grid = Grid.centred(random.integers(8, 30, 3), random.uniform(1, 2, 3))
    image = random.random(grid.shape) ** 4
    pairs = [(a, b) for a, b in random.integers(30, size=(100, 2)) if a != b]
    bins = random.integers(timing.bins, size=len(pairs))
    projector, dealt, times = timed_events(
        CrystalScanner(places), pairs, bins, timing, grid, support=image > -1
    )
    expected = [
        binned_integrals(image, grid, places[a], places[b], timing)[time]
        for (a, b), time in zip(dealt[:, 0], times[:, 0], strict=True)
    ]
    np.testing.assert_allclose(projector.forward(image)[:, 0], expected, rtol=5e-3, atol=0.015)


@settings(max_examples=10)
@given(seeds)
def test_bins_that_cover_the_object_add_up_to_the_line_integral(kernel, seed):
    layout, grid, random = random_case(seed, in_step=False)
    timing = TimeOfFlight.spanning(2000, fwhm_ps=random.uniform(100, 300)).mashed(3)
    image = random.random(grid.shape)
    plain, timed = (
        SinogramProjector(each, grid, support=image > -1).forward(image)
        for each in (layout, changed_layout(layout, time_of_flight=timing))
    )
    np.testing.assert_allclose(timed.sum(axis=1), plain, rtol=1e-4, atol=1e-5)


@thorough
@settings(max_examples=20)
@given(seeds, st.booleans())
def test_the_adjoint_is_exact_and_has_the_same_bits_in_any_parts(kernel, seed, listed):
    layout, grid, random = random_case(seed, in_step=False)
    timing, support = random_timing(random), np.ones(grid.shape)
    timed = changed_layout(layout, time_of_flight=timing)
    places = CrystalScanner(random.uniform(-25, 25, (50, 3)))
    pairs = [(a, b) for a, b in random.integers(50, size=(500, 2)) if a != b]
    bins = random.integers(timing.bins, size=len(pairs))
    one, other = (
        timed_events(places, pairs, bins, timing, grid, support=support, threads=n)[0]
        if listed
        else SinogramProjector(timed, grid, support=support, threads=n)
        for n in (1, 5)
    )
    image, data = random.random(grid.shape) ** 20, random.random(one.data_shape) ** 20
    forward, back = one.forward(image), one.adjoint(data)
    assert min(forward.min(), back.min()) >= 0
    assert np.vdot(forward, data) == pytest.approx(np.vdot(image, back), rel=1e-4, abs=1e-9)
    assert np.array_equal(forward, other.forward(image))
    assert np.array_equal(back, other.adjoint(data))


def test_events_equal_their_bins_either_way_round(kernel):
    scanner = RingScanner(rings=4, crystals_per_ring=40, radius_mm=90, ring_pitch_mm=6)
    timing, random = TimeOfFlight(fwhm_ps=120, bin_ps=70, bins=8), np.random.default_rng(3)
    layout = SinogramLayout(scanner, time_of_flight=timing)
    grid = Grid.centred((21, 24, 7), (3.1, 2.9, 3), centre_mm=(6, -4, 0))
    image, pairs = random.random(grid.shape), random.integers(len(scanner), size=(3000, 2))
    pairs = pairs[bins_of_pairs(untimed(layout), *pairs.T) >= 0][:2400]
    bins = random.integers(timing.bins, size=len(pairs))
    projector, dealt, times = timed_events(scanner, pairs, bins, timing, grid, support=image > -1)
    sinograms = SinogramProjector(layout, grid, support=image > -1).forward(image)
    expected = sinograms.take(bins_of_pairs(layout, dealt[..., 0], dealt[..., 1], times))
    assert np.count_nonzero(expected) > 400
    np.testing.assert_allclose(projector.forward(image), expected, atol=1e-3)
