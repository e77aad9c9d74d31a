"""The paper's studies, from simulated decays."""

import warnings

import numpy as np
import pytest
from scipy.optimize import brentq

import emitomo
from conftest import slow, thorough
from emitomo import DualIsotopeNormalisation, Image, RateCorrection, separate_tracers
from emitomo._demo import mi_pet_scans as scans
from emitomo.simulate._mi_pet import deposits

pytestmark = pytest.mark.filterwarnings("ignore:the rate correction is extrapolated")
SEEDS = (31, 32, 33)


@pytest.fixture(scope="module")
def rates():
    return RateCorrection.from_scans(scans.decay_series(seed=50))


@pytest.fixture(scope="module")
def detectors(rates):
    return scans.detectors(rates.doubles_dead_time_s, seed=5)


@pytest.fixture(scope="module", params=["Sc-44m", slow("Na-22")])
def study(request, rates, detectors):
    isotope = request.param
    cylinder = scans.cylinder(isotope, 1000, seconds=3000, seed=6)
    normalisation = DualIsotopeNormalisation.from_cylinders(
        cylinder, rates=rates, detectors=detectors
    )
    rods = [scans.scanned(scans.rods(isotope), seconds=400, seed=seed) for seed in SEEDS]

    def separate(method, **options):
        options |= {"method": method, "grid": scans.GRID, "isotopes": ["F-18", isotope]}
        return [separate_tracers(each, normalisation, **options) for each in rods]

    truths = [each.shapes[0].value for each in scans.rods(isotope).values()]
    return isotope, truths, separate, {m: separate(m) for m in ("joint", "sinogram", "image")}


def rods_of(image):
    return scans.rod_means(image, 15).mean(axis=1)


@thorough
@pytest.mark.parametrize("method", ["joint", "sinogram", "image"])
def test_each_tracer_comes_back_in_its_own_rods(study, method):
    _, (a, b), _, results = study
    for tracers in results[method]:
        assert tracers["a"].unit == tracers["b"].unit == "Bq/mL"
        assert rods_of(tracers["a"]) / a == pytest.approx([1, 1, 0], abs=0.05)
        assert rods_of(tracers["b"]) / b == pytest.approx([1, 0, 1], abs=0.05)


@thorough
def test_without_the_rate_correction_too_much_is_subtracted(study):
    _, (a, _), separate, _ = study
    for index, most in (("none", -0.08), ("triples", -0.02)):
        for tracers in separate("image", rate_index=index):
            assert rods_of(tracers["a"])[2] / a < most


@pytest.mark.parametrize("fwhm_mm", [0, 2, 4])
def test_the_joint_method_has_the_least_error(study, fwhm_mm):
    isotope, _, _, results = study
    truth = scans.rods(isotope)["F-18"].image(scans.GRID)

    def error(method):
        errors = [Image(each["a"].data - truth.data, scans.GRID) for each in results[method]]
        return np.sqrt(np.mean([each.smoothed(fwhm_mm).data[..., 2:-2] ** 2 for each in errors]))

    assert error("joint") < 0.8 * min(error("sinogram"), error("image"))


@thorough
def test_the_papers_metz_filter_lowers_the_noise(study):
    _, (a, _), separate, results = study
    plain, filtered = results["sinogram"][0]["a"], separate("sinogram", metz_mm=2.0)[0]["a"]
    middle = np.s_[20:24, 10:13, 5:-5]
    assert filtered.data[middle].std() < 0.7 * plain.data[middle].std()
    assert rods_of(filtered) / a == pytest.approx([1, 1, 0], abs=0.08)


def test_the_decay_series_gives_the_dead_time_of_the_doubles(rates):
    assert rates.doubles_dead_time_s == pytest.approx(36e-6, rel=0.1)


def test_exact_rates_give_both_dead_times_and_extrapolation_warns():
    starts = np.arange(6) * 2e5
    true = np.outer([3000, 240], 0.5 ** (starts / (58.6 * 3600)))
    recorded = true / (1 + true * [[4e-5], [9e-5]])
    fit = RateCorrection.from_rates(starts, 1, *recorded, "Sc-44m")
    assert (fit.doubles_dead_time_s, fit.triples_dead_time_s) == pytest.approx((4e-5, 9e-5))
    assert [fit.ratio(each) for each in recorded[1]] == pytest.approx(recorded[1] / recorded[0])
    with pytest.warns(emitomo.EmitomoWarning, match="extrapolated to 400 triples"):
        fit.factor(50, 400)


def test_a_curve_through_the_papers_first_factor_gives_its_second():
    def curve(seconds):
        return RateCorrection(
            doubles_dead_time_s=seconds, triples_dead_time_s=5e-5, triples_per_double=0.075
        )

    with warnings.catch_warnings(action="error"):
        fitted = curve(brentq(lambda s: curve(s).factor(57.0, 223.4) - 0.933, 0, 1e-3, xtol=1e-12))
    assert fitted.factor(86.2, 192.8) == pytest.approx(0.962, abs=0.01)


def test_seven_per_cent_of_the_gammas_from_the_centre_count():
    sodium, places = emitomo.Isotope.named("Na-22"), np.zeros((3, 10**5), "f4")
    kev = deposits(sodium, places, np.random.default_rng(0))
    assert np.mean(kev > 1000) == pytest.approx(0.07, abs=0.005)
