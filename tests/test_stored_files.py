"""What a release wrote opens whole in every later one. A new version adds a folder of samples."""

from pathlib import Path

import numpy as np
import pytest

import emitomo
import sample_files
from emitomo import Pinhole
from sample_files import GRID, RINGS, content, listed, orbits


@pytest.fixture(autouse=True)
def _samples(tmp_path, monkeypatch):
    sample_files.copy_to(tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("version", ["version = 1\n", ""])
def test_geometry_and_projections(version):
    path = Path("v1/scanner.toml")
    path.write_text(path.read_text().replace("version = 1\n", version))
    scan, rect = orbits(), {"shape": "rect", "offset_mm": (3, 0, -2), "tilt_deg": (4, -5)}
    assert np.array_equal(scan.counts.ravel(), np.arange(300) % 17)
    assert (scan.isotope.name, scan.start_seconds.tolist()) == ("Tc-99m", list(range(0, 300, 30)))
    geometry = scan.geometry
    assert (geometry.axes, list(geometry.centre_mm)) == ("LAS", [1, 2, 3])
    assert geometry.collimators[9] == emitomo.PinholeCollimator(
        focal_length_mm=70,
        attenuation_per_mm=3.6,
        pinholes=[
            Pinhole(diameter_mm=1, acceptance_deg=40),
            Pinhole(diameter_mm=(1.5, 2), acceptance_deg=(20, 30), **rect),
        ],
    )
    crystal = {"crystal_thickness_mm": 6, "crystal_attenuation_per_mm": 0.25}
    assert geometry.detectors[0] == emitomo.Detector(
        shape=(5, 6), pixel_mm=(4, 4.5), offset_mm=(0.5, -0.25), intrinsic_fwhm_mm=2, **crystal
    )
    firsts = np.array([orbit.positions_mm[0] for orbit in geometry.orbits])
    expected = np.array([[-8.682, 49.240, 0], [-8.682, 34.818, 34.818], [1, 60, 2]])
    assert firsts == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("ending", ["hv", "nii", "npy"])
def test_images(ending):
    image = emitomo.read_image(f"v1/image.{ending}")
    assert (image.grid, image.unit) == (GRID, "Bq/mL")
    assert np.array_equal(image.data.ravel(), np.arange(60) / 4)


def test_a_checkpoint():
    with np.load("v1/checkpoint.npz") as stored:
        image, result = stored["image"], sample_files.resumed()
    assert result.record["resumed_after_iteration"] == 2
    assert image.max() > 0
    assert np.array_equal(result.data, image)


def test_a_checkpoint_with_a_solvers_state(kernel):
    with np.load("v2/checkpoint.npz") as stored:
        assert np.array_equal(sample_files.resumed_map().data, stored["image"])
    resumed = sample_files.resumed_map(7)
    Path("v2/checkpoint.npz").unlink()
    assert resumed.record["resumed_after_iteration"] == 4
    assert resumed.data == pytest.approx(sample_files.resumed_map(7).data, abs=1e-3)


SCANNER = emitomo.RingScanner(
    rings=2, crystals_per_ring=16, radius_mm=40.5, ring_pitch_mm=6.25, view_offset_deg=3, bins=7
)


def test_a_pet_scanner_and_its_sinograms():
    scan = emitomo.read_pet("v1/sinograms.hs")
    assert emitomo.read_scanner(RINGS) == SCANNER
    assert scan.scanner.positions_mm == pytest.approx(SCANNER.positions_mm)
    assert np.array_equal(scan.counts, np.arange(224).reshape(8, 4, 7))
    assert (scan.start_seconds, scan.seconds, scan.isotope.name) == (5, 10, "F-18")


def test_events():
    scan = listed("v1/events.npy")
    assert (scan.scanner, scan.seconds, scan.isotope.name) == (SCANNER, 10, "Sc-44m")
    for events in (scan.events, listed("v1/events.csv", RINGS).events):
        assert content(events) == {
            "crystal_a": [0, 3, 21, 6],
            "crystal_b": [8, 27, 14, 30],
            "time_s": [0.25, 1.5, 2.75, 9],
            "delayed": [False, False, True, False],
            "gamma_kev": [0, 1157.5, 0, 900],
            "gamma_ns": [0, 1.5, 0, -2],
            "tof_ps": None,
        }


def test_normalisations():
    dual = emitomo.read_dual_isotope_normalisation("v1/dual-isotope.npz")
    for each in (emitomo.read_normalisation("v1/normalisation.npz"), dual.detectors):
        assert (each.scanner, each.absolute) == (SCANNER, True)
        assert each.crystals.ravel() == pytest.approx(np.linspace(0.5, 1, 32))
        assert each.radial == pytest.approx(np.linspace(1, 2, 7))
    (gamma,) = dual.gammas
    assert (dual.windows_kev[0][0], dual.inclusive, gamma.isotope.name) == (800, False, "Sc-44m")
    assert (dual.rates.doubles_dead_time_s, dual.rates.triples_dead_time_s) == (36e-6, 50e-6)
    assert np.median(gamma.voxels) * np.median(gamma.bins) == pytest.approx(0.05, rel=0.01)


def test_time_bins_gap_rings_and_components():
    timing = emitomo.TimeOfFlight(fwhm_ps=300, bin_ps=150, bins=3)
    binned, events = emitomo.read_pet("v2/timed.hs"), listed("v2/timed.npy")
    assert np.array_equal(binned.counts, np.arange(672).reshape(8, 3, 4, 7))
    assert (binned.layout.time_of_flight, events.time_of_flight) == (timing, timing)
    assert events.events.tof_ps.tolist() == [-120, 35.5]
    for scan in (binned, events):
        assert (scan.window_kev, scan.energy_resolution) == ((425, 650), 0.125)
        assert scan.scanner.gap_every_ring == 2
    own = emitomo.read_normalisation("v2/components.npz")
    sums = [each.sum() for each in (own.geometric, own.interference, own.axial)]
    assert (sums, own.axial[0, 1]) == ([210, 91, 6], 1)
