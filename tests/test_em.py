import numpy as np
import pytest
from scipy.stats import poisson

import emitomo
from conftest import thorough
from emitomo import Grid, SpectScan, simulate
from oracle import system_matrix
from scenes import GRID, PHANTOM, correlation, small_geometry


@pytest.fixture(scope="module")
def scan():
    return simulate.spect_scan(PHANTOM, small_geometry(), total_counts=2e6)


def test_matches_the_textbook_update_where_subsets_do_not_divide_the_views():
    geometry, grid = small_geometry(7), Grid.centred((9, 10, 8), 3.1)
    scan = simulate.spect_scan(PHANTOM, geometry, total_counts=1e6, blur=False)
    matrix, counts = system_matrix(geometry, grid), scan.counts.ravel()
    subset_of_row = np.repeat(np.arange(14) % 7 % 3, 40 * 44)
    expected = np.ones(grid.size)
    for subset in [0, 1, 2] * 2:
        rows, measured = matrix[subset_of_row == subset], counts[subset_of_row == subset]
        mean = rows @ expected
        ratio = np.divide(measured, mean, out=np.zeros_like(mean), where=mean > 0)
        expected *= rows.T @ ratio / np.ravel(rows.sum(axis=0))
    image = emitomo.osem(scan, iterations=2, subsets=3, grid=grid, support=np.ones(grid.shape))
    np.testing.assert_allclose(image.data.ravel(), expected, atol=2e-4 * expected.max())


def test_mlem_keeps_the_counts_and_raises_the_likelihood(scan):
    steps = []
    image = emitomo.mlem(scan, iterations=8, grid=GRID, callback=steps.append)
    assert [step.number for step in steps] == list(range(1, 9))
    assert np.array_equal(steps[-1].image.data, image.data)
    projector = scan.projector(GRID)
    means = [projector.forward(step.image).astype(float) for step in steps]
    assert [mean.sum() for mean in means] == pytest.approx([scan.counts.sum()] * 8, rel=1e-5)
    gains = np.diff([step.log_likelihood for step in steps])
    assert (gains > 0).all()
    independent = np.diff([poisson.logpmf(scan.counts, mean).sum() for mean in means])
    np.testing.assert_allclose(gains, independent, rtol=1e-4)


@pytest.mark.parametrize("voxel_mm", [0.8, 2.0, (1.0, 1.5, 2.5)])
def test_values_are_the_phantoms_at_any_voxel_size(voxel_mm):
    scan = simulate.spect_scan(PHANTOM, small_geometry(), noise=False, blur=False)
    grid = Grid.centred(np.ceil(np.divide(36, voxel_mm)).astype(int), voxel_mm)
    image, truth = emitomo.osem(scan, iterations=6, grid=grid), PHANTOM.image(grid)
    assert image.data.sum() == pytest.approx(truth.data.sum(), rel=0.01)
    # A bilinear splat is wider than a pixel, so EM sharpens the smallest sphere beyond the truth.
    assert correlation(image, truth) > 0.95
    assert emitomo.compare(image, truth).smoothed_correlation > 0.995


@pytest.mark.parametrize("scale", [1e12, 1e-12])
def test_scaled_data_give_a_scaled_image(scan, scale):
    plain = emitomo.osem(scan, grid=GRID).data
    scaled = emitomo.osem(SpectScan(scan.counts * scale, scan.geometry), grid=GRID).data
    np.testing.assert_allclose(scaled / scale, plain, atol=1e-5 * plain.max())


def test_zero_counts_give_a_zero_image(scan):
    with pytest.warns(emitomo.EmitomoWarning, match="no counts"):
        image = emitomo.osem(SpectScan(0 * scan.counts, scan.geometry), grid=GRID)
    assert not image.data.any()


@thorough
def test_few_counts_give_a_finite_image():
    scan = simulate.spect_scan(PHANTOM, small_geometry(), total_counts=300)
    image = emitomo.mlem(scan, iterations=60, grid=GRID)
    assert scan.projector(GRID).forward(image).sum() == pytest.approx(scan.counts.sum(), rel=1e-4)


@thorough
def test_a_subset_without_counts_is_reported(scan):
    counts = scan.counts.copy()
    counts[3::8] = 0
    with pytest.raises(emitomo.InputError, match="a subset of the 8 holds no counts"):
        emitomo.osem(SpectScan(counts, scan.geometry), grid=GRID, subsets=8)


@pytest.mark.parametrize("method", [emitomo.osem, emitomo.fdk])
def test_decay_is_modelled_from_the_view_times(method):
    steady = simulate.spect_scan(PHANTOM, small_geometry(), noise=False)
    starts, seconds, half_life = 100.0 * np.arange(48), 80, 1500
    moments = starts[:, None] + (np.arange(1000) + 0.5) * seconds / 1000
    exposure = seconds * (0.5 ** (moments / half_life)).mean(axis=1)
    decaying = SpectScan(
        steady.counts * exposure[:, None, None],
        steady.geometry,
        view_seconds=seconds,
        start_seconds=starts,
        isotope=emitomo.Isotope("test", half_life_s=half_life, lines=[(140, 1)]),
    )
    expected, actual = (method(each, grid=GRID).data for each in (steady, decaying))
    assert actual.sum() == pytest.approx(expected.sum(), rel=0.005)
    assert correlation(actual, expected) > 0.99


@pytest.mark.parametrize("name", ["Tc-99m", "99mTc", "TC99M", "^99m^Technetium", "technetium 99m"])
def test_isotopes_have_many_spellings(name):
    assert emitomo.Isotope.named(name).half_life_s == pytest.approx(6.01 * 3600, rel=1e-3)


def test_activity_stays_within_the_support(scan):
    mask = simulate.Phantom([simulate.Sphere(radius_mm=14)]).image(Grid.centred(40, 1.0))
    image = emitomo.osem(scan, grid=GRID, support=mask, support_radius_mm=12)
    x, y, z = GRID.coordinates()
    radial, distance = np.hypot(x, y) + 0 * z, np.sqrt(x * x + y * y + z * z)
    assert not image.data[(radial > 12) | (distance > 15)].any()
    assert image.data[(radial < 12) & (distance < 13)].all()


def test_the_default_grid_holds_the_phantom(scan):
    image = emitomo.osem(scan)
    assert correlation(image, PHANTOM.image(image.grid)) > 0.9


def test_the_progress_bar_reaches_its_end(scan, capsys):
    emitomo.osem(scan, grid=GRID)
    assert capsys.readouterr() == ("", "")
    emitomo.osem(scan, grid=GRID, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"iterations": 0}, "iterations"),
        ({"subsets": 2.5}, "subsets"),
        ({"subsets": 49}, "more than the 48 views"),
        ({"threads": 0}, "threads"),
        ({"support": np.zeros(GRID.shape)}, "no voxel"),
        ({"grid": Grid.centred(4, 1, centre_mm=(0, 0, 5000))}, "no view sees"),
    ],
)
def test_bad_options_are_refused(scan, options, message):
    with pytest.raises(emitomo.InputError, match=message):
        emitomo.osem(scan, **{"grid": GRID} | options)


@pytest.mark.parametrize(
    ("value", "word"), [(np.nan, "NaN"), (np.inf, "infinite"), (-1, "negative")]
)
def test_impossible_counts_are_refused(scan, value, word):
    counts = scan.counts.copy()
    counts[3, 4, 5] = value
    with pytest.raises(emitomo.InputError, match=rf"{word}.*\(3, 4, 5\)"):
        SpectScan(counts, scan.geometry)
