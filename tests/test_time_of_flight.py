"""Time of flight in the scans and their reconstruction."""

import numpy as np
import pytest

import emitomo
from emitomo import (
    CrystalScanner,
    Events,
    Grid,
    ListModeScan,
    PetScan,
    RingScanner,
    SinogramLayout,
    SinogramProjector,
    TimeOfFlight,
)
from emitomo._pet import room
from pet_scenes import GRID, SCANNER, SPOTS
from scenes import assert_close

TIMING = TimeOfFlight(fwhm_ps=150, bin_ps=100, bins=15)
SOURCE_MM = np.array([24.0, -13.0, 3.0])


def test_the_projection_equals_that_of_libparallelproj(data):
    reference = np.load(data / "tof-parallelproj" / "reference.npz")
    scanner = RingScanner(rings=4, crystals_per_ring=96, radius_mm=200, ring_pitch_mm=16, bins=47)
    timing = TimeOfFlight(fwhm_ps=400, bin_ps=30 / 0.1498962, bins=13)
    image, grid = reference["image"], Grid.centred((65, 65, 15), 4)
    timed, plain = (
        SinogramProjector(
            SinogramLayout(scanner, time_of_flight=each), grid, support=image > -1
        ).forward(image)
        for each in (timing, None)
    )
    expected = reference["tof"].transpose(1, 3, 0, 2)
    assert np.sqrt(np.mean((timed - expected) ** 2)) < 0.001 * expected.max()
    assert np.abs(timed.sum(axis=1) - plain).max() < 0.001 * plain.max()


def point_events(count=6000, randoms=0):
    """Photons that fly from SOURCE_MM to the nearest crystals, and are timed there."""
    random = np.random.default_rng(1)
    angles, ups = random.uniform(0, 2 * np.pi, count), random.uniform(-0.1, 0.1, count)
    directions = np.column_stack([np.cos(angles), np.sin(angles), ups])
    towards = SCANNER.positions_mm - SOURCE_MM
    distances = np.linalg.norm(towards, axis=1)
    a, b = ((sign * directions @ (towards.T / distances)).argmax(axis=1) for sign in (1, -1))
    late_ps = (distances[a] - distances[b]) / 0.299792458 + random.normal(0, 150 / 2.3548, count)
    first = random.integers(len(SCANNER), size=2 * randoms)
    second = (first + random.integers(21, 76, len(first))) % 96 + 96 * random.integers(
        6, size=len(first)
    )
    chance = Events(
        first,
        second,
        tof_ps=random.uniform(-750, 750, len(first)),
        delayed=np.arange(len(first)) % 2,
    )
    return Events.joined([Events(a, b, tof_ps=late_ps), chance])


def share_near_source(image):
    x, y, z = image.grid.coordinates()
    near = np.sqrt(sum((c - s) ** 2 for c, s in zip((x, y, z), SOURCE_MM, strict=True))) < 25
    return image.data[near].sum() / image.data.sum()


@pytest.mark.parametrize("kind", ["events", "crystals", "sinograms", "mashed"])
def test_one_iteration_puts_a_point_in_its_place(kind):
    scan = ListModeScan(point_events(), SCANNER, time_of_flight=TIMING)
    if kind == "crystals":
        scan = scan.replace(scanner=CrystalScanner(SCANNER.positions_mm))
    elif kind != "events":
        scan = scan.sinograms()
    if kind == "mashed":
        scan = scan.sinograms(
            SinogramLayout(SCANNER, span=3, mash=2, time_of_flight=TIMING.mashed(3))
        )
    timed, summed = (
        share_near_source(emitomo.mlem(each, grid=GRID, iterations=1))
        for each in (scan, scan.without_time_of_flight())
    )
    assert summed < 0.5
    assert timed > (0.6 if kind == "mashed" else 0.85)


@pytest.mark.parametrize("bins", [15, 5], ids=["whole", "short window"])
def test_list_mode_equals_sinograms_with_randoms_and_attenuation(bins):
    timing, events = TimeOfFlight(fwhm_ps=150, bin_ps=100, bins=bins), point_events(randoms=60_000)
    events = events[np.abs(events.tof_ps) < 50 * bins]
    scan = ListModeScan(events, SCANNER, time_of_flight=timing, mu=SPOTS.attenuation(GRID))
    listed, binned = (emitomo.mlem(s, grid=GRID, iterations=4) for s in (scan, scan.sinograms()))
    assert listed.record["acquisition"]["time_of_flight"]["bins"] == bins
    assert np.abs(listed.data - binned.data).max() < 0.01 * binned.data.max()


def test_the_map_method_and_a_stack_take_time_bins():
    scan = ListModeScan(point_events(), SCANNER, time_of_flight=TIMING)
    binned = scan.sinograms(SinogramLayout(SCANNER, span=3, time_of_flight=TIMING.mashed(3)))
    mixed = emitomo.stack([binned, binned.without_time_of_flight(), scan])
    images = [
        emitomo.reconstruct(each, grid=GRID, iterations=3, strength=0.02)
        for each in (scan, binned, mixed)
    ]
    assert min(map(share_near_source, images)) > 0.95
    first = images[0].data + 1
    *parts, whole = (each.model(GRID).gradient(first) for each in (*mixed.parts, mixed))
    assert_close(whole, sum(parts), 1e-4)


def test_mashing_the_sinograms_equals_mashing_the_events():
    scan = ListModeScan(point_events(randoms=5000), SCANNER, time_of_flight=TIMING)
    for timing in (TIMING.mashed(5), None):
        layout = SinogramLayout(SCANNER, span=3, mash=2, time_of_flight=timing)
        direct, later = scan.sinograms(layout), scan.sinograms().sinograms(layout)
        assert np.array_equal(direct.counts, later.counts)
        assert np.array_equal(direct.delayeds, later.delayeds)


def test_a_background_without_time_bins_is_shared_among_them():
    layout = SinogramLayout(SCANNER, span=3, time_of_flight=TIMING)
    flat = np.random.default_rng(0).random(layout.shape[:1] + layout.shape[2:])
    scan = PetScan(np.ones(layout.shape), layout, background=flat, delayeds=2 * flat, randoms="raw")
    np.testing.assert_allclose(scan.model(GRID).background[:, 4], flat / 5, rtol=1e-5)


def test_times_that_cannot_be_used_are_not_dropped_in_silence():
    events = point_events(500)
    with pytest.warns(emitomo.EmitomoWarning, match="not used without their resolution"):
        ListModeScan(events, SCANNER).sinograms()
    narrow = TimeOfFlight(fwhm_ps=150, bin_ps=20, bins=3)
    with pytest.warns(emitomo.EmitomoWarning, match="outside the time bins"):
        ListModeScan(events, SCANNER, time_of_flight=narrow).projector()
    with pytest.warns(emitomo.EmitomoWarning, match="15 time bins are summed"):
        emitomo.ssrb(ListModeScan(events, SCANNER, time_of_flight=TIMING), grid=GRID)
    with pytest.raises(emitomo.InputError, match="have no tof_ps"):
        ListModeScan(Events([0], [48]), SCANNER, time_of_flight=TIMING).sinograms()
    with pytest.raises(emitomo.GeometryError, match="by 1, 3, 5, 15, and not by 2"):
        TIMING.mashed(2)
    with pytest.raises(emitomo.GeometryError, match="are both in ps"):
        TimeOfFlight(fwhm_ps=0.4, bin_ps=100, bins=9)


def test_sinograms_that_will_not_fit_are_refused_with_ones_that_would(monkeypatch):
    monkeypatch.setattr(room, "memory_bytes", lambda: 5_500_000)
    scan = ListModeScan(point_events(500), SCANNER, time_of_flight=TIMING)
    with pytest.raises(
        emitomo.TooLargeError, match=r"`span` 11 or `mash` 4 or `time_of_flight.mashed\(5\)`"
    ):
        scan.sinograms()
    coarser = scan.sinograms(SinogramLayout(SCANNER, span=11, time_of_flight=TIMING))
    assert emitomo.mlem(coarser, grid=GRID, iterations=1).data.any()
