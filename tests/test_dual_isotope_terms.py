"""Every term and option of a dual-isotope scan is used, comes back from a file, or is warned of."""

from dataclasses import replace

import numpy as np
import pytest

import emitomo
from emitomo import DualIsotopeNormalisation, DualIsotopeScan, EmitomoWarning, PetScan

SCANNER = emitomo.RingScanner(rings=3, crystals_per_ring=32, radius_mm=60, ring_pitch_mm=9, bins=17)
LAYOUT = emitomo.SinogramLayout(SCANNER, span=3)
DETECTORS = emitomo.Normalisation(SCANNER, crystals=np.linspace(0.6, 1, 96), absolute=True)
RATES = emitomo.RateCorrection(
    doubles_dead_time_s=2e-5, triples_dead_time_s=5e-5, triples_per_double=0.1
)
ISOTOPES = ["F-18", "Sc-44m"]


def counted(seed, share=0.05, level=60.0, **terms):
    rng, terms = np.random.default_rng(seed), {"seconds": 100} | terms
    means = level * np.sqrt(np.maximum(1 - np.linspace(-1.2, 1.3, 17) ** 2, 0))
    doubles, triples = (
        PetScan(rng.poisson(k * means, LAYOUT.shape), LAYOUT, **terms) for k in (1, share)
    )
    return DualIsotopeScan(doubles, triples, windows_kev=800)


def separated(scans, normalisation, **options):
    options = {"isotopes": ISOTOPES, "iterations": 1} | options
    return emitomo.separate_tracers(scans, normalisation, **options)


@pytest.fixture(scope="module")
def normalisation():
    return DualIsotopeNormalisation.from_cylinders(counted(0, 0.1), detectors=DETECTORS)


@pytest.mark.parametrize("seed", range(6))
def test_a_saved_scan_and_normalisation_give_the_same_images(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def some(**terms):
        return {name: value for name, value in terms.items() if rng.random() < 0.6}

    sorting = some(inclusive=True, chance=0.004, windows_kev=[(750.5, 1300)])
    terms = some(
        start_seconds=900,
        axes="FFP",
        centre_mm=(3, -4, 50),
        resolution_mm=9,
        calibration_factor=2.5,
        isotope="C-11",
        delayeds=rng.poisson(0.2, LAYOUT.shape),
        background=np.full(LAYOUT.shape, 0.1),
    )
    scan = counted(seed, **terms).replace(**sorting)
    cylinder = counted(9, 0.1, isotope="Sc-44m").replace(**sorting)
    own = DualIsotopeNormalisation.from_cylinders(
        cylinder, **some(detectors=DETECTORS, rates=RATES)
    )
    scan.save(tmp_path)
    own.save(tmp_path / "n.npz")
    back = emitomo.read_dual_isotope(tmp_path / "doubles.hs", tmp_path / "triples.hs")
    stored = emitomo.read_dual_isotope_normalisation(tmp_path / "n.npz")
    options = {"method": ("joint", "sinogram", "image")[seed % 3]}
    options |= {"isotopes": None} if "isotope" in terms else {}
    first, second = separated(scan, own, **options), separated(back, stored, **options)
    for a, b in zip(first.values(), second.values(), strict=True):
        assert a.data.any()
        np.testing.assert_allclose(b.data, a.data, atol=1e-4 * a.data.max())
        assert (a.grid, a.unit, a.record["isotope"]) == (b.grid, b.unit, b.record["isotope"])


@pytest.mark.parametrize("method", ["joint", "sinogram", "image"])
def test_time_zero_and_the_scans_own_dead_time_scale_each_tracer(normalisation, method):
    plain = separated(counted(1), normalisation, method=method)
    scan = counted(1, start_seconds=6586.2)
    dead = 0.2 * 100 / scan.doubles.counts.sum()
    scan = scan.replace(doubles=scan.doubles.replace(dead_time_s=dead))
    for (letter, image), name in zip(
        separated(scan, normalisation, method=method).items(), ISOTOPES, strict=True
    ):
        factor = 2 ** (6586.2 / emitomo.Isotope.named(name).half_life_s) / 0.8
        assert image.unit == "Bq/mL"
        assert image.data.sum() == pytest.approx(factor * plain[letter].data.sum(), rel=1e-3)


@pytest.mark.parametrize("method", ["joint", "sinogram", "image"])
def test_few_counts_keep_the_activity(normalisation, method):
    scan = counted(2, level=0.3)
    assert 300 < scan.doubles.counts.sum() < 500
    ordered, plain = (
        sum(each.data.sum() for each in tracers.values())
        for tracers in (
            emitomo.separate_tracers(scan, normalisation, method=method, isotopes=ISOTOPES, **own)
            for own in ({}, {"subsets": 1, "iterations": 16})
        )
    )
    assert ordered == pytest.approx(plain, rel=0.1)


@pytest.mark.parametrize(
    ("second", "options", "warning"),
    [
        ({"centre_mm": (0, 0, 15), "seconds": 300}, {}, "times overlap by 100 s"),
        ({"centre_mm": (0, 0, 60), "start_seconds": 100}, {}, "no bed position sees"),
        ({"centre_mm": (0, 0, 15), "start_seconds": 100}, {"isotopes": None}, "decay between"),
        (None, {"rate_index": "triples"}, "`rate_index` has no effect"),
    ],
)
def test_doubts_about_the_beds_are_warned_of(normalisation, second, options, warning):
    beds = [counted(1), *([counted(2, **second)] if second else [])]
    with pytest.warns(EmitomoWarning, match=warning):
        separated(beds, replace(normalisation, detectors=None), **options)


def test_detectors_that_the_scans_own_displace_are_warned_of(normalisation):
    scan = counted(1, normalisation=emitomo.Normalisation(SCANNER, crystals=1))
    with pytest.warns(EmitomoWarning, match="`detectors` of the dual-isotope one are not used"):
        separated(scan, normalisation)


@pytest.mark.parametrize(
    "options",
    ["--time-window 10", "--decay-isotope F-18", "--metz-power 2", "--method image", "--start 0"],
)
def test_the_command_names_an_option_that_has_no_effect(cli, options):
    counted(0, 0.1).save("norm")
    command = "dual-isotope --norm-doubles norm/doubles.hs --norm-triples norm/triples.hs -o out"
    status, _, errors = cli(command, options)
    assert status == 0
    assert f"{options.split()[0]} has no effect without" in errors
