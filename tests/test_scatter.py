"""Simulated scatter, against STIR's and against photons that were followed one by one."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad

import emitomo
from conftest import thorough
from emitomo import EmitomoWarning, Grid, InputError, SinogramLayout, TimeOfFlight, simulate
from emitomo._core.acquisition import mean_background_of
from emitomo.simulate._compton import Transport

TIMING = TimeOfFlight(fwhm_ps=400, bin_ps=250, bins=9)
RINGS = emitomo.RingScanner(
    rings=14, crystals_per_ring=96, radius_mm=200, ring_pitch_mm=13.09, time_of_flight=TIMING
)
GRID = Grid.centred((36, 36, 27), (6.545,) * 3, axes="LPI")
WATER = {"length_mm": 190, "mu_per_cm": 0.096}
PHANTOM = simulate.Phantom(
    [
        simulate.Cylinder(radius_mm=100, value=1000, centre_mm=(8, -5, 0), **WATER),
        simulate.Cylinder(radius_mm=32, value=0, centre_mm=(45, 15, 0), **WATER),
    ]
)


@pytest.fixture(scope="module")
def listed():
    energies = {"window_kev": (380, 650), "energy_resolution": 0.18}
    return simulate.pet_events(PHANTOM, RINGS, seconds=1.5, window_ns=2.25, **energies)


@pytest.fixture(scope="module")
def scatter(listed):
    return emitomo.single_scatter(listed)


def levels(image):
    """In the cylinder, and in its cold insert."""
    x, y, z = image.grid.coordinates("LPI")
    from_insert, within = np.hypot(x - 45, y - 15), np.abs(z) < 70
    warm = (np.hypot(x - 8, y + 5) < 85) & (from_insert > 46) & within
    return image.data[warm].mean(), image.data[(from_insert < 18) & within].mean()


def test_it_agrees_with_stirs_after_one_scale(data):
    stirs = emitomo.read_pet(data / "scatter-stir/scatter_cylinder.hs", summed=False)
    assert (stirs.window_kev, stirs.energy_resolution) == ((350, 650), 0.22)
    shape = simulate.Cylinder(
        radius_mm=100, length_mm=110, centre_mm=(20, 10, -5.2), mu_per_cm=0.096
    )
    phantom, grid = simulate.Phantom([shape]), Grid.centred((66, 66, 34), 4, axes="LPI")
    scan = stirs.replace(mu=phantom.attenuation(grid))
    estimate = emitomo.single_scatter(scan, activity=phantom.image(grid), fit_tails=False)
    ours = mean_background_of(scan.replace(scatter=estimate))
    scaled = ours * (ours * stirs.counts).sum() / (ours**2).sum()
    assert np.sqrt(np.mean((scaled - stirs.counts) ** 2)) < 0.03 * stirs.counts.max()


@thorough
@pytest.mark.parametrize("kind", ["events", "time bins", "plain sinograms", "crystals"])
def test_a_cylinder_with_a_third_of_scatter_has_its_activity_and_a_cold_insert(
    listed, scatter, kind
):
    scan, method = listed.replace(scatter=scatter), partial(emitomo.osem, iterations=6)
    if kind == "time bins":
        scan = scan.sinograms(SinogramLayout(RINGS, span=3, time_of_flight=TIMING))
    elif kind == "plain sinograms":
        # With so few counts, EM's noise alone would put a tenth into the insert.
        scan, method = listed.sinograms(SinogramLayout(RINGS, span=3)), emitomo.fbp3d
        scan = scan.replace(scatter=emitomo.single_scatter(scan))
    elif kind == "crystals":
        crystals = emitomo.CrystalScanner(RINGS.positions_mm + np.array([0, 0, 20]))
        own = emitomo.Normalisation(crystals, crystals=listed.normalisation.crystals, absolute=True)
        scan = listed.replace(scanner=crystals, normalisation=own, centre_mm=(0, 0, -20))
        scan = scan.replace(scatter=emitomo.single_scatter(scan))
    warm, cold = levels(method(scan, grid=GRID))
    assert scan.scatter.fraction > 0.3
    assert warm == pytest.approx(1000, rel=0.05)
    assert abs(cold) < 50


def test_without_it_the_cylinder_is_a_third_too_hot(listed):
    warm, cold = levels(
        emitomo.osem(listed.sinograms(SinogramLayout(RINGS, span=3)), grid=GRID, iterations=10)
    )
    assert warm > 1300
    assert cold > 300


@thorough
def test_events_and_sinograms_have_the_same_scatter(listed, scatter):
    scan = listed.replace(scatter=scatter, blur=False)
    images = [emitomo.mlem(each, grid=GRID, iterations=2).data for each in (scan, scan.sinograms())]
    assert np.abs(images[0] - images[1]).max() < 0.01 * images[1].max()


def test_the_times_of_the_scatter_in_the_tails_are_those_that_were_counted(listed, scatter):
    scan = listed.replace(scatter=scatter).sinograms(SinogramLayout(RINGS, time_of_flight=TIMING))
    tails = np.abs(np.arange(95) - 47) > 21
    counted, modelled = (
        each[..., tails].sum(axis=(2, 3)) for each in (scan.counts, mean_background_of(scan))
    )
    by_angle = [each.reshape(4, 12, 9).sum(axis=1) for each in (counted, modelled)]
    assert np.abs(by_angle[0] - by_angle[1]).max() < 0.12 * by_angle[0].max()


def test_photons_scatter_as_klein_and_nishina_say():
    """Of those that leave a thin ball within a window, the share that were scattered."""
    ball = simulate.Phantom([simulate.Sphere(radius_mm=2, mu_per_cm=0.1)])
    random, count = np.random.default_rng(0), 1_000_000
    ways = np.tile(np.float32([[0], [0], [1]]), count)
    kev = Transport(ball, (100, 650), 0.1).follow(0 * ways, ways, random).kev
    assert np.mean(kev < 511) == pytest.approx(1 - np.exp(-0.02), rel=0.03)

    def differential(cosine):
        return (1 + cosine**2 + (1 - cosine) ** 2 / (2 - cosine)) / (2 - cosine) ** 2

    forward = quad(differential, 0.5, 1)[0] / quad(differential, -1, 1)[0]
    assert np.mean(kev[kev < 511] > 511 / 1.5) == pytest.approx(forward, abs=0.015)


@thorough
def test_the_command_simulates_it_and_saves_it_for_other_programs(listed, cli):
    listed.sinograms(SinogramLayout(RINGS, span=3)).save("a.hs")
    PHANTOM.image(GRID).save("like.nii")
    rest = "--like like.nii --iterations 5 --quiet"
    assert cli("recon a.hs --simulate-scatter --save-corrections c -o a.nii", rest)[::2] == (0, "")
    assert cli("recon c -o b.nii", rest)[::2] == (0, "")
    first, again = (emitomo.read_image(name) for name in ("a.nii", "b.nii"))
    assert levels(first)[0] == pytest.approx(1000, rel=0.05)
    assert (again.unit, np.abs(again.data - first.data).max() < 1) == ("Bq/mL", True)
    assert json.loads(Path("a.json").read_text())["acquisition"]["scatter_fraction"] > 0.3


@thorough
def test_each_frame_gets_its_own_scatter(listed, cli):
    listed.save("a.npy")
    PHANTOM.image(GRID).save("like.nii")
    assert (
        cli("recon a.npy --no-tof --frames 1 0.5 --simulate-scatter --like like.nii -o a.nii")[0]
        == 0
    )
    frames = emitomo.read_dynamic("a.nii")
    found = [levels(emitomo.Image(frames.data[..., n], frames.grid))[0] for n in (0, 1)]
    assert found == pytest.approx([1000, 1000], rel=0.06)


@thorough
def test_ranks_simulate_the_same_scatter(listed, cli, mpiexec):
    listed.replace(events=listed.events[::4]).save("a.npy")
    words = (
        "recon a.npy --simulate-scatter --no-tof --iterations 1 --shape 20 20 14 --voxel-size 13.09"
    )
    assert cli(words, "-o one.nii")[0] == 0
    mpiexec(2, "-m", "emitomo", *words.split(), "-o", "two.nii")
    one, two = (emitomo.read_image(name).data for name in ("one.nii", "two.nii"))
    assert np.abs(two - one).max() < 1e-3 * one.max()


@thorough
def test_what_it_lacks_is_named(listed, cli):
    for changes, message in (
        ({"mu": None}, "needs an attenuation map"),
        ({"energy_resolution": None}, "needs the scanner's `energy_resolution`"),
        ({"window_kev": (100, 300)}, "lacks 511 keV"),
        ({"energy_resolution": 12}, "a share such as 0.12"),
    ):
        with pytest.raises(InputError, match=message):
            emitomo.single_scatter(listed.replace(**changes))
    few = listed.replace(events=listed.events[:60])
    with pytest.warns(EmitomoWarning, match="too few counts"):
        emitomo.single_scatter(few.without_time_of_flight(), rounds=1)
    with pytest.warns(EmitomoWarning, match="times the simulated scatter"):
        emitomo.single_scatter(
            listed.replace(window_kev=(495, 650), energy_resolution=0.03), rounds=1
        )


def test_a_saved_scan_keeps_its_scatter_or_says_that_it_does_not(listed, scatter, cli):
    scan = listed.replace(scatter=scatter)
    binned = scan.sinograms(SinogramLayout(RINGS, span=5, time_of_flight=TIMING.mashed(3)))
    binned.save("a.hs")
    backgrounds = map(mean_background_of, (binned, emitomo.read_pet("a.hs")))
    np.testing.assert_allclose(*backgrounds, rtol=1e-4)
    with pytest.warns(EmitomoWarning, match="cannot hold the scan's simulated scatter"):
        scan.save("a.npy")
    assert emitomo.read_pet("a.npy").window_kev == (380, 650)
