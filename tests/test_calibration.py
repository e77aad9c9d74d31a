"""Calibration, from Monte Carlo scans of a camera that is not where its geometry says."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import emitomo
from conftest import thorough
from emitomo import Detector, Orbit, Pinhole, PinholeCollimator, SpectGeometry, SpectScan
from physics import photon_views
from scenes import parallel_geometry

SOURCES = np.array([[12, -3, 11], [-9, 10, -1], [-2, -13, -12]])
DISTANCES = pdist(SOURCES)
ORBITS = (
    {"radius_mm": 61.7, "lateral_offset_mm": 0.8, "head_tilt_deg": 1.2, "head_twist_deg": -0.7},
    {"radius_mm": 58.9, "lateral_offset_mm": -0.5, "head_tilt_deg": -0.6, "head_twist_deg": 0.4},
)
MOVE = {"rotation_deg": (1.5, -1.0, 2.0), "translation_mm": (1.2, -2.0, 0.7)}
TRUTH = {
    "head 1 focal_length_mm": 113,
    "head 1 offset_mm x": 1.9,
    "head 1 offset_mm z": -2.4,
    **{f"orbit {n} {key}": value for n, own in enumerate(ORBITS, 1) for key, value in own.items()},
    **{
        f"orbit 2 {key} {a}": v
        for key, vector in MOVE.items()
        for a, v in zip("xyz", vector, strict=True)
    },
}


def camera(orbits=({}, {}), move=None, focal_length_mm=110, offset_mm=(0, 0), holes=((0, 0, 0),)):
    circles = (
        {"radius_mm": 60} | orbits[0],
        {"radius_mm": 60, "tilt_deg": 45} | orbits[1] | (move or {}),
    )
    crystal = {"crystal_thickness_mm": 3, "crystal_attenuation_per_mm": 0.4}
    return SpectGeometry(
        [Orbit.circular(40, **circle) for circle in circles],
        PinholeCollimator(
            focal_length_mm=focal_length_mm,
            pinholes=[Pinhole(diameter_mm=0.7, offset_mm=offset) for offset in holes],
        ),
        Detector(shape=(128, 120), pixel_mm=1, offset_mm=offset_mm, intrinsic_fwhm_mm=1, **crystal),
    )


def measure(**holes):
    """About 5,000 counts a spot."""
    mean = photon_views(camera(ORBITS, MOVE, 113, (1.9, -2.4), **holes), SOURCES, 20_000)
    counts = np.random.default_rng(1).poisson(mean * 8e8 + 0.2)
    return SpectScan(counts, camera(**holes))


@pytest.fixture(scope="module")
def scan():
    return measure()


def assert_recovered(values):
    assert values.keys() == TRUTH.keys()
    assert values == pytest.approx(TRUTH, abs=0.1)


@thorough
def test_a_disturbed_geometry_is_recovered_to_a_tenth_of_a_mm_and_of_a_degree(scan, cli):
    headers = scan.save("scan")
    options = "--geometry scan/scanner.toml --json -o fitted.toml --distances", *DISTANCES
    status, output, errors = cli("calibrate", *headers, *options)
    assert (status, errors) == (0, "")
    fit = json.loads(output)
    assert_recovered(fit["values"])
    scores = [(fit["values"][key] - TRUTH[key]) / fit["uncertainties"][key] for key in TRUTH]
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 2

    report = tomllib.loads(Path("fitted.toml").read_text())["calibration"]
    assert report["uncertainties"].keys() == TRUTH.keys()
    assert 0 < report["residual_rms_mm"] < 0.05
    np.testing.assert_allclose(sorted(report["sources_mm"]), sorted(SOURCES.tolist()), atol=0.1)
    fitted = emitomo.read_spect(headers, geometry="fitted.toml").geometry
    for ours, true in zip(fitted.orbits, camera(ORBITS, MOVE).orbits, strict=True):
        np.testing.assert_allclose(ours.positions_mm, true.positions_mm, atol=0.1)


@pytest.mark.slow
def test_several_pinholes_are_calibrated_together():
    holes = ((-7, 0, 0), (6, 0, 4))
    assert_recovered(emitomo.calibrate(measure(holes=holes), DISTANCES).values)


@pytest.mark.slow
def test_wrong_distances_are_noticed(scan):
    with pytest.raises((emitomo.EmitomoWarning, emitomo.GeometryError), match="distances"):
        emitomo.calibrate(scan, DISTANCES * (1, 1.2, 0.9))


@pytest.mark.slow
def test_a_wrong_direction_of_rotation_is_noticed(scan):
    backwards = scan.replace(geometry=camera([{"step_deg": -9}] * 2))
    with pytest.raises((emitomo.EmitomoWarning, emitomo.GeometryError), match=r"direction|angles"):
        emitomo.calibrate(backwards, DISTANCES)


def test_what_cannot_be_calibrated_is_refused(scan):
    with pytest.raises(emitomo.InputError, match="3 for three sources"):
        emitomo.calibrate(scan, [20, 30])
    with pytest.raises(emitomo.GeometryError, match="parallel holes"):
        emitomo.calibrate(SpectScan(np.ones((36, 28, 34)), parallel_geometry()), DISTANCES)
    with pytest.raises(emitomo.GeometryError, match="spots of orbit 1"):
        emitomo.calibrate(scan.replace(counts=np.ones_like(scan.counts)), DISTANCES)
