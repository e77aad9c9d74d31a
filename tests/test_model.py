"""A model's methods, against a dense matrix, finite differences and simulated counts."""

from functools import cache

import numpy as np
import pytest

import emitomo
import pet_scenes
from emitomo import simulate
from own_parts import MATRIX, TRUTH, tiny_scan
from scenes import GRID, PHANTOM, assert_close, small_geometry

KINDS = ["spect", "sinograms", "list mode", "stack"]


@cache
def study(kind):
    """A scan in Bq/mL with a background, and its truth."""
    if kind == "spect":
        terms = {"isotope": "Tc-99m", "view_seconds": 600, "background": np.ones((24, 40, 44))}
        phantom = PHANTOM.scaled(1e5)
        return simulate.spect_scan(phantom, small_geometry(12), **terms), phantom.image(GRID)
    if kind == "list mode":
        terms = {"seconds": 5, "efficiencies": pet_scenes.EFFICIENCIES, "window_ns": 4000}
        phantom = pet_scenes.SPOTS.scaled(200)
        events = simulate.pet_events(phantom, pet_scenes.SCANNER, **terms)
        return events, phantom.image(pet_scenes.GRID)
    events, truth = study("list mode")
    if kind == "sinograms":
        return events.sinograms(), truth
    halves = [events.replace(start_seconds=start, seconds=2.5) for start in (0, 2.5)]
    return emitomo.stack([halves[0], halves[1].sinograms()]), truth


@pytest.mark.parametrize("views", [None, [7, 3, 12]])
def test_each_method_is_its_formula(views):
    scan, own = tiny_scan(), slice(None) if views is None else views
    model, system = scan.model(), (scan.gains[..., None] * MATRIX)[own]
    mean, counts, live = system @ TRUTH.ravel() + 2, scan.counts[own], scan.gains[own] > 0
    ratio = np.tensordot(counts / mean, system, 2)
    assert_close(model.mean(TRUTH, views), mean)
    assert_close(model.gains(views), scan.gains[own])
    assert_close(model.sensitivity(views), sensitivity := system.sum(axis=(0, 1)))
    assert_close(model.gradient(TRUTH, views), ratio - sensitivity)
    factor = np.divide(ratio, sensitivity, out=np.ones_like(ratio), where=sensitivity > 0)
    assert_close(model.em_factor(TRUTH, views), factor)
    expected = (counts * np.log(mean) - mean)[live].sum()
    assert model.log_likelihood(TRUTH, views) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_subsets_add_up_and_the_gradient_is_the_slope(kind):
    scan, truth = study(kind)
    model = scan.model(truth.grid)
    x, subsets = model.uniform_image(), model.subsets(5)
    assert_close(sum(model.sensitivity(views) for views in subsets), model.sensitivity())
    assert_close(sum(model.gradient(x, views) for views in subsets), model.gradient(x))
    parts = sum(model.log_likelihood(x, views) for views in subsets)
    assert parts == pytest.approx(model.log_likelihood(x), rel=1e-6)
    way = 0.01 * x * truth.data / truth.data.max()
    for views in (None, subsets[1]):
        rise = model.log_likelihood(x + way, views) - model.log_likelihood(x - way, views)
        assert rise / 2 == pytest.approx((model.gradient(x, views) * way).sum(), rel=1e-3)
    assert_close(x * model.em_factor(x), emitomo.mlem(scan, grid=truth.grid, iterations=1).data)


@pytest.mark.parametrize("kind", KINDS)
def test_the_reconstruction_has_the_activity_and_explains_the_counts(kind):
    scan, truth = study(kind)
    model, image = scan.model(truth.grid), emitomo.reconstruct(scan, grid=truth.grid)
    assert model.unit == image.unit == "Bq/mL"
    found = emitomo.compare(image, truth.data)
    assert found.total_ratio == pytest.approx(1, abs=0.05)
    assert found.smoothed_correlation > 0.9
    if kind in ("spect", "sinograms"):
        mean = model.mean(image)
        residual = scan.counts - mean
        assert abs(residual.sum()) < 0.01 * scan.counts.sum()
        assert (residual**2).sum() / mean.sum() == pytest.approx(1, abs=0.15)


def test_a_stack_of_events_and_sinograms_is_the_sum_of_its_parts():
    scan, truth = study("stack")
    both, *parts = (each.model(truth.grid) for each in (scan, *scan.parts))
    x = both.uniform_image()
    assert_close(both.gradient(x), sum(part.gradient(x) for part in parts))
    assert_close(both.sensitivity(), sum(part.sensitivity() for part in parts))
    assert both.log_likelihood(x) == pytest.approx(sum(part.log_likelihood(x) for part in parts))


def test_events_sinograms_and_a_stack_of_both_get_the_same_beta():
    images = [emitomo.reconstruct(study(kind)[0], grid=pet_scenes.GRID) for kind in KINDS[1:]]
    betas = [image.record["parameters"]["beta"] for image in images]
    assert betas == pytest.approx([betas[0]] * 3, rel=0.1)


def test_wrong_arguments_are_refused():
    model = tiny_scan().model()
    for method in (model.mean, model.gradient, model.log_likelihood, model.em_factor):
        with pytest.raises(emitomo.InputError, match=r"shape \(4, 5, 3\)"):
            method(TRUTH.T)
        with pytest.raises(emitomo.InputError, match="from 0 to 15"):
            method(TRUTH, [16])
        with pytest.raises(emitomo.InputError, match="NaN"):
            method(TRUTH * np.nan)
