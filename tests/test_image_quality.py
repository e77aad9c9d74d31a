"""`reconstruct` against the best that OSEM can do, PETRIC's optimum, and known concentrations."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import emitomo
import pet_scenes
from emitomo import Grid, reconstruct, simulate
from scenes import GRID, PHANTOM, parallel_geometry, small_geometry

_BENCH = runpy.run_path(str(Path(__file__).parent.parent / "bench" / "prior_strength.py"))
best_osem, rms_error = _BENCH["best_osem"], _BENCH["rms_error"]
BEST_OSEM = {"multi-pinhole": 0.293, "ecat953": 0.147}  # which a slow test finds again


def reference_study(data, name):
    """The truth's scale is arbitrary, so it gets the one that explains the counts."""
    folder = data / name
    if name == "ecat953":
        scan = emitomo.read_pet(folder / "sinogram.hs", axes="HFS")
    else:
        files = {part: folder / f"{part}.txt" for part in ("detector", "collimator")}
        scan = emitomo.read_spect(folder / "projections.hs", **files, axes="HFS")
    truth = emitomo.read_image(folder / "truth.hv", axes="HFS")
    truth.data *= scan.counts.sum() / scan.model(truth.grid).mean(truth).sum()
    return scan, truth


@pytest.mark.parametrize("name", BEST_OSEM)
def test_the_default_beats_the_best_osem_on_others_data(data, name):
    scan, truth = reference_study(data, name)
    assert rms_error(reconstruct(scan, grid=truth.grid), truth) <= BEST_OSEM[name]


@pytest.mark.slow
@pytest.mark.parametrize("name", BEST_OSEM)
def test_osem_does_no_better_than_stated(data, name):
    found = best_osem(*reference_study(data, name))
    assert found[0] == pytest.approx(BEST_OSEM[name], abs=0.001)


@pytest.mark.parametrize("bq_per_ml", [1e5, 1e6, 1e7])
def test_the_default_beats_the_best_osem_at_any_noise(bq_per_ml):
    phantom, terms = PHANTOM.scaled(bq_per_ml), {"isotope": "Tc-99m", "view_seconds": 600}
    scan, truth = simulate.spect_scan(phantom, small_geometry(18), **terms), phantom.image(GRID)
    assert rms_error(reconstruct(scan, grid=GRID), truth) <= best_osem(scan, truth)[0]


@pytest.mark.parametrize("given_first_image", [True, False])
def test_petrics_thresholds_are_met_within_15_epochs_and_stay_met(data, given_first_image):
    with np.load(data / "rdp-petric" / "problem.npz") as file:
        stored = dict(file)
    scanner = emitomo.RingScanner(
        rings=4, crystals_per_ring=96, radius_mm=110, ring_pitch_mm=8, bins=47
    )
    layout, grid = emitomo.SinogramLayout(scanner), Grid.centred((33, 33, 7), 4)
    counts, gains, background = (
        stored[name].swapaxes(0, 1) for name in ("prompts", "multiplicative", "background")
    )
    projector = emitomo.SinogramProjector(layout, grid, support=stored["fov"].T)
    level, scores = stored["solution"][stored["background_mask"]].mean(), {}

    def score(step):
        """The worst of the errors, each over its threshold."""
        error = (step.image.data.T - stored["solution"]) / level
        regions = [
            error[stored[name]] for name in ("whole_object", "background_mask", "hot", "cold")
        ]
        spreads = [np.sqrt((each**2).mean()) / 0.01 for each in regions[:2]]
        scores[step.epochs] = max(*spreads, *(abs(each.mean()) / 0.005 for each in regions))

    reconstruct(
        emitomo.Scan(counts, projector, gains=gains, background=background),
        prior=emitomo.priors.RelativeDifference(epsilon=stored["epsilon"], kappa=stored["kappa"].T),
        beta=stored["beta"],
        initial=stored["initial"].T if given_first_image else None,
        iterations=40,
        callback=score,
    )
    last_miss = max(epochs for epochs, worst in scores.items() if worst > 1)
    assert min(epochs for epochs in scores if epochs > last_miss) <= 15


@pytest.mark.parametrize("kind", ["pinhole", "parallel", "sinograms", "list mode"])
def test_a_large_uniform_region_keeps_its_concentration(kind):
    if kind in ("pinhole", "parallel"):
        body = simulate.Cylinder(radius_mm=13, length_mm=28, value=3e5, mu_per_cm=0.15)
        geometry = small_geometry(12) if kind == "pinhole" else parallel_geometry(24)
        terms = {"isotope": "Tc-99m", "view_seconds": 60}
        scan, grid = simulate.spect_scan(simulate.Phantom([body]), geometry, **terms), GRID
    else:
        body = simulate.Cylinder(radius_mm=50, length_mm=36, value=2e3, mu_per_cm=0.096)
        events = simulate.pet_events(simulate.Phantom([body]), pet_scenes.SCANNER, seconds=10)
        scan, grid = events if kind == "list mode" else events.sinograms(), pet_scenes.GRID
    image, (x, y, z) = reconstruct(scan, grid=grid), grid.coordinates()
    inside = (np.hypot(x, y) < 0.75 * body.radius_mm) & (np.abs(z) < 0.35 * body.length_mm)
    assert image.unit == "Bq/mL"
    assert image.data[inside].mean() == pytest.approx(body.value, rel=0.02)
