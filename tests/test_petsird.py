"""PETSIRD's model. The counts here follow the efficiencies as the petsird package computes them."""

import copy
from functools import cache

import numpy as np
import pytest

import emitomo
from conftest import thorough
from emitomo import EmitomoWarning, Grid, SinogramLayout
from emitomo._core.acquisition import mean_background_of
from petsird_files import event_block, modular_scanner, petsird_package, rigid, write_blocks

CENTRE, RADIUS, BQ_PER_ML = np.array([5, -3, 0]), 36, 8000
GRID = Grid.centred((20, 20, 5), (5, 5, 5), axes="LPS")
CASE_GRID = Grid.centred((24, 24, 14), (5, 5, 4), axes="LPS")
F18 = emitomo.Isotope.named("F-18")


@cache
def measured(flat, energies, mu_per_mm=0.0, randoms=0.0):
    """The information, and a second's prompts and delayeds from a long cylinder."""
    (about, places), rng = modular_scanner(flat=flat, energies=energies), np.random.default_rng(1)
    from petsird.helpers import get_detection_efficiency

    prompts, delayeds = [[] for _ in energies], [[] for _ in energies]
    for high, low in zip(*np.tril_indices(len(energies)), strict=True):
        bins = np.argwhere(np.ones([len(places[k]) * energies[k] for k in (high, low)]))
        bins = bins[(bins[:, 0] > bins[:, 1]) | (high > low)]
        efficiencies = np.array(
            [get_detection_efficiency(about, (high, low), a, b) for a, b in bins.tolist()]
        )
        bins, efficiencies = bins[efficiencies > 0], efficiencies[efficiencies > 0]
        a, b = (places[k][bins[:, n] // energies[k]] - CENTRE for n, k in enumerate((high, low)))
        across = np.hypot(*(a - b).T[:2])
        offsets = (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / across
        chords = 2 * np.sqrt(np.maximum(RADIUS**2 - offsets**2, 0))
        chords *= np.linalg.norm(a - b, axis=1) / across
        trues = efficiencies * chords * np.exp(-mu_per_mm * chords) * BQ_PER_ML
        trues *= F18.positron_fraction
        prompts[high].append(np.repeat(bins, rng.poisson(trues + randoms), axis=0))
        delayeds[high].append(np.repeat(bins, rng.poisson(0 * trues + randoms), axis=0))
    return about, prompts, delayeds


def level(scan):
    """Of the cylinder's four quarters, over the truth."""
    image = emitomo.mlem(scan, grid=GRID, iterations=12)
    x, y, _ = np.broadcast_arrays(*GRID.coordinates("LPS"))
    x, y = x - CENTRE[0], y - CENTRE[1]
    quarters = [(np.hypot(x, y) < 28) & (a * x > 0) & (b * y > 0) for a in (1, -1) for b in (1, -1)]
    return np.array([image.data[each].mean() for each in quarters]) / BQ_PER_ML


def centroid(path, **terms):
    image = emitomo.mlem(emitomo.read_pet(path, **terms), grid=CASE_GRID, iterations=6)
    weights = image.data * (image.data > 0.3 * image.data.max())
    return np.array(
        [(weights * each).sum() / weights.sum() for each in CASE_GRID.coordinates("LPS")]
    )


def read(path, **terms):
    return emitomo.read_pet(path, **{"axes": "LPS", "isotope": "F-18"} | terms)


def few(start_ms, stop_ms):
    return event_block(start_ms, stop_ms, [[measured(False, (1,))[1][0][0][::200]]])


def block(name, start_ms, stop_ms, **fields):
    petsird = petsird_package()
    interval = petsird.TimeInterval(start=start_ms, stop=stop_ms)
    return getattr(petsird.TimeBlock, name)(
        getattr(petsird, name)(time_interval=interval, **fields)
    )


@thorough
@pytest.mark.parametrize(("flat", "energies"), [(False, (2,)), (True, (1, 2))], ids=str)
def test_every_efficiency_and_the_calibration_give_the_activity(tmp_path, flat, energies):
    about, prompts, delayeds = measured(flat, energies, 0.0096, 5.0 / max(energies) ** 2)
    scan = read(write_blocks(tmp_path / "a.bin", about, [event_block(0, 1000, prompts, delayeds)]))
    fine = Grid.centred((50, 50, 12), (2, 2, 5), axes="LPS")
    x, y, _ = np.broadcast_arrays(*fine.coordinates("LPS"))
    water = 0.096 * (np.hypot(x - CENTRE[0], y - CENTRE[1]) < RADIUS)
    scan = scan.replace(mu=emitomo.Image(water, fine, unit="1/cm"))
    assert scan.unit == "Bq/mL"
    assert isinstance(scan.scanner, emitomo.CrystalScanner) == flat
    np.testing.assert_allclose(level(scan), 1, atol=0.06)
    if not flat:
        sinograms = scan.sinograms(SinogramLayout(scan.scanner, span=3, mash=2))
        np.testing.assert_allclose(level(sinograms), 1, atol=0.06)
        assert mean_background_of(sinograms).sum() == pytest.approx(len(delayeds[0][0]), rel=0.01)
        sinograms.save(tmp_path / "a.hs")
        np.testing.assert_allclose(level(emitomo.read_pet(tmp_path / "a.hs")), level(sinograms))


@thorough
@pytest.mark.parametrize("flat", [False, True])
def test_a_fitted_normalisation_goes_with_the_files_pairs(tmp_path, flat):
    about, prompts, _ = measured(flat, (1,))
    path = write_blocks(tmp_path / "a.bin", about, [event_block(0, 1000, prompts)])
    cylinder = {"radius_mm": RADIUS, "centre_mm": CENTRE[:2], "mu_per_cm": 0}
    fitted = emitomo.normalisation_from_cylinder(read(path), bq_per_ml=2 * BQ_PER_ML, **cylinder)
    np.testing.assert_allclose(level(read(path, normalisation=fitted)), 2, rtol=0.06)


def test_a_saved_table_warns_that_it_lacks_the_pairs(tmp_path):
    scan = read(write_blocks(tmp_path / "a.bin", measured(False, (1,))[0], [few(0, 1000)]))
    with pytest.warns(EmitomoWarning, match="cannot hold the scan's pairs of modules"):
        scan.save(tmp_path / "a.npy")


def test_a_calibration_factor_that_cannot_be_gives_no_unit(tmp_path):
    about = copy.deepcopy(measured(False, (1,))[0])
    about.detection_efficiencies.calibration_factor = 42.0
    with pytest.warns(EmitomoWarning, match="calibrationFactor of 42"):
        assert read(write_blocks(tmp_path / "a.bin", about, [few(0, 1000)])).unit != "Bq/mL"


def test_modules_that_are_not_in_coincidence_leave_a_cylinder_uniform(cases):
    scan = emitomo.read_pet(cases / "pet/petsird-module-pairs/limited.petsird")
    x, y, _ = CASE_GRID.coordinates("LPS")
    image = emitomo.mlem(scan, grid=CASE_GRID, iterations=8)
    planes = image.data[(np.hypot(x, y) < 30)[..., 0]].mean(axis=0)
    np.testing.assert_allclose(planes / planes.mean(), 1, atol=0.1)


@thorough
def test_the_patients_orientation_and_the_gantrys_alignment_place_the_image(cases):
    hfs, ffp, aligned = (
        centroid(cases / f"pet/petsird-position/{name}.petsird")
        for name in ("hfs", "ffp", "aligned")
    )
    assert np.abs(hfs).min() > 3
    np.testing.assert_allclose(ffp, hfs * (1, -1, -1), atol=0.3)
    np.testing.assert_allclose(aligned - hfs, (10, 0, 0), atol=0.3)


def test_alignment_gantry_and_bed_are_applied_in_turn(tmp_path):
    about, (places,) = modular_scanner(flat=True)
    about.gantry_alignment = rigid((1, 2, 3), 90)
    moves = [
        block("GantryMovementTimeBlock", 0, 0, transforms=[rigid((10, 0, 0))]),
        block("BedMovementTimeBlock", 0, 0, transform=rigid((0, 0, 50))),
    ]
    scan = read(write_blocks(tmp_path / "a.bin", about, [*moves, few(0, 1000)]))
    x, y, z = places.T
    expected = np.column_stack([-y + 1, x + 10 + 2, z + 3 - 50])
    np.testing.assert_allclose(scan.scanner.positions_mm + scan.centre_mm, expected, atol=1e-3)


def test_events_from_two_bed_positions_are_never_joined(tmp_path):
    beds = [
        block("BedMovementTimeBlock", ms, ms, transform=rigid((0, 0, z)))
        for ms, z in ((1000, 0.2), (2000, 20))
    ]
    blocks = [few(0, 1000), beds[0], few(1000, 2000), beds[1], few(2000, 3000)]
    path = write_blocks(tmp_path / "a.bin", measured(False, (1,))[0], blocks)
    with pytest.raises(emitomo.FileError, match="bed moves at 2 s"):
        read(path).sinograms()
    assert 3 * read(path, seconds=2).counts.sum() == 2 * emitomo.info(path)["prompts"]
    with pytest.warns(EmitomoWarning, match="bed has moved before this frame"):
        read(path, start_seconds=2).sinograms()


def test_dead_time_pauses_and_a_late_start_count_as_they_should(tmp_path):
    petsird, about = petsird_package(), measured(False, (1,))[0]
    table = np.empty(1, object)
    table[0] = [[0.8] * (n + 1) for n in range(12)]
    alive = petsird.AliveTimeFractions(
        singles_alive_time_fractions=[np.full(144, 0.9, "f4")],
        module_pair_alive_time_fractions=[[table]],
    )
    dead = block("DeadTimeTimeBlock", 0, 1000, alive_time_fractions=alive)
    late = round(1000 * F18.half_life_s)

    def total(*blocks):
        scan = read(write_blocks(tmp_path / "a.bin", about, blocks))
        listed, binned = (
            emitomo.mlem(s, grid=GRID, iterations=1) for s in (scan, scan.sinograms())
        )
        assert binned.data.sum() == pytest.approx(listed.data.sum(), rel=0.01)
        return listed.data.sum()

    plain = total(few(0, 1000), few(1000, 2000))
    assert total(few(0, 1000), dead, few(1000, 2000)) == pytest.approx(plain / 0.824, rel=0.002)
    assert total(few(late, late + 1000), few(late + 1000, late + 2000)) == pytest.approx(
        2 * plain, rel=0.002
    )
    assert total(few(0, 1000), few(1000, 2000), event_block(2000, 4000, [])) == pytest.approx(
        plain / 2, rel=0.002
    )
    with pytest.warns(EmitomoWarning, match="no block of events covers 3 s"):
        assert total(few(0, 1000), few(4000, 5000)) == pytest.approx(plain, rel=0.002)


def test_the_exam_gives_the_isotope_and_its_doubts_are_warned_of(tmp_path):
    petsird, about = petsird_package(), measured(False, (1,))[0]

    def scan(*codes, **more):
        tracers = [
            petsird.DICOMRadiopharmaceuticalInformation(
                radionuclide_code_sequence=petsird.DICOMBasicCodeSequence(**code)
            )
            for code in codes
        ]
        exam = petsird.ExamInformation(radiopharmaceuticals=tracers, **more)
        return read(write_blocks(tmp_path / "a.bin", about, [few(0, 9)], exam), isotope=None)

    carbon = {"code_value": "40565003", "coding_scheme_designator": "SCT"}
    assert scan(carbon).isotope.name == "C-11"
    with pytest.warns(EmitomoWarning, match="several radionuclides; taking F-18"):
        scan({"code_meaning": "^18^Fluorine"}, carbon)
    with pytest.warns(EmitomoWarning, match="'Xx-1' is not known"):
        assert scan({"code_meaning": "Xx-1"}).isotope is None
    tracker = petsird.ExternalSignal(type=petsird.ExternalSignalTypeEnum.OTHER_MOTION_SIGNAL)
    with pytest.warns(EmitomoWarning, match="externalSignals"):
        scan(external_signals=[tracker])
