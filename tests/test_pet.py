"""PET from simulated photons to Bq/mL."""

from dataclasses import replace

import numpy as np
import pytest

import emitomo
from conftest import thorough
from emitomo import (
    CrystalScanner,
    Events,
    Grid,
    InputError,
    ListModeScan,
    Normalisation,
    PetScan,
    SinogramLayout,
    simulate,
)
from emitomo._core.acquisition import mean_background_of
from emitomo._pet.acquisition import live_fraction_of, prompts_of
from emitomo._pet.layout import bins_of_pairs
from emitomo.simulate._phantom import free_paths
from pet_scenes import BODY, EFFICIENCIES, GRID, SCANNER, SPOTS, flatness
from scenes import correlation

BQ_PER_ML = 2200
CYLINDER = simulate.Phantom([BODY]).scaled(BQ_PER_ML)
METHODS = {
    "osem": lambda scan: emitomo.osem(scan, iterations=3, grid=GRID),
    "mlem": lambda scan: emitomo.mlem(scan, grid=GRID),
    "ems": lambda scan: emitomo.ems(scan, grid=GRID),
    "metz": lambda scan: emitomo.osem(scan, iterations=4, subsets=4, metz_mm=5, grid=GRID),
    "fbp": lambda scan: emitomo.fbp(scan, grid=GRID),
    "ssrb": lambda scan: emitomo.ssrb(scan, filter="ramp", grid=GRID),
    "3drp": lambda scan: emitomo.fbp3d(scan, cutoff=0.8, grid=GRID),
}


@pytest.fixture(scope="module")
def cylinder():
    """Oxygen-15 for a half-life, with a quarter as many randoms as trues, and some dead time."""
    terms = {"efficiencies": EFFICIENCIES, "window_ns": 750, "dead_time_s": 4e-6}
    return simulate.pet_events(CYLINDER, SCANNER, seconds=120, isotope="O-15", **terms)


@pytest.fixture(scope="module")
def spots():
    return simulate.pet_events(
        SPOTS.scaled(500), SCANNER, seconds=100, efficiencies=EFFICIENCIES, window_ns=1500
    )


def test_a_point_source_has_the_rings_solid_angle():
    point = simulate.Phantom([simulate.Sphere(radius_mm=0.01, value=1e5 / (4 / 3 * np.pi * 1e-9))])
    scan = simulate.pet_events(point, SCANNER, seconds=10, isotope="Ge-68", efficiencies=0.5)
    assert len(scan.events) == pytest.approx(1e6 * 0.889 * 0.25 * 21 / np.hypot(21, 110), rel=0.015)


@thorough
def test_the_model_predicts_every_plane_of_the_simulation(cylinder):
    scan = cylinder.sinograms(SinogramLayout(SCANNER, span=3))
    fine = Grid.centred((90, 90, 14), (1.4, 1.4, 3.5))
    mean = scan.expected_counts(CYLINDER.image(fine))
    assert 0.15 < scan.delayeds.sum() / scan.counts.sum() < 0.4
    assert live_fraction_of(scan) < 0.95
    np.testing.assert_allclose(mean.sum(axis=(0, 2)), scan.counts.sum(axis=(0, 2)), rtol=0.025)
    assert np.mean((scan.counts - mean) ** 2 / mean) < 1.4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"span": 3, "mash": 2}], ids=str)
def test_a_cylinder_comes_back_flat_and_in_bq_per_ml(cylinder, method, options):
    image = METHODS[method](cylinder.sinograms(SinogramLayout(SCANNER, **options)))
    assert image.unit == "Bq/mL"
    assert flatness(image, BQ_PER_ML) == pytest.approx(1, abs=0.03)


@thorough
@pytest.mark.parametrize("method", ["osem", "fbp", "ssrb", "3drp"])
def test_so_it_does_from_list_mode(cylinder, method):
    assert flatness(METHODS[method](cylinder), BQ_PER_ML) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    "options",
    [{"span": 3, "max_ring_difference": 1}, {"span": 2, "bin_mm": 3.5, "bins": 45}],
    ids=str,
)
@pytest.mark.parametrize("method", ["osem", "fbp", "3drp"])
def test_so_it_does_in_2d_and_after_arc_correction(cylinder, method, options):
    layout = SinogramLayout(SCANNER, **options)
    assert flatness(METHODS[method](cylinder.sinograms(layout)), BQ_PER_ML) == pytest.approx(
        1, abs=0.03
    )


@pytest.mark.parametrize(
    "change", [{"mu": None}, {"randoms": "none"}, {"dead_time_s": 0}, {"isotope": "F-18"}], ids=str
)
def test_each_term_matters(cylinder, change):
    image = METHODS["osem"](cylinder.replace(**change).sinograms())
    assert abs(flatness(image, BQ_PER_ML).mean() - 1) > 0.04


@pytest.mark.parametrize("method", METHODS)
def test_spots_come_back_in_their_places(spots, method):
    image, truth = METHODS[method](spots.sinograms()).smoothed(6), SPOTS.image(GRID).smoothed(6)
    flipped = (correlation(np.flip(image.data, axis), truth) for axis in range(3))
    assert correlation(image, truth) > 0.95 > 0.8 > max(flipped)


@thorough
@pytest.mark.parametrize(
    "grid", [GRID, Grid.centred((50, 50, 9), (2.5, 2.5, 4.6), axes="RAS")], ids=["in step", "not"]
)
def test_list_mode_and_sinograms_give_one_image(spots, grid):
    likelihoods = [], []
    listed, binned = (
        emitomo.mlem(
            scan,
            iterations=3,
            grid=grid,
            callback=lambda step, to=to: to.append(step.log_likelihood),
        )
        for scan, to in zip((spots, spots.sinograms()), likelihoods, strict=True)
    )
    assert emitomo.compare(listed, binned).rms_error_percent < 0.05
    np.testing.assert_allclose(*np.diff(likelihoods), rtol=1e-3)
    assert np.array_equal(
        emitomo.mlem(spots.replace(), iterations=3, grid=grid, threads=3).data, listed.data
    )


@thorough
def test_a_table_of_crystals_gives_the_image_of_its_rings(spots):
    order = np.random.default_rng(0).permutation(len(SCANNER))
    table, events = CrystalScanner(SCANNER.positions_mm[np.argsort(order)]), spots.events
    scan = spots.replace(
        events=Events(order[events.crystal_a], order[events.crystal_b], delayed=events.delayed),
        scanner=table,
        normalisation=Normalisation(table, crystals=EFFICIENCIES[np.argsort(order)]),
        resolution_mm=0,
    )
    ours, rings = (emitomo.osem(each, grid=GRID) for each in (scan, spots.replace(resolution_mm=0)))
    assert correlation(ours.smoothed(6), rings.smoothed(6)) > 0.998
    assert ours.data.sum() == pytest.approx(
        rings.data.sum() * (7 / 7.2) ** -2, rel=0.02
    )  # its crystals are square


@pytest.mark.parametrize("options", [{}, {"span": 3, "mash": 2}], ids=str)
def test_smoothed_randoms_are_unbiased_and_far_less_noisy(options):
    layout, random = SinogramLayout(SCANNER, **options), np.random.default_rng(0)
    a, b = np.tril_indices(len(SCANNER), -1)
    bins, singles = (
        bins_of_pairs(layout, a, b),
        EFFICIENCIES * (1.3 + np.sin(np.arange(len(SCANNER)) / 40)),
    )
    mean = np.bincount(bins[bins >= 0], 6 * (singles[a] * singles[b])[bins >= 0]).reshape(
        layout.shape
    )
    scan = PetScan(0 * mean, layout, delayeds=random.poisson(mean))
    smooth, raw = (mean_background_of(scan.replace(randoms=way)) for way in ("smooth", "raw"))
    assert smooth.sum() == pytest.approx(raw.sum(), rel=1e-3)
    assert np.std(smooth - mean) < (0.6 if options else 0.15) * np.std(raw - mean)


@pytest.fixture(scope="module")
def gapped():
    """A scanner with gaps, its scan of a wide cylinder, and its scan of the usual one."""
    scanner = replace(SCANNER, gap_every=12)
    wide = simulate.Phantom([replace(BODY, radius_mm=75, centre_mm=(2, 0, 0), value=1000)])
    terms = {"seconds": 75, "efficiencies": EFFICIENCIES, "window_ns": 300}
    return [simulate.pet_events(each, scanner, **terms) for each in (wide, CYLINDER)]


@thorough
@pytest.mark.parametrize("options", [{}, {"span": 3}], ids=str)
def test_a_cylinder_normalises_absolutely_gaps_included(gapped, options):
    wide, scan = (each.sinograms(SinogramLayout(each.scanner, **options)) for each in gapped)
    # The scanner is not told of its gaps.
    wide, scan = (each.replace(layout=SinogramLayout(SCANNER, **options)) for each in (wide, scan))
    fitted = emitomo.normalisation_from_cylinder(
        wide, radius_mm=75, bq_per_ml=1000, centre_mm=(2, 0)
    )
    gaps = np.arange(len(SCANNER)) % 12 == 0
    assert not fitted.crystals[gaps].any()
    assert correlation(fitted.crystals[~gaps], EFFICIENCIES[~gaps]) > (0.85 if options else 0.98)
    for method in ("osem", "fbp", "3drp"):
        image = METHODS[method](scan.replace(normalisation=fitted))
        assert (image.unit, flatness(image, BQ_PER_ML)) == (
            "Bq/mL",
            pytest.approx(1, abs=0.04),
        )


@thorough
def test_a_table_of_crystals_is_normalised_from_its_events(gapped):
    table = CrystalScanner(SCANNER.positions_mm)
    wide, scan = (each.replace(scanner=table) for each in gapped)
    fitted = emitomo.normalisation_from_cylinder(
        wide, radius_mm=75, bq_per_ml=1000, centre_mm=(2, 0)
    )
    image = emitomo.osem(scan.replace(normalisation=fitted), grid=GRID)
    assert flatness(image, BQ_PER_ML) == pytest.approx(1, abs=0.04)


def test_blank_and_transmission_scans_give_the_efficiencies_the_map_and_the_activity(cylinder):
    layout, random = SinogramLayout(SCANNER), np.random.default_rng(1)
    a, b = np.tril_indices(len(SCANNER), -1)
    a, b, bins = (
        each[bins_of_pairs(layout, a, b) >= 0] for each in (a, b, bins_of_pairs(layout, a, b))
    )
    starts, ends = SCANNER.positions_mm[a].T, SCANNER.positions_mm[b].T
    lengths = np.linalg.norm(ends - starts, axis=0)
    passed = np.exp(-free_paths(CYLINDER, starts, (ends - starts) / lengths, both_ways=True))
    rates = EFFICIENCIES[a] * EFFICIENCIES[b] * (np.hypot(*(ends - starts)[:2]) / lengths) ** 4
    blank, transmission = (
        PetScan(
            random.poisson(np.bincount(bins, seconds * rates * share)).reshape(layout.shape),
            layout,
            seconds=seconds,
        )
        for seconds, share in ((900, 1), (400, passed))
    )
    mu = emitomo.attenuation_from_transmission(transmission, blank)
    assert flatness(mu, 0.0096) == pytest.approx(1, abs=0.02)
    fitted = emitomo.normalisation_from_blank(blank)
    np.testing.assert_allclose(fitted.crystals, EFFICIENCIES / EFFICIENCIES.mean(), rtol=0.02)
    scan = cylinder.sinograms().replace(mu=mu, normalisation=fitted)
    assert METHODS["osem"](scan).unit == "arbitrary"
    image = METHODS["osem"](scan.replace(calibration_factor=EFFICIENCIES.mean() ** -2))
    assert (image.unit, flatness(image, BQ_PER_ML)) == ("Bq/mL", pytest.approx(1, abs=0.03))
    with pytest.raises(InputError, match="swapped"):
        emitomo.attenuation_from_transmission(blank, transmission)


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("term", ["lower_window", "background_frame"])
def test_scatter_and_a_background_frame_are_taken_out(term, listed):
    """The haze stands for either. In the side scan it is 2.5 times as strong."""
    haze = simulate.Phantom([replace(BODY, radius_mm=70, value=450, mu_per_cm=0)])
    terms = {"seconds": 25, "isotope": "O-15", "efficiencies": EFFICIENCIES}
    clean, extra = (
        simulate.pet_events(each, SCANNER, **terms, seed=1) for each in (CYLINDER, haze)
    )
    side = simulate.pet_events(haze.scaled(2.5), SCANNER, **terms, seed=2)
    given = {"lower_window": side, "scatter_factor": 0.4}
    if term == "background_frame":
        side = simulate.pet_events(
            haze.scaled(2 ** (45 / 122.24)), SCANNER, **terms | {"seconds": 45}
        )
        given = {"background_frame": side}
    hazy = clean.replace(events=Events.joined([clean.events, extra.events]))
    for scan, low, high in ((hazy, 1.2, 2), (hazy.replace(**given), 0.96, 1.04)):
        values = flatness(METHODS["osem"](scan if listed else scan.sinograms()), BQ_PER_ML)
        assert low < values.min() <= values.max() < high


@thorough
def test_frames_are_each_corrected_to_time_zero(cylinder):
    with pytest.warns(emitomo.EmitomoWarning, match="covers 4 s of .* not by their number"):
        cylinder.frames(4)
    frames = cylinder.replace(randoms="smooth").frames([20, 40, 60])
    assert sum(prompts_of(frame) for frame in frames) == prompts_of(cylinder)
    dynamic = emitomo.DynamicImage.from_frames([emitomo.osem(frame, grid=GRID) for frame in frames])
    assert (dynamic.start_seconds.tolist(), dynamic.seconds.tolist()) == ([0, 20, 60], [20, 40, 60])
    assert [flatness(dynamic.frame(n), BQ_PER_ML).mean() for n in range(3)] == pytest.approx(
        [1] * 3, abs=0.02
    )


@pytest.mark.parametrize("options", [{"smooth_mm": 4}, {"metz_mm": 6}], ids=str)
def test_filters_within_em_lower_the_noise(cylinder, options):
    scan, core = cylinder.sinograms(), np.s_[15:28, 14:26, 2:9]
    plain, steady = (
        emitomo.osem(scan, iterations=4, subsets=4, grid=GRID, **each).data[core]
        for each in ({}, options)
    )
    assert steady.mean() == pytest.approx(plain.mean(), rel=0.02)
    assert steady.std() < 0.85 * plain.std()


@pytest.mark.parametrize("scale", [1e12, 1e-12])
@pytest.mark.parametrize("method", ["osem", "3drp"])
def test_scaled_sinograms_give_a_scaled_image(spots, scale, method):
    scan = spots.sinograms()
    scaled = scan.replace(counts=scan.counts * scale, delayeds=scan.delayeds * scale)
    expected = METHODS[method](scan).data
    np.testing.assert_allclose(
        METHODS[method](scaled).data / scale, expected, atol=1e-4 * expected.max()
    )


def test_no_events_give_a_zero_image():
    with pytest.warns(emitomo.EmitomoWarning, match="no counts"):
        assert not emitomo.mlem(ListModeScan(Events([], []), SCANNER), grid=GRID).data.any()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda s: s.replace(events=Events([1, 2], [50, 576])).sinograms(),
            "event 2 names the unknown crystal 576",
        ),
        (lambda s: Events([1.5], [2]), "crystal's number"),
        (lambda s: PetScan(np.ones((48, 35, 57)), SinogramLayout(SCANNER)), "fit its scanner"),
        (
            lambda s: s.replace(normalisation=Normalisation(replace(SCANNER, radius_mm=99))),
            "another scanner",
        ),
        (lambda s: s.replace(isotope="Tc-99m"), "no positrons"),
        (lambda s: s.replace(lower_window=s), "`scatter_factor`"),
        (lambda s: emitomo.osem(s.replace(dead_time_s=1)), "too long"),
        (lambda s: s.frames([60, 60, 60]), "after the 100 s scan"),
        (
            lambda s: s.sinograms(SinogramLayout(SCANNER, span=3)).sinograms(
                SinogramLayout(SCANNER)
            ),
            "finer",
        ),
        (lambda s: SinogramLayout(SCANNER, mash=5), "divide the scanner's 48 views"),
        (lambda s: SinogramLayout(SCANNER, segments=[(0, 2), (2, 3)]), "overlap"),
        (lambda s: replace(SCANNER, crystals_per_ring=97), "even number"),
        (
            lambda s: emitomo.fbp(ListModeScan(s.events, CrystalScanner(SCANNER.positions_mm))),
            "regular rings",
        ),
    ],
)
def test_what_is_impossible_is_refused(spots, build, message):
    with pytest.raises(InputError, match=message):
        build(spots)
