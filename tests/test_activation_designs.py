"""Tests against zero, F tests, covariates, two sides, and what SnPM's users set."""

import itertools
import json
import os
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import ndimage, stats
from statsmodels.stats.anova import AnovaRM

import emitomo
from conftest import slow, thorough
from emitomo import Design, EmitomoWarning, Grid, Image, InputError
from emitomo._demo.brain import tissues
from emitomo._plot.activation_report import report
from oracle import tfce
from test_activation import AGE, CONDITION, GRID, SCORE, SUBJECT, Y, analyse, indicators, scans


def contrasts(count, seed=0):
    return scans(count, seed) - 50


def statistic(maps):
    return maps["statistic"].data.ravel()


def statsmodels_f(values, tested, *others):
    matrix = np.column_stack([tested, *others]).astype(float)
    rows = np.eye(matrix.shape[1])[: np.column_stack([tested]).shape[1]]
    return [sm.OLS(v, matrix).fit().f_test(rows).fvalue for v in values.reshape(len(values), -1).T]


def shares(null, own):
    return (np.reshape(null, (-1, 1)) >= np.ravel(own) - 1e-9).mean(axis=0)


@thorough
def test_the_shared_one_sample_case(cases, cli):
    case = cases / "brain/one-sample"
    words = "--contrast change --no-realign --smooth 0 --global none -o out --mask"
    assert cli("activation", case / "design.tsv", words, case / "mask.nii.gz")[::2] == (0, "")
    t, p = (emitomo.read_image(f"out/{name}.nii.gz").data for name in ("statistic", "p-fwe"))
    assert (t[4, 4, 4], p[4, 4, 4]) == (pytest.approx(39.16, abs=0.005), 1 / 64)


@pytest.mark.parametrize(
    ("contrast", "columns"),
    [
        ("mean", {}),
        ("mean", {"subject": range(8)}),
        ("con", {"subject": range(8), "condition": ["con"] * 8}),
    ],
)
def test_a_one_sample_test_is_scipys(contrast, columns):
    values = contrasts(8)
    maps = analyse(values, contrast, {"two_sided": True}, **columns)
    assert maps["statistic"].data == pytest.approx(stats.ttest_1samp(values, 0)[0], abs=1e-6)
    flipped = stats.permutation_test([values], np.mean, permutation_type="samples")
    assert maps["p-uncorrected"].data == pytest.approx(flipped.pvalue)
    assert statistic(analyse(values, f"-{contrast}", **columns)) == pytest.approx(-statistic(maps))


def test_a_name_alone_picks_its_images_and_takes_covariates():
    values, columns = Y - Y.mean(axis=0), {"subject": SUBJECT, "condition": CONDITION}
    columns["scores"] = {"age": AGE}
    maps = analyse(values, "task", {"covariates": "age"}, **columns)
    means = values[1::3].reshape(6, 2, -1).mean(axis=1)
    expected = statsmodels_f(means, np.ones(6), AGE[::6] - AGE.mean())
    assert statistic(maps) ** 2 == pytest.approx(expected, rel=1e-4, abs=1e-6)
    values = contrasts(12)
    maps = analyse(values, "ill", subject=range(12), group=["ill", "well"] * 6)
    assert maps["statistic"].data == pytest.approx(stats.ttest_1samp(values[::2], 0)[0], abs=1e-6)


def test_f_between_subjects_is_scipys():
    values, group = scans(7), np.array(list("aabbccc"))
    ways = np.array(sorted(set(itertools.permutations(group))))
    null = np.array([stats.f_oneway(*(values[w == g] for g in "abc"))[0] for w in ways])
    true = null[(ways == group).all(axis=1)][0]
    for contrast in ("group", "a - b, b - c", "a - c, b - c, a - b"):
        maps = analyse(values, contrast, subject=range(7), group=group)
        assert (maps["statistic"].unit, maps["statistic"].data) == ("F", pytest.approx(true))
        assert maps["p-fwe"].data.ravel() == pytest.approx(shares(null.max((1, 2, 3)), true))


def test_f_within_subjects_is_that_of_statsmodels():
    columns = {"subject": SUBJECT, "condition": CONDITION, "scores": {"score": SCORE, "age": AGE}}
    own = indicators(CONDITION)[:, 1:], indicators(SUBJECT)
    assert statistic(analyse(Y, "condition", **columns)) == pytest.approx(statsmodels_f(Y, *own))

    found = statistic(analyse(Y, "condition", {"level": "subjects"}, **columns))
    table = pd.DataFrame({"subject": SUBJECT, "condition": CONDITION, "y": Y[:, 0, 0, 1]})
    repeated = AnovaRM(table, "y", "subject", ["condition"], aggregate_func="mean").fit()
    assert found[1] == pytest.approx(repeated.anova_table["F Value"].item())

    means = (Y[:, 0, 0, 1].reshape(6, 2, 3).mean(axis=1)).ravel()
    cells = np.tile(np.eye(3)[:, 1:], (6, 1)), np.repeat(np.eye(6), 3, axis=0)
    expected = statsmodels_f(means, cells[0] * AGE[::2, None], *cells)
    assert statistic(analyse(Y, "condition * age", **columns))[1:2] == pytest.approx(expected)


def test_several_contrast_images_of_each_subject_are_tested_together():
    values, names = contrasts(12), np.array(["a", "b"] * 6)
    maps = analyse(values, "a, b", subject=np.arange(12) // 2, condition=names)
    assert statistic(maps) == pytest.approx(statsmodels_f(values, indicators(names)))
    assert maps.record["relabellings"] == 64


@pytest.mark.parametrize("contrast", ["score", "mean"])
def test_freedman_and_lanes_test_shuffles_the_residuals(contrast):
    values, covariate = contrasts(6).reshape(6, -1), SCORE[:6] + SCORE[6:12]
    centred = (covariate - covariate.mean())[:, None]
    if contrast == "score":
        nuisance, tested = np.column_stack([centred, np.ones(6)]), SCORE[:6]
        shuffles = [np.eye(6)[list(order)] for order in itertools.permutations(range(6))]
    else:
        nuisance, tested = centred, np.ones(6)
        shuffles = [np.diag(signs) for signs in itertools.product((1, -1), repeat=6)]
    fitted = nuisance @ np.linalg.lstsq(nuisance, values, rcond=None)[0]
    whole = np.column_stack([tested, nuisance])

    def t(y):
        beta, squares, *_ = np.linalg.lstsq(whole, y, rcond=None)
        return beta[0] / np.sqrt(squares / (6 - len(beta)) * np.linalg.inv(whole.T @ whole)[0, 0])

    null = np.array([t(fitted + each @ (values - fitted)) for each in shuffles])
    options = {"covariates": "other", "covariate_method": "freedman-lane"}
    scores = {"score": SCORE[:6], "other": covariate}
    maps = analyse(
        values.reshape(6, *GRID.shape), contrast, options, subject=range(6), scores=scores
    )
    assert statistic(maps) == pytest.approx(null[0], abs=1e-5)
    assert maps["p-fwe"].data.ravel() == pytest.approx(shares(null.max(axis=1), null[0]))


def test_a_covariate_that_goes_with_the_effect_is_warned_of():
    scores = {"dose": np.arange(12.0), "weight": np.arange(12) + 2 * SCORE[:12]}
    with pytest.warns(EmitomoWarning, match="correlation of 0.9.* with weight.*freedman-lane"):
        analyse(scans(12), "dose", {"covariates": "weight"}, subject=range(12), scores=scores)


@thorough
def test_mass_and_tfce_on_both_sides_equal_an_enumeration():
    values = ndimage.gaussian_filter(contrasts(6), (0, 0.8, 0.8, 0.8))
    values[:, :2, :3] -= 0.4
    values = values.astype(np.float32).astype(float)
    signs = np.reshape(list(itertools.product((1, -1), repeat=6)), (-1, 6, 1, 1, 1))
    null, bar = stats.ttest_1samp(signs * values, 0, axis=1)[0], stats.t.isf(0.025, 5)

    def masses(t):
        numbers = ndimage.label(t > bar, ndimage.generate_binary_structure(3, 2))[0]
        return np.bincount(numbers.ravel(), (t - bar).ravel())[numbers] * (numbers > 0)

    options = {"two_sided": True, "cluster_p": 0.05, "cluster_statistic": "mass", "tfce": True}
    maps = analyse(values, "mean", options)
    for name, of in (("p-cluster", masses), ("p-tfce", lambda t: tfce(np.round(t * 64) / 64))):
        each = np.array([of(t) + of(-t) for t in null])
        assert maps[name].data.ravel() == pytest.approx(shares(each.max((1, 2, 3)), each[0])), name
    lowest = min(maps.peaks, key=lambda peak: peak["statistic"])
    assert lowest["statistic"] == pytest.approx(null[0].min())
    assert lowest["cluster_mass"] == pytest.approx(masses(-null[0]).max())
    assert report(maps).get_suptitle()


def test_the_threshold_of_an_f_is_that_of_its_p():
    maps = analyse(Y, "condition", {"cluster_p": 0.01}, subject=SUBJECT, condition=CONDITION)
    assert maps.record["cluster_threshold"] == pytest.approx(stats.f.isf(0.01, 2, 28))


LANE = {"covariates": "other", "covariate_method": "freedman-lane"}
SUBJECTS, THIRDS = {"subject": range(12)}, np.arange(12) % 3
NULL_STUDIES = {
    "one sample": ("mean", LANE, SUBJECTS),
    "two sides": ("score", LANE | {"two_sided": True}, SUBJECTS),
    "F between": ("group", LANE, SUBJECTS | {"group": THIRDS}),
    "F within": ("condition", LANE, {"subject": np.arange(12) // 3, "condition": THIRDS}),
    "F of subjects": (
        "condition",
        LANE | {"level": "subjects"},
        {"subject": np.arange(36) // 3, "condition": np.arange(36) % 3},
    ),
}


@thorough
@pytest.mark.parametrize("count", [100, slow(int(os.environ.get("EMITOMO_NULL_STUDIES", 400)))])
@pytest.mark.parametrize("name", NULL_STUDIES)
def test_null_studies_with_a_correlated_covariate_hold_five_percent(name, count):
    contrast, options, columns = NULL_STUDIES[name]
    options = options | {"cluster_p": 0.05, "cluster_statistic": "mass", "tfce": True}
    size, least = len(columns["subject"]), []
    for n in range(count):
        score = np.arange(size) % 3 * 1.0
        other = score + 0.6 * np.random.default_rng([n, 1]).normal(size=size)  # r is about 0.8
        values = contrasts(size, n) + (other - other.mean())[:, None, None, None]
        own = options | {"smooth_mm": 4, "permutations": 100, "threads": 1, "seed": n}
        values = values if contrast == "mean" else values + 50
        maps = analyse(values, contrast, own, scores={"score": score, "other": other}, **columns)
        least.append([maps[key].data.min() for key in ("p-fwe", "p-cluster", "p-tfce")])
    rejected = np.sum(np.array(least) <= np.float32(0.05), axis=0)
    print(name, rejected / count)
    assert rejected.max() <= stats.binom.interval(0.99, count, 0.05)[1]
    # Freedman and Lane's test is approximate, and in small studies it errs on the safe side.
    assert rejected.min() >= stats.binom.interval(0.99, count, 0.04)[0]


def test_thresholds_scaling_and_global_values_are_spms():
    values = Y[:12] * np.linspace(0.05, 1.2, GRID.size).reshape(GRID.shape)
    spm = np.array([each[each > each.mean() / 8].mean() for each in values])[:, None, None, None]
    columns = {"condition": ["a", "b"] * 6, "scores": {"own": AGE[::3]}}
    usual = {"mask": None, "global_values": "spm", "permutations": 30}
    maps = analyse(values, "a - b", usual | {"relative_threshold": 0.8}, **columns)
    assert np.array_equal(maps["mask"].data, (values > 0.8 * spm).all(axis=0))
    maps = analyse(values, "a - b", usual | {"threshold": 3, "grand_mean": 10}, **columns)
    assert np.array_equal(maps["mask"].data, (values * 10 / spm.mean() > 3).all(axis=0))
    scaled = values / AGE[::3, None, None, None]
    for own in ("Own", AGE[::3]):
        options = {"global_normalisation": "proportional", "global_values": own}
        expected = stats.ttest_ind(scaled[::2], scaled[1::2])[0]
        found = analyse(values, "a - b", options, **columns)["statistic"].data
        assert found == pytest.approx(expected, abs=1e-5)


def test_spms_kernel_smooths_the_interpolated_variance():
    values, fine = contrasts(6), np.linspace(-1, 1, 2001)
    options = {"variance_smoothing_mm": 5, "variance_kernel": "spm"}
    sums, weights = values.var(axis=0, ddof=1), np.ones(GRID.shape)
    for axis, mm in enumerate(GRID.voxel_mm):
        apart = (np.arange(-6, 7)[:, None] - fine) * mm
        taps = (np.exp(-4 * np.log(2) * (apart / 5) ** 2) * (1 - np.abs(fine))).sum(axis=1)
        sums, weights = (
            ndimage.convolve1d(v, taps, axis, mode="constant") for v in (sums, weights)
        )
    expected = values.mean(axis=0) / np.sqrt(sums / weights / 6)
    assert analyse(values, "mean", options)["statistic"].data == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("contrast", "options", "message"),
    [
        ("task", {}, "needs contrast images.*add up to zero"),
        ("task, task - rest", {}, "either compare conditions"),
        ("task - rest, age", {}, "of one kind"),
        ("condition", {"level": "subjects", "alpha": 0.03}, "allow 64, and over 66.67"),
        ("task - rest", {"cluster_p": 0.1, "cluster_threshold": 2}, "not both"),
        ("task - rest", {"cluster_p": 3}, "probability"),
        ("task - rest", {"threshold": 99}, "no voxel is above"),
        ("task - rest", {"global_values": "weight"}, "mask, spm or a column"),
        ("task - rest", {"global_values": [1, 2]}, "each of 36"),
    ],
)
def test_a_faulty_test_is_named(contrast, options, message):
    with pytest.raises(InputError, match=message):
        analyse(Y, contrast, options, subject=SUBJECT, condition=CONDITION, scores={"age": AGE})


def test_alpha_admits_a_design_of_twenty_relabellings():
    maps = analyse(scans(6), "a - b", {"alpha": 0.1}, subject=range(6), group=list("aaabbb"))
    assert maps.record["relabellings"] == 20


HEAD = Grid.centred((26, 32, 24), 7, axes="RAS", centre_mm=(0, -16, 8))
FOCUS_MM = (38.5, -26.5, 32.5)


def heads(count):
    """Activity, the focus, noise for each scan, and each scan's own outline of the brain."""
    grey, white = (each.resampled(HEAD).data for each in tissues())
    activity, random = 3 * grey + white, np.random.default_rng(3)
    apart = np.moveaxis(np.indices(HEAD.shape), 0, -1) @ HEAD.affine[:3, :3].T + HEAD.affine[:3, 3]
    focus = np.exp(-((apart - FOCUS_MM) ** 2).sum(axis=-1) / 200)
    level = ndimage.gaussian_filter(activity, 1) / activity.max()
    outlines = [ndimage.binary_fill_holes(level > x) for x in random.uniform(0.05, 0.15, count)]
    return activity / activity.max(), focus, random.normal(size=(count, *HEAD.shape)), outlines


def assert_finds_the_focus(maps):
    assert np.isfinite(maps["statistic"].data).all()
    assert list(maps.peaks[0].values())[:3] == pytest.approx(FOCUS_MM, abs=7.1)


@pytest.mark.parametrize("outside", [np.nan, 0, None])
def test_scans_need_no_preparation(outside):
    activity, focus, noise, outlines = heads(8)
    values = activity + 0.05 * noise + 0.4 * focus * (np.arange(8) % 2)[:, None, None, None]
    values = values if outside is None else np.where(outlines, values, outside)
    design = Design([Image(each, HEAD) for each in values], condition=["rest", "task"] * 4)
    maps = emitomo.activation(design, "task - rest")
    assert_finds_the_focus(maps)
    assert max(abs(row[f"{axis}_mm"]) for row in maps.motion for axis in "xyz") < 2


@pytest.mark.parametrize("outside", [np.nan, 0])
def test_contrast_images_need_no_preparation(outside):
    _, focus, noise, outlines = heads(10)
    images = [Image(each, HEAD) for each in np.where(outlines, noise + 5 * focus, outside)]
    maps = emitomo.activation(Design(images, subject=range(10)), "mean")
    assert_finds_the_focus(maps)
    assert np.array_equal(maps["mask"].data, np.all(outlines, axis=0))

    images[5:] = [Image(each, HEAD) for each in np.where(outlines, noise, outside)[5:]]
    groups = Design(images, subject=range(10), group=list("aaaaabbbbb"))
    with pytest.warns(EmitomoWarning, match="taken as contrast images"):
        assert_finds_the_focus(emitomo.activation(groups, "a - b"))


@thorough
@pytest.mark.parametrize(("sides", "x"), [("neurological", 48), ("Radiological", -48), ("", -48)])
def test_left_and_right_are_stated_in_plain_words_or_marked_as_unknown(cases, cli, sides, x):
    table, words = cases / "brain/analyze-origin/design.tsv", "--contrast task-rest --no-realign"
    status, printed, errors = cli("activation", table, words, "-o out", sides and f"--axes {sides}")
    assert (status, "neurological or radiological" in errors) == (0, not sides)
    assert np.loadtxt("out/peaks.tsv", skiprows=1, ndmin=2)[0, :3].tolist() == [x, -24, 48]
    known = json.loads(Path("out/record.json").read_text())["left_and_right"] == "known"
    assert (known, "unknown" in printed) == (bool(sides), not sides)


@pytest.mark.filterwarnings("ignore:.*left from right")
@pytest.mark.parametrize(("axes", "marks"), [("neurological", "RL"), (None, "??")])
def test_the_report_marks_the_sides_where_they_are(cases, axes, marks):
    design = emitomo.read_design(cases / "brain/analyze-origin/design.tsv", axes=axes)
    panel = report(emitomo.activation(design, "task - rest", realign=False)).axes[0]
    assert "".join(each.get_text() for each in panel.texts) == marks
    assert panel.get_xlim()[0] > panel.get_xlim()[1]  # x grows to the right, where the R is


def test_plain_words_leave_a_file_alone_that_knows_its_sides(cases, tmp_path):
    nibabel.Nifti1Image(np.ones((3, 4, 5), "f4"), np.diag([2, 2, 2, 1])).to_filename(
        path := tmp_path / "a.nii"
    )
    with pytest.warns(EmitomoWarning) as caught:
        assert emitomo.read_image(path, axes="radiological").grid.axes == "RAS"
    assert "tells left from right itself" in str(caught[-1].message)
    for suffix in (".hdr", ".img"):
        shutil.copy(cases / f"brain/analyze-origin/s0{suffix}", tmp_path)
    with pytest.warns(EmitomoWarning, match="left from right"):
        emitomo.read_image(tmp_path / "s0.img").save(tmp_path / "b.nii")
    assert not (tmp_path / "b.json").exists()
