import csv
import json
from pathlib import Path

import numpy as np
import pytest

import emitomo
import oxygen_scenes as scenes
from conftest import slow, thorough
from emitomo import BloodCurve, Image, oxygen_maps, separate_input
from oxygen_scenes import ORDERS, T

CBF, OEF = (each.ravel() for each in np.meshgrid(np.arange(10, 101, 10.0), np.arange(1, 10) / 10))
KNOWN = {"density": 1, "oxygen_content": 0.2, "delay_s": 0}
MAPS = (
    "oxygen-maps sub-01_pet.nii.gz --blood sub-01_blood.tsv --second-at 180 --inhalation 60 "
    "--cbv 0.04 --density 1 --oxygen-content 0.19 -o out"
)


def errors(image, inputs, cbf=50, oef=0.4, **options):
    """In per cent, of CBF, OEF and CMRO2 in each voxel."""
    maps = oxygen_maps(image, inputs, **KNOWN | {"cbv": 0.04} | options)
    truths = {"cbf": cbf, "oef": oef, "cmro2": 0.2 * cbf * oef}
    return np.array([100 * (maps[name].data.ravel() / each - 1) for name, each in truths.items()])


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("corrected", [True, False])
@pytest.mark.parametrize(
    "options", [{}, {"algorithm": "basis", "cbv": None}], ids=["lookup", "basis"]
)
def test_true_inputs_give_the_true_values(order, corrected, options):
    truth = scenes.inputs(order)
    found = errors(scenes.scan(truth, CBF, OEF, corrected=corrected), truth, CBF, OEF, **options)
    assert np.abs(found).max() < 0.5


@pytest.mark.parametrize("order", ORDERS)
def test_basis_functions_find_the_blood_volume(order):
    truth, volumes = scenes.inputs(order, 1), np.array([0.02, 0.04, 0.1])
    maps = oxygen_maps(scenes.scan(truth, 45, 0.35, volumes), truth, algorithm="basis", **KNOWN)
    assert maps["cbv"].data.ravel() == pytest.approx(volumes, rel=0.005)


@thorough
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("count", [15, slow(100)])
def test_noisy_curves_of_the_models_form(order, count):
    found = []
    for seed in range(count):
        truth = scenes.inputs(order, seed)
        inputs = separate_input(scenes.blood(truth, 0.02, seed), order=order, second_at_s=180)
        assert inputs.record["fit"]["rms_percent"] < 1.2 * inputs.record["fit"]["noise_percent"]
        found.append(errors(scenes.scan(truth, 50, 0.4), inputs)[:, 0])
    assert np.abs(np.mean(found, axis=0)).max() < 1
    assert np.abs(found).max() < 8


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("second_at", [120, 240])
@pytest.mark.parametrize("method", ["model", "linear"])
def test_any_interval_separates(order, second_at, method):
    truth = scenes.inputs(order, 3, second_at=second_at)
    options = {"order": order, "second_at_s": second_at, "method": method}
    if method == "linear":
        options["fit_interval_s"] = (second_at - 15, second_at)
    inputs = separate_input(scenes.blood(truth), **options)
    worst = np.abs(inputs.water - truth.water[::20]).max() / truth.water.max()
    assert worst < (0.003 if method == "model" else 0.1)


@pytest.mark.parametrize("order", ORDERS)
def test_the_line_is_exact_for_a_straight_tail(order):
    curves = dict(zip(order.split("-"), (np.interp(T, [10, 30, 100, 420], [0, 9e5, 2e5, 1e5]),
        scenes.bolus(np.random.default_rng(0), 60 * (order[0] == "w"))), strict=True))  # fmt: skip
    truth = scenes.combined(order, **curves, k=0)
    options = {"second_at_s": 180, "method": "linear", "k_per_min": 0, "inhalation_s": 0}
    inputs = separate_input(scenes.blood(truth), order=order, **options)
    assert inputs.water == pytest.approx(truth.water[::20], abs=50)


@pytest.mark.parametrize(
    ("order", "seconds"), [(ORDERS[0], [330, 400]), (ORDERS[1], [170]), ("oxygen", [150])]
)
def test_k_is_fitted_to_plasma(order, seconds):
    truth = scenes.inputs(order, k=0.15)
    plasma = BloodCurve(seconds, np.interp(seconds, T, truth.water) / 0.87, decay_corrected=True)
    inputs = separate_input(
        scenes.blood(truth), order=order, second_at_s=truth.second_s, plasma=plasma
    )
    assert inputs.record["k_per_min"] == pytest.approx(0.15, rel=0.06)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("delay", [-4, 13.5])
def test_a_raw_sampler_is_corrected_and_its_delay_is_fitted(order, delay):
    truth, flows = scenes.inputs(order, 2), np.array([20.0, 45, 70])
    smeared = scenes.convolve(truth.water + truth.oxygen, np.exp(-T / 5) / 5)
    counts = scenes.later(smeared, delay) * np.exp(-scenes.DECAY * T) / 40 + 25
    raw = BloodCurve(T[::20], counts[::20], decay_corrected=False, unit="cps")
    blood = raw.corrected(background=25, calibration_factor=40, dispersion_s=5)
    inputs = separate_input(blood, order=order, second_at_s=180)
    maps = oxygen_maps(
        scenes.scan(truth, flows, 0.4), inputs, cbv=0.04, **KNOWN | {"delay_s": None}
    )
    assert maps.record["delay_s"] == pytest.approx(delay, abs=0.3)
    assert maps["cbf"].data.ravel() == pytest.approx(flows, rel=0.015)


def test_the_windows_start_where_the_head_rises():
    truth = scenes.inputs("water-oxygen")
    windows = oxygen_maps(scenes.scan(truth, 50, 0.4), truth, cbv=0.04, **KNOWN).record["windows_s"]
    for name, length in (("water", 90), ("oxygen", 180)):
        curve = getattr(truth, name)
        assert windows[name][0] == pytest.approx(T[np.argmax(curve > 0.1 * curve.max())], abs=8)
        assert np.diff(windows[name]) == pytest.approx(length, abs=1)


@pytest.mark.parametrize("order", ORDERS)
def test_voxels_with_no_solution_are_flagged(order):
    truth = scenes.inputs(order)
    image = scenes.scan(truth, 50, [0.4, 0.4, 0.4, 1.2, 0.4, 0.4, 0.4, 0.4])
    image.data[:3] *= np.reshape([0, 3, np.nan], (3, 1, 1, 1))
    with pytest.warns(emitomo.EmitomoWarning, match="1 of the head's .* no unique solution"):
        maps = oxygen_maps(image, truth, cbv=0.04, **KNOWN)
    assert maps.flags.data.ravel()[:5].tolist() == [1, 2, 1, 4, 0]
    expected = [0, np.nan, 0, 1.2, 0.4]
    assert maps["oef"].data.ravel()[:5] == pytest.approx(expected, rel=0.005, nan_ok=True)


def test_two_solutions_are_both_counted():
    from emitomo._oxygen.solvers import LOOKUP_FLOWS, look_up
    from emitomo._oxygen.tissue import Responses

    water = np.column_stack([LOOKUP_FLOWS * (200 - LOOKUP_FLOWS), 0 * LOOKUP_FLOWS])
    tables = Responses(water, 0 * water + [0, 1e4], np.zeros(2))
    roots = look_up(tables, np.array([[5000, 11000], [4000, 4000]]), np.zeros(2), 0.8)[2]
    assert roots.tolist() == [2, 0]


@thorough
def test_three_scans_give_the_same_maps(cli, tmp_path):
    flows, volumes = np.array([20.0, 50, 80]), np.array([0.02, 0.04, 0.06])
    for name, seconds in (("water", 110.0), ("oxygen", 200.0)):
        truth, one = scenes.inputs(name), {"starts": np.zeros(1), "durations": np.array([seconds])}
        image = scenes.scan(truth, flows, 0.45, volumes, **one)
        scenes.save_bids(tmp_path, scenes.blood(truth), image, name)
    image.data[:] = (0.85 * volumes * 1e5).reshape(3, 1, 1, 1)
    scenes.save_bids(
        tmp_path, BloodCurve([20, 90, 150], [1e5] * 3, decay_corrected=True), image, "co"
    )
    run = (
        "oxygen-maps {0}_pet.nii.gz --blood {0}_blood.tsv --order {0} --delay 0 --density 1 -o {0}"
    )
    assert cli(run.format("water"))[0] == 0
    more = "--cbf water/cbf.nii.gz --co-scan co_pet.nii.gz --co-blood co_blood.tsv"
    assert cli(run.format("oxygen"), more, "--oxygen-content 0.2")[0] == 0
    found = emitomo.read_image("oxygen/cmro2.nii.gz").data.ravel()
    assert found == pytest.approx(flows * 0.45 * 0.2, rel=0.005)


@pytest.fixture
def study(tmp_path):
    truth = scenes.inputs("oxygen-water")
    scenes.save_bids(tmp_path, scenes.blood(truth), scenes.scan(truth, CBF, OEF))
    return truth


@thorough
def test_the_commands_write_inputs_maps_and_tables(cli, study):
    status, output, _ = cli(
        "separate-input sub-01_blood.tsv --order oxygen-water --second-at 180 -o in.tsv"
    )
    assert "already decay-corrected (taken from the BIDS format)" in output
    assert Path("in.tsv").read_text().startswith("time\twater\toxygen\n")
    assert np.loadtxt("in.tsv", skiprows=1)[:, 2] == pytest.approx(study.oxygen[::20], abs=500)
    Image(CBF.reshape(-1, 1, 1), emitomo.read_grid("sub-01_pet.nii.gz")).save("labels.nii")
    status, _, messages = cli(MAPS, "--order oxygen-water --delay 0 --regions labels.nii")
    assert (status, messages) == (0, "")
    cmro2 = emitomo.read_image("out/cmro2.nii.gz")
    assert cmro2.unit == "mL/100 g/min"
    assert cmro2.data.ravel() == pytest.approx(0.19 * CBF * OEF, rel=0.01)
    with Path("out/regions.tsv").open() as file:
        for row in list(csv.DictReader(file, delimiter="\t"))[:10]:
            assert float(row["mean"]) == pytest.approx(float(row["region"]), rel=0.005)
    assert cli("regions sub-01_pet.nii.gz --regions labels.nii -o curves.tsv")[0] == 0
    assert Path("curves.tsv").read_text() == Path("out/curves.tsv").read_text()
    assert np.loadtxt("curves.tsv", skiprows=1).shape == (50, 12)
    assert Path("out/report.png").stat().st_size > 30000


def edit(name, **fields):
    Path(name).write_text(json.dumps(json.loads(Path(name).read_text()) | fields))


def shorten():
    path = Path("sub-01_blood.tsv")
    path.write_text("\n".join(path.read_text().splitlines()[:330]))


@pytest.mark.parametrize(
    ("spoil", "options", "words"),
    [
        (shorten, "", "ends at 328 s, before the scan does at 390 s"),
        (lambda: Path("sub-01_blood.json").unlink(), "", "blood's unit (arbitrary) is unknown"),
        (lambda: edit("sub-01_blood.json", time={"Units": "beats"}), "", "'beats' is unknown"),
        (lambda: edit("sub-01_pet.json", Units="SUV"), "", "image's unit (SUV) is unknown"),
        (lambda: edit("sub-01_pet.json", FrameDuration=[5] * 9), "", "9 durations for 50 frames"),
        (lambda: edit("sub-01_pet.json", TracerRadionuclide="C11"), "", "not of O-15"),
        (lambda: Path("sub-01_pet.json").unlink(), "", "FrameTimesStart"),
        (int, "--order water-oxygen", "contradicts the order"),
        (int, "--order water-oxygen --method linear", "contradicts the order"),
        (int, "--second-at 90", "--second-at"),
        (int, "--second-at 300", "--second-at"),
        (int, "--oxygen-content 19", "mL/mL"),
        (int, "--cbv 4", "mL/g"),
    ],
)
def test_a_study_that_does_not_fit_is_refused(cli, study, spoil, options, words):
    spoil()
    status, _, message = cli(MAPS, "--order oxygen-water", options)
    assert (status, message.count("\n")) == (1, 1)
    assert words in message
    assert not Path("out").exists()
