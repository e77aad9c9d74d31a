"""Events keep their meaning when they are saved, histogrammed, or shared among ranks."""

from pathlib import Path

import numpy as np
import pytest

import emitomo
from conftest import thorough
from emitomo import EmitomoWarning, Events, Grid, ListModeScan, SinogramLayout, simulate
from emitomo._pet.layout import arc_corrected_layout
from pet_scenes import EFFICIENCIES, SCANNER, SPOTS

SMALL = emitomo.RingScanner(
    rings=3, crystals_per_ring=32, radius_mm=60, ring_pitch_mm=9, view_offset_deg=7, gap_every=8
)


def random_scan(seed):
    """Each term is there or not by chance."""
    rng, count = np.random.default_rng(seed), 3000
    scanner = SMALL if seed % 3 else emitomo.CrystalScanner(SMALL.positions_mm * (1, 0.8, 1))
    a = rng.integers(0, len(SMALL), count)
    b = (a + rng.integers(12, 21, count)) % 32 + 32 * rng.integers(0, 3, count)
    times, delayed = np.sort(rng.uniform(0, 50, count)), rng.random(count) < 0.1
    axes, centre = str(rng.choice(["LPS", "FFP", "HFDR"])), rng.uniform(-30, 30, 3)
    grid = Grid.centred((5, 6, 4), 20, axes=axes, centre_mm=centre)
    terms = {
        "seconds": 30.0,
        "start_seconds": 8.5,
        "isotope": emitomo.Isotope("X-1", half_life_s=77, positron_fraction=0.4),
        "blur": False,
        "resolution_mm": (7, 8, 9),
        "randoms": "none",
        "dead_time_s": 1e-3,
        "calibration_factor": 3.5,
        "normalisation": emitomo.Normalisation(
            scanner, crystals=rng.uniform(0.5, 1, len(SMALL)), absolute=seed % 2
        ),
        "mu": emitomo.Image(rng.uniform(0.05, 0.1, grid.shape), grid, unit="1/cm"),
    }
    chosen = {name: value for name, value in terms.items() if rng.random() < 0.6}
    events = Events(a, b, time_s=times, delayed=delayed)
    return ListModeScan(
        events, scanner, axes=axes, centre_mm=centre, **{"isotope": "O-15"} | chosen
    )


@pytest.mark.filterwarnings("ignore:.*attenuation map")
@pytest.mark.parametrize("seed", range(12))
def test_a_saved_scan_gives_the_same_image(tmp_path, seed):
    (scan := random_scan(seed)).save(tmp_path / "a.npy")
    back = emitomo.read_pet(tmp_path / "a.npy")
    first, second = (emitomo.mlem(each, iterations=2) for each in (scan, back))
    assert first.data.any()
    assert np.array_equal(first.data, second.data)
    assert (first.grid, first.unit) == (second.grid, second.unit)
    assert (back.start_seconds, back.seconds) == (scan.start_seconds, scan.seconds)


def test_what_a_table_cannot_hold_is_named(tmp_path):
    scan = random_scan(1)
    with pytest.warns(EmitomoWarning, match="cannot hold the scan's lower window"):
        scan.replace(lower_window=scan, scatter_factor=0.1).save(tmp_path / "a.npy")


def test_a_stored_table_of_version_2():
    scan = emitomo.read_pet(Path(__file__).parent / "samples/v2/events.npy")
    assert Events.joined(scan.chunks()).crystal_b.tolist() == [8, 25, 10]
    assert (scan.calibration_factor, scan.dead_time_s, scan.randoms) == (3.5, 1e-6, "none")
    assert (scan.blur, scan.resolution_mm.tolist(), scan.unit) == (False, [4, 5, 6], "Bq/mL")
    assert np.array_equal(scan.normalisation.crystals, np.arange(1, 33) / 32)
    assert scan.mu.grid == Grid.centred((2, 3, 1), 20)
    assert scan.mu.data.ravel() == pytest.approx(np.arange(6) / 500)


@pytest.fixture(scope="module")
def listed():
    terms = {"seconds": 20, "efficiencies": EFFICIENCIES, "window_ns": 2000, "dead_time_s": 2e-5}
    return simulate.pet_events(SPOTS.scaled(600), SCANNER, **terms)


@pytest.mark.parametrize(
    ("span", "mash", "most", "arc"),
    [(1, 1, 5, False), (3, 2, 5, False), (2, 3, 3, False), (11, 4, 5, True), (3, 1, 1, True)],
)
def test_histogramming_keeps_the_activity(listed, span, mash, most, arc):
    grid = Grid.centred((26, 26, 11), (5, 5, 3.5))
    truth = SPOTS.scaled(600).image(grid).data.sum()
    layout = SinogramLayout(SCANNER, span=span, mash=mash, max_ring_difference=most)
    scan = listed.sinograms(arc_corrected_layout(layout) if arc else layout)
    assert emitomo.mlem(scan, grid=grid, iterations=8).data.sum() == pytest.approx(truth, rel=0.02)


def test_sinograms_wider_than_the_scanner_records_are_warned_of(listed):
    with pytest.warns(EmitomoWarning, match="records 57 bins"):
        listed.sinograms(SinogramLayout(SCANNER, bins=61))


@thorough
def test_ranks_run_after_one_of_them_has_reconstructed_alone(mpiexec, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mpiexec(2, Path(__file__).with_name("mpi_jobs.py"), "pet_after_rank_0_alone")
    alone = np.load("alone.npy")
    assert alone.any()
    assert all(np.array_equal(np.load(f"{t}-{rank}.npy"), alone) for t, rank in np.ndindex(2, 2))
