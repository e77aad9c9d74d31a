"""A saved SPECT scan gives the same image, or the user is told what was left out."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import emitomo
from emitomo import Detector, EmitomoWarning, Isotope, Orbit, SpectGeometry, SpectScan

TRACERS = [
    (None, None),
    ("Tc-99m", (126, 154)),
    ("In-111", [(155, 185), (220, 270)]),
    (Isotope("Tb-161", half_life_s=6e5, lines=((48.9, 0.17), (74.6, 0.102))), (67, 82)),
    (Isotope("Tc-99m", half_life_s=900, lines=((140.5, 0.5),)), None),
]


def any_scan(seed):
    random = np.random.default_rng(seed)

    def maybe(value, otherwise=0):
        return value if random.random() < 0.5 else otherwise

    def orbit():
        circle = Orbit.circular(
            8,
            radius_mm=maybe(random.uniform(50, 60, 8), 55),
            start_deg=random.uniform(-180, 360),
            step_deg=maybe(-45, 40),
            pitch_mm=maybe(3),
            lateral_offset_mm=maybe(1.5),
            tilt_deg=maybe(20),
        )
        return maybe(circle.moved(translation_mm=(1, 2, 3)), circle)

    orbits = [orbit() for _ in range(random.integers(1, 3))]
    geometry = SpectGeometry(
        orbits,
        maybe(
            emitomo.PinholeCollimator(focal_length_mm=70, diameter_mm=1.5),
            emitomo.ParallelHoleCollimator(hole_diameter_mm=1.5, hole_length_mm=30),
        ),
        Detector(
            shape=(10, 12),
            pixel_mm=(3, 3.5),
            flip_columns=maybe(True, False),
            flip_rows=maybe(True, False),
            offset_mm=maybe((1, -2), (0, 0)),
        ),
        axes=random.choice(["LPI", "FFP", "RAS", "ALS"]),
        centre_mm=maybe(random.uniform(-200, 200, 3)),
        heads=maybe(range(len(orbits)), None),
    )
    isotope, window = TRACERS[seed % len(TRACERS)]
    views = geometry.shape[0]
    return SpectScan(
        random.poisson(50, geometry.shape),
        geometry,
        view_seconds=maybe(random.uniform(10, 20, views), 15),
        start_seconds=maybe(random.uniform(-100, 900, views), None),
        isotope=isotope,
        window_kev=window,
        decay_corrected=maybe(True, False),
    )


@pytest.mark.parametrize("seed", range(30))
def test_a_saved_scan_gives_the_same_image(seed, tmp_path):
    scan = any_scan(seed)
    headers = scan.save(tmp_path)
    with warnings.catch_warnings(action="ignore", category=EmitomoWarning):
        back = emitomo.read_spect(headers, geometry=tmp_path / "scanner.toml")
        first, second = (emitomo.osem(each, subsets=2) for each in (scan, back))
    assert (second.grid, second.unit, back.isotope) == (first.grid, first.unit, scan.isotope)
    np.testing.assert_allclose(back.start_seconds, scan.start_seconds, atol=1e-6)
    np.testing.assert_allclose(second.data, first.data, atol=1e-4 * first.data.max())


@pytest.mark.parametrize(
    "term",
    [
        {"mu": emitomo.Image(np.full((2, 2, 2), 0.1), emitomo.Grid.centred(2, 9), unit="1/cm")},
        {"background": np.ones(any_scan(1).counts.shape)},
        {"uniformity": np.full((10, 12), 0.9)},
        {"calibration_cps_per_mbq": 90},
        {"blur": False},
        {"rays": 4},
    ],
    ids=lambda term: next(iter(term)),
)
def test_a_term_that_the_files_cannot_hold_is_named(term, tmp_path):
    with pytest.warns(EmitomoWarning, match=f"cannot hold the scan's {next(iter(term))}"):
        any_scan(1).replace(**term).save(tmp_path)


def test_a_header_read_without_its_geometry_file_says_so(tmp_path):
    holes = emitomo.ParallelHoleCollimator()
    plain = SpectGeometry(Orbit.circular(8, radius_mm=50), holes, Detector(shape=8, pixel_mm=4))
    emitomo.read_spect(SpectScan(np.ones(plain.shape), plain).save(tmp_path))
    moved = SpectScan(np.ones(plain.shape), plain.replace(centre_mm=(0, 0, 9)))
    with pytest.warns(EmitomoWarning, match="`geometry='scanner.toml'`"):
        emitomo.read_spect(moved.save(tmp_path))


def test_the_stored_header_of_version_2_opens():
    scan = emitomo.read_spect(Path(__file__).parent / "samples" / "v2" / "projections.hs")
    assert scan.window_kev == ((44, 54), (67, 82))
    assert scan.isotope == TRACERS[3][0]
    assert scan.geometry.centre_mm.tolist() == [1, -40, 300]
    assert scan.counts.ravel().tolist() == list(range(24))
