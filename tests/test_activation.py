import itertools
import json
import re

import nibabel
import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib.image import imread
from scipy import ndimage, stats

import emitomo
from conftest import slow, thorough
from emitomo import Design, Grid, Image, InputError

GRID = Grid.centred((6, 5, 4), (2, 3, 4), axes="LAS", centre_mm=(7, -3, 5))
ALL = Image(np.ones(GRID.shape), GRID)
RAW = {"realign": False, "smooth_mm": 0, "global_normalisation": "none", "mask": ALL}
SUBJECT, CONDITION = np.repeat(range(6), 6), np.tile(["rest", "task", "hard"], 12)
GROUP = np.where(SUBJECT < 3, "patients", "controls")
SCORE = np.random.default_rng(1).normal(size=36)
AGE = np.array([31.0, 45, 28, 52, 60, 39])[SUBJECT]


def scans(count, seed=0):
    random = np.random.default_rng(seed)
    return (50 + random.normal(size=(count, *GRID.shape))).astype(np.float32).astype(float)


def analyse(values, contrast, options=(), **columns):
    design = Design([Image(each, GRID) for each in values], **columns)
    return emitomo.activation(design, contrast, **RAW | {"permutations": 1000} | dict(options))


def statsmodels_t(values, tested, *others):
    matrix = np.column_stack([tested, *others]).astype(float)
    return [sm.OLS(voxel, matrix).fit().tvalues[0] for voxel in values.reshape(len(values), -1).T]


def indicators(values):
    return np.equal.outer(values, np.unique(values))


Y = scans(36) + 5 * np.random.default_rng(2).normal(size=(6, 1, 1, 1))[SUBJECT]
Y = Y.astype(np.float32).astype(float)
MEANS, GLOBAL = Y.reshape(6, 6, -1).mean(axis=1), Y.mean(axis=(1, 2, 3))
EFFECTS = (Y[1::3] - Y[::3]).reshape(6, 2, -1).mean(axis=1)
SEED = Image(np.indices(GRID.shape).sum(axis=0) < 2, GRID)
WITHIN = CONDITION == "task", CONDITION == "hard", indicators(SUBJECT)
DESIGNS = {
    "conditions": ("task - rest", {}, lambda: statsmodels_t(Y, *WITHIN)),
    "weights": (
        "(Task + hard) / 2 - rest",
        {},
        lambda: statsmodels_t(Y, CONDITION != "rest", WITHIN[0] * 1 - WITHIN[1], WITHIN[2]),
    ),
    "ancova": (
        "task - rest",
        {"global_normalisation": "ancova"},
        lambda: statsmodels_t(Y, *WITHIN, GLOBAL),
    ),
    "proportional": (
        "task - rest",
        {"global_normalisation": "proportional"},
        lambda: statsmodels_t(Y / GLOBAL[:, None, None, None], *WITHIN),
    ),
    "score within": (
        "score",
        {"covariates": ["condition"]},
        lambda: statsmodels_t(Y, SCORE, *WITHIN),
    ),
    "score across": ("-age", {}, lambda: statsmodels_t(MEANS, -AGE[::6], np.ones(6))),
    "paired": (
        "task - rest",
        {"level": "subjects"},
        lambda: stats.ttest_1samp(EFFECTS, 0).statistic,
    ),
    "effect with score": (
        "(task - rest) * age",
        {},
        lambda: statsmodels_t(EFFECTS, AGE[::6], np.ones(6)),
    ),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_t_equals_that_of_statsmodels(name):
    contrast, options, expected = DESIGNS[name]
    columns = {"subject": SUBJECT, "condition": CONDITION, "scores": {"score": SCORE, "age": AGE}}
    maps = analyse(Y, contrast, options, **columns)
    assert maps["statistic"].data.ravel() == pytest.approx(expected(), rel=1e-6, abs=1e-6)


def test_groups_are_compared_as_by_scipy():
    values, columns = scans(16), {"group": ["a"] * 6 + ["b"] * 10, "subject": np.arange(16) // 2}
    means, effects = (values[1::2] + values[::2]) / 2, values[1::2] - values[::2]
    for contrast, each in (("a - b", means), ("(on - off) * (a - b)", effects)):
        maps = analyse(values, contrast, condition=["off", "on"] * 8, **columns)
        expected = stats.ttest_ind(each[:3], each[3:]).statistic
        assert maps["statistic"].data == pytest.approx(expected, abs=1e-6)
        assert (maps.record["relabellings"], maps.record["exact"]) == (56, True)


def test_a_seed_region_is_a_score():
    t = analyse(Y, "seed", {"seed_region": SEED}, subject=SUBJECT)["statistic"].data.ravel()
    expected = statsmodels_t(Y, Y[:, SEED.data > 0].mean(axis=1), indicators(SUBJECT))
    assert t == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_exact_p_values_equal_an_enumeration():
    values, condition = scans(12), np.array([0, 1, 1, 0, 1, 0, 1, 0, 0, 1, 0, 1])
    values[condition == 1, :3, :2, :2] += 2
    values = values.astype(np.float32).astype(float)
    halves = [set(itertools.permutations(condition[n : n + 4])) for n in (0, 4, 8)]
    labels = np.array([sum(way, ()) for way in itertools.product(*halves)])
    null = np.array([stats.ttest_ind(values[e == 1], values[e == 0]).statistic for e in labels])
    true = null[(labels == condition).all(axis=1)][0]

    def sizes(t):
        numbers = ndimage.label(t > 2, ndimage.generate_binary_structure(3, 2))[0]
        return np.bincount(numbers.ravel())[numbers] * (numbers > 0)

    def share(maxima, own):
        return (np.reshape(maxima, (-1, 1, 1, 1)) >= own).mean(axis=0)

    names = np.array(["rest", "task"])[condition]
    options = {"cluster_threshold": 2}
    maps = analyse(values, "task - rest", options, condition=names, block=np.arange(12) // 4)
    uncorrected = (null >= true).mean(axis=0)
    expected = {
        "p-uncorrected": uncorrected,
        "p-fwe": share(null.max(axis=(1, 2, 3)), true),
        "p-cluster": share([sizes(each).max() for each in null], sizes(true)),
        "p-fdr": sm.stats.multipletests(uncorrected.ravel(), method="fdr_bh")[1],
    }
    assert (maps.record["relabellings"], maps.record["exact"]) == (216, True)
    for name, p in expected.items():
        assert maps[name].data.ravel() == pytest.approx(p.ravel(), abs=1e-7), name
    top = GRID.affine @ [*np.unravel_index(true.argmax(), true.shape), 1]
    assert list(maps.peaks[0].values())[:4] == pytest.approx([*top[:3], true.max()])


def test_sign_flips_equal_scipys_and_the_pseudo_t_its_formula():
    columns = {"subject": SUBJECT, "condition": CONDITION}
    maps = analyse(Y, "task - rest", {"level": "subjects"}, **columns)
    expected = stats.permutation_test(
        [EFFECTS], np.mean, permutation_type="samples", alternative="greater"
    )
    assert maps["p-uncorrected"].data.ravel() == pytest.approx(expected.pvalue)

    maps = analyse(
        Y, "task - rest", {"level": "subjects", "variance_smoothing_mm": (6, 9, 5)}, **columns
    )
    sigmas = np.array([6, 9, 5]) / GRID.voxel_mm / np.sqrt(8 * np.log(2))
    sums, weights = (
        ndimage.gaussian_filter(each.reshape(GRID.shape), sigmas, mode="constant", truncate=8)
        for each in (EFFECTS.var(axis=0, ddof=1), np.ones(GRID.size))
    )
    pseudo = EFFECTS.mean(axis=0).reshape(GRID.shape) / np.sqrt(sums / weights / 6)
    assert maps["statistic"].data == pytest.approx(pseudo, abs=1e-6)


@thorough
@pytest.mark.filterwarnings("ignore:the tested effect has a correlation")  # by chance
@pytest.mark.parametrize("count", [120, slow(500)])
def test_the_family_wise_error_of_null_studies_is_five_percent(count):
    columns = {"subject": np.arange(16) // 4, "condition": ["rest", "task"] * 8}
    options = {"smooth_mm": 5, "global_normalisation": "ancova", "permutations": 200, "threads": 1}
    least = np.array(
        [
            analyse(scans(16, n), "task - rest", options | {"seed": n}, **columns)[
                "p-fwe"
            ].data.min()
            for n in range(count)
        ]
    )
    low, high = stats.binom.interval(0.95, count, 0.05)
    assert low <= np.sum(least <= np.float32(0.05)) <= high


def test_smoothing_is_along_the_patients_axes_however_an_image_is_stored():
    images, columns = [Image(each, GRID) for each in Y[:12]], {"condition": ["a", "b"] * 6}
    options = RAW | {"smooth_mm": (8, 0, 3), "permutations": 30}
    t = [
        emitomo.activation(Design(each, **columns), "a - b", **options)["statistic"]
        for each in (images, [images[0].reoriented("SRP"), *images[1:]])
    ]
    smooth = np.array([each.smoothed((8, 0, 3)).data for each in images], float)
    assert t[0].data == pytest.approx(stats.ttest_ind(smooth[::2], smooth[1::2])[0], abs=1e-6)
    assert t[1].reoriented("LAS").data == pytest.approx(t[0].data, abs=1e-3)


@pytest.mark.parametrize(
    ("contrast", "options", "columns", "message"),
    [
        ("task - sleep", {}, {}, "'sleep' is no condition.*rest"),
        ("task + rest", {}, {}, "add up to zero"),
        ("task -", {}, {}, "not a sum"),
        ("task - rest", {"covariates": ["age"]}, {}, "rank-deficient: age .* subject"),
        ("task - rest", {}, {"condition": np.repeat(["task", "rest"], 18)}, "rank-deficient"),
        ("task - rest", {}, {"block": CONDITION}, "too few relabellings.*allow 1,"),
        ("patients - controls", {}, {"group": GROUP}, "too few relabellings.*allow 20,"),
        ("task - rest", {"permutations": 19}, {}, "too few relabellings.*`permutations`"),
        ("task - rest", {"mask": Image(0 * ALL.data, GRID)}, {}, "mask is empty"),
    ],
)
def test_a_faulty_design_is_named(contrast, options, columns, message):
    usual = {"subject": SUBJECT, "condition": CONDITION, "scores": {"age": AGE}}
    with pytest.raises(InputError, match=message):
        analyse(Y, contrast, options, **usual | columns)


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study").mkdir()
    lines = ["Image;Subject;Condition;Reaction time;Remark"]
    for n, each in enumerate(Y):
        Image(each, GRID).save(tmp_path / "study" / f"{n}.nii")
        lines.append(f"{n}.nii;s{SUBJECT[n]};{CONDITION[n]};{SCORE[n]:.9f};fine")
    (tmp_path / "study" / "design.csv").write_text("\r\n".join(lines), "utf-16")
    ALL.save(tmp_path / "mask.nii")
    return tmp_path / "study"


COMMAND = "activation study/design.csv --no-realign --smooth 0 --global none --mask mask.nii -o out"


@thorough
def test_the_command_writes_maps_tables_and_a_report(study, cli):
    Image(1 + (np.indices(GRID.shape)[0] > 1), GRID).save("labels.nii")
    assert cli(COMMAND, "--regions labels.nii --contrast task-rest")[::2] == (0, "")
    out = study.parent / "out"
    assert list(emitomo.info("study/design.csv").values())[:3] == ["design", 36, 6]
    t = nibabel.load(out / "statistic.nii.gz")
    assert t.get_fdata().ravel() == pytest.approx(statsmodels_t(Y, *WITHIN), abs=1e-6)
    assert t.affine == pytest.approx(GRID.affine)
    assert 0 < nibabel.load(out / "p-fwe.nii.gz").get_fdata().min() < 1
    assert (out / "peaks.tsv").read_text().startswith("x_mm\ty_mm\tz_mm\tstatistic\tp_fwe")
    regions = np.loadtxt(out / "regions.tsv", skiprows=1)
    means = np.column_stack([Y[:, :2].mean(axis=(1, 2, 3)), Y[:, 2:].mean(axis=(1, 2, 3))])
    assert regions[:, 1] == pytest.approx(statsmodels_t(means, *WITHIN), rel=1e-4)
    assert imread(out / "report.png").std() > 0.1
    status, _, errors = cli(COMMAND, "--contrast reaction_time --permutations 50")
    assert (status, "still holds regions.tsv" in errors) == (0, True)
    assert json.loads((out / "record.json").read_text())["relabellings"] == 50


@thorough
def test_analyze_images_are_read_and_other_grids_are_refused(study, cli):
    table = study / "design.csv"
    table.write_text(table.read_text("utf-16").replace(".nii", ".img"))
    for n, each in enumerate(Y):
        nibabel.AnalyzeImage(each, np.diag([2, 3, 4, 1])).to_filename(study / f"{n}.img")
    command = COMMAND.replace(" --mask mask.nii", ""), "--contrast task-rest --permutations 50"
    status, _, errors = cli(*command)
    assert (status, errors.count("--axes")) == (0, 1)
    assert cli(*command, "--axes LAS")[::2] == (0, "")
    t = emitomo.read_image("out/statistic.nii.gz").data
    assert t.ravel() == pytest.approx(statsmodels_t(Y, *WITHIN), abs=1e-6)
    nibabel.AnalyzeImage(Y[7], np.diag([2, 3, 5, 1])).to_filename(study / "7.img")
    assert re.search("different grids: 0.img .* 7.img", cli(*command, "--axes LAS")[2])
    (study / "3.img").unlink()
    assert "line 5 names" in cli(*command)[2]
