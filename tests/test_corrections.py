"""Scatter, uniformity, the prior and the post-filter."""

import numpy as np
import pytest
from scipy import ndimage

import emitomo
from emitomo import Grid, Image, SpectScan, simulate
from emitomo._core.division import Division
from emitomo._recon.one_step_late import MedianRootPrior
from oracle import system_matrix
from scenes import GRID, PHANTOM, correlation, small_geometry


@pytest.fixture(scope="module")
def scan():
    return simulate.spect_scan(PHANTOM, small_geometry(), total_counts=2e6, noise=False)


def window(scan, *levels):
    """The counts of a spectrum of scatter that falls linearly, to nothing at 200 keV."""
    ranges = np.reshape(levels, (-1, 2))
    share = (np.diff(ranges).ravel() * (200 - ranges.mean(axis=1))).sum() / 5000
    shape = ndimage.gaussian_filter(scan.counts, (0, 7, 7))
    return scan.replace(counts=share * shape, window_kev=ranges)


def test_triple_windows_of_unequal_width_give_a_linear_spectrum(scan):
    peak, lower, upper = window(scan, 126, 154), window(scan, 116, 124), window(scan, 159, 161)
    estimate = emitomo.scatter_estimate(peak, lower, upper, fwhm_pixels=0)
    np.testing.assert_allclose(estimate, peak.counts, rtol=1e-5, atol=1e-6)

    measured = scan.replace(counts=scan.counts + peak.counts, window_kev=(126, 154))
    background = emitomo.scatter_estimate(measured, lower, upper)
    clean, corrected, uncorrected = (
        emitomo.osem(each, iterations=5, grid=GRID).data.sum()
        for each in (scan, measured.replace(background=background), measured)
    )
    assert corrected == pytest.approx(clean, rel=0.01)
    assert uncorrected > 1.15 * clean


def test_one_side_window_is_scaled_by_the_factor_and_the_widths(scan):
    peak, side = window(scan, 126, 140, 150, 160), window(scan, 90, 120)
    estimate = emitomo.scatter_estimate(peak, side, factor=0.8)
    assert estimate.sum() == pytest.approx(0.8 * 24 / 30 * side.counts.sum(), rel=1e-4)
    with pytest.raises(emitomo.InputError, match="`widths_kev`"):
        emitomo.scatter_estimate(scan, side)
    given = emitomo.scatter_estimate(scan, side, factor=0.8, widths_kev=[24, 30])
    assert np.array_equal(given, estimate)


def test_matches_the_textbook_update_with_background_efficiency_and_prior():
    geometry, grid = small_geometry(5).replace(heads=[0, 1]), Grid.centred((9, 10, 8), 3.1)
    random = np.random.default_rng(3)
    maps = random.uniform(0.5, 1.5, (2, 40, 44)) * (random.random((2, 40, 44)) > 0.1)
    model = {"uniformity": maps, "background": random.uniform(0, 50, geometry.shape), "blur": False}
    scan = simulate.spect_scan(PHANTOM, geometry, total_counts=1e6, **model)
    gains = np.repeat(maps, 5, axis=0).ravel()
    matrix = system_matrix(geometry, grid).multiply(gains[:, None]).tocsr()
    expected = np.full(grid.size, scan.counts.ravel()[gains > 0].sum() / matrix.sum())
    for _ in range(4):
        median = ndimage.median_filter(expected.reshape(grid.shape), 3, mode="nearest").ravel()
        ratio = scan.counts.ravel() / (matrix @ expected + scan.background.ravel())
        penalty = 1 + 0.3 * (expected - median) / median
        expected *= matrix.T @ ratio / np.ravel(matrix.sum(axis=0)) / penalty
    image = emitomo.mlem(scan, iterations=4, mrp=0.3, grid=grid, support=np.ones(grid.shape))
    np.testing.assert_allclose(image.data.ravel(), expected, atol=2e-4 * expected.max())


@pytest.mark.parametrize("method", [emitomo.osem, emitomo.fbp])
def test_a_flood_undoes_uneven_hot_and_dead_pixels(scan, method):
    random = np.random.default_rng(0)
    efficiency = np.tile(1 + 0.4 * np.sin(np.arange(44) * 1.1), (40, 1))
    hot, silent = random.random((2, 40, 44)) < 0.02
    maps = emitomo.uniformity_map(900 * efficiency * ~silent + 1e6 * hot, dead=hot)
    assert np.array_equal(maps == 0, hot | silent)
    assert maps[maps > 0].mean() == pytest.approx(1)
    uneven = scan.replace(counts=scan.counts * efficiency * ~silent + 500 * hot)
    clean, corrected, uncorrected = (
        method(each, grid=GRID) for each in (scan, uneven.replace(uniformity=maps), uneven)
    )
    assert correlation(corrected, clean) > 0.995 > 0.95 > correlation(uncorrected, clean)
    assert corrected.data.sum() == pytest.approx(clean.data.sum(), rel=0.02)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 17), (5, 4, 50)])
def test_the_prior_takes_scipys_median(kernel, shape):
    image = np.random.default_rng(0).integers(1, 40, shape).astype("f4")
    expected = 0.5 + 0.5 * image / ndimage.median_filter(image, 3, mode="nearest")
    whole = Division(emitomo.Blur(Grid.centred(shape, 1.0), 1.0))
    penalty = MedianRootPrior(0.5, kernel, 2).divisor(image, whole)
    np.testing.assert_allclose(penalty, expected, rtol=1e-6)


def test_the_prior_lowers_the_noise_and_keeps_the_activity():
    noisy = simulate.spect_scan(PHANTOM, small_geometry(), total_counts=2e5)
    plain, regular = (emitomo.osem(noisy, iterations=8, mrp=m, grid=GRID).data for m in (0, 0.3))
    uniform = ndimage.binary_erosion(np.isclose(PHANTOM.image(GRID).data, 0.1))
    assert regular[uniform].std() < 0.5 * plain[uniform].std()
    assert regular.sum() == pytest.approx(plain.sum(), rel=0.05)


def test_the_post_filter_has_its_width_in_mm_and_keeps_the_total():
    grid = Grid.centred((41, 31, 21), (0.5, 0.8, 1.1))
    point = np.zeros(grid.shape)
    point[20, 15, 10] = 1
    smooth = Image(point, grid, unit="Bq/mL").smoothed(4)
    assert (smooth.unit, smooth.data.sum()) == ("Bq/mL", pytest.approx(1))
    widths = [2.3548 * np.sqrt((smooth.data * mm**2).sum()) for mm in grid.coordinates()]
    assert widths == pytest.approx([4, 4, 4], rel=0.005)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda s: s.replace(uniformity=np.ones((3, 40, 44))), "one for each"),
        (lambda s: s.replace(background=-s.counts), "negative"),
        (lambda s: s.replace(window_kev=(154, 126)), "lower to an upper"),
        (lambda s: s.replace(calibration_cps_per_mbq=90), "`isotope`"),
        (lambda s: emitomo.osem(s, mrp=1), "below 1"),
        (lambda s: emitomo.osem(s.replace(rays=0)), "rays"),
        (lambda s: emitomo.scatter_estimate(s), "one or two"),
        (lambda s: emitomo.uniformity_map(np.zeros((4, 4))), "no counts"),
        (lambda s: emitomo.attenuation_from_outline(s), "`isotope`"),
        (lambda s: SpectScan(s.counts, s.geometry, isotope="Tc-99m"), "`view_seconds`"),
    ],
)
def test_impossible_terms_are_refused(scan, build, message):
    with pytest.raises(emitomo.InputError, match=message):
        build(scan)
