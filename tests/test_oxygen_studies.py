"""Whole studies with the flaws of real ones. The cases have a CBF of 50 and an OEF of 0.40."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import emitomo
import oxygen_scenes as scenes
from emitomo import BloodCurve, EmitomoWarning, Image, oxygen_maps, separate_input

BOTH = "pet.nii.gz --order water-oxygen --second-at 180 --oxygen-content 0.19 --delay 0"
WATER = "pet.nii.gz --order water --blood sub-01_blood.tsv"


@pytest.fixture
def run(cases, cli, tmp_path, monkeypatch):
    """The means that oxygen-maps finds in a copy of a case, its record and its warnings."""
    monkeypatch.setattr("emitomo._plot.oxygen_report.report", lambda maps: None)
    monkeypatch.setattr("emitomo._plot.oxygen_report.save_figure", lambda figure, path: None)

    def maps(case, *options):
        if case:
            shutil.copytree(cases / "brain" / case, tmp_path, copy_function=shutil.copyfile,
                            dirs_exist_ok=True)  # fmt: skip
            tmp_path.chmod(0o700)
        status, _, messages = cli("oxygen-maps", *options, "--regions all.nii.gz -o out")
        assert status == 0, messages
        rows = csv.DictReader(Path("out/regions.tsv").read_text().splitlines(), delimiter="\t")
        means = {row["image"]: float(row["mean"]) for row in rows}
        return means, json.loads(Path("out/record.json").read_text()), messages

    return maps


def test_the_pole_of_the_oef_equation_is_flagged(run):
    given = "--cbf cbf.nii.gz --cbv cbv.nii.gz --blood sub-01_blood.tsv --oxygen-content 0.19"
    means, _, messages = run("oef-pole", "oxygen.nii.gz --order oxygen --delay 0", given)
    assert (means["oef"], means["cmro2"]) == pytest.approx((0.40, 3.71), rel=0.02)
    assert "at the pole" in messages
    oef, flags, cbv = (
        emitomo.read_image(f"{name}.nii.gz").data for name in ("out/oef", "out/flags", "cbv")
    )
    pole = np.abs(cbv - 0.20245) < 1e-5
    assert (flags[pole].tolist(), np.isnan(oef[pole]).tolist()) == ([2], [True])
    assert np.isfinite(oef[cbv < 0.17]).all()


def test_the_decay_option_reaches_the_plasma(run):
    given = "--cbv 0.04 --blood blood.csv --plasma plasma.csv --blood-decay uncorrected"
    means, record, messages = run("plasma-ignores-options", BOTH, given)
    assert (means["oef"], messages) == (pytest.approx(0.40, abs=0.005), "")
    assert record["inputs"]["k_per_min"] == pytest.approx(0.166, rel=0.04)


def test_the_samplers_options_leave_calibrated_blood_alone(run):
    given = "--k 0.166 --blood sampler.csv --calibration-factor 15"
    given += " --co-scan co.nii.gz --co-blood co_blood.tsv"
    for case, more in (
        ("co-blood-recalibrated", ""),
        (None, "--blood-decay uncorrected --blood-unit cps --column cps --image-unit Bq/mL"),
    ):
        means, _, _ = run(case, BOTH, given, more)
        assert (means["oef"], means["cbv"]) == pytest.approx((0.40, 0.04), rel=0.01)
    assert emitomo.read_image("out/cbv.nii.gz").data == pytest.approx(0.04, rel=0.01)


def test_bids_dispersion_is_corrected(run):
    means, _, messages = run("bids-dispersion-ignored", WATER)
    assert (means["cbf"], messages) == (pytest.approx(50, rel=0.005), "")
    assert run(None, WATER, "--dispersion 0")[0]["cbf"] == pytest.approx(54.3, abs=0.1)


def test_a_blank_frame_is_left_out(run):
    means, _, messages = run("blank-frame", WATER)
    assert means["cbf"] == pytest.approx(50, rel=0.005)
    assert "frame 9, from 40 to 45 s, is blank" in messages


def test_a_regions_mean_leaves_out_what_the_mask_does(run):
    run("bids-dispersion-ignored", WATER)
    grid = emitomo.read_grid("all.nii.gz")
    Image(0.2 * (np.indices(grid.shape)[0] < 1), grid).save("mask.nii")
    assert run(None, WATER, "--mask mask.nii")[0]["cbf"] == pytest.approx(50, rel=0.005)
    assert np.count_nonzero(emitomo.read_image("out/cbf.nii.gz").data) == 16


def test_an_image_corrected_to_another_time_than_the_blood(run):
    run("bids-dispersion-ignored", WATER)
    for name, key in (("pet", "ImageDecayCorrectionTime"), ("sub-01_blood", "DecayCorrectionTime")):
        path = Path(f"{name}.json")
        path.write_text(json.dumps(json.loads(path.read_text()) | {key: 30}))
        means, _, messages = run(None, WATER)
        assert ("multiplied by 1.19" in messages) == (name == "pet")
    assert means["cbf"] == pytest.approx(50, rel=0.005)


def test_plasma_drawn_after_the_pump_stopped(cases, cli):
    folder = cases / "brain/plasma-after-pump"
    files = folder / "sub-01_blood.tsv", "--plasma", folder / "plasma.tsv"
    assert cli("separate-input", *files, "--order oxygen -o in.tsv")[::2] == (0, "")
    assert json.loads(Path("in.json").read_text())["k_per_min"] == pytest.approx(0.166, rel=0.02)


def test_late_plasma_with_two_tracers():
    truth = scenes.inputs("water-oxygen", k=0.15)
    blood = scenes.blood(truth)
    blood = BloodCurve(blood.seconds[:380], blood.activity[:380], decay_corrected=False)
    late = np.interp([410, 410], scenes.T, truth.water) / 0.87
    plasma = BloodCurve([410, 600], late, decay_corrected=True)
    with pytest.warns(EmitomoWarning, match="carried on for 31 s|plasma at 600 s") as caught:
        inputs = separate_input(blood, order=truth.order, second_at_s=180, plasma=plasma)
    assert (inputs.record["k_per_min"], len(caught)) == (pytest.approx(0.15, rel=0.1), 2)


@pytest.fixture(scope="module")
def block():
    """True inputs of both tracers, and a maker of their scan on 4 x 5 x 3 voxels."""
    truth = scenes.inputs("water-oxygen")
    curve = scenes.scan(truth, 50, 0.4).data

    def scan():
        timing = {"start_seconds": scenes.STARTS, "seconds": scenes.DURATIONS}
        frames, grid = np.tile(curve, (4, 5, 3, 1)), emitomo.Grid.centred((4, 5, 3), 2)
        return emitomo.DynamicImage(frames, grid, decay_corrected_to_s=0, unit="Bq/mL", **timing)

    return truth, scan


KNOWN = {"density": 1, "delay_s": 0, "oxygen_content": 0.19}


@pytest.mark.parametrize("options", [{"cbv": 0.04}, {"algorithm": "basis"}])
@pytest.mark.parametrize(("frames", "value"), [(range(7), 0), ([30], np.nan), ([48, 49], 0)])
def test_blank_frames_anywhere(block, options, frames, value):
    truth, scan = block
    (image := scan()).data[..., list(frames)] = value
    with pytest.warns(EmitomoWarning, match="is blank"):
        maps = oxygen_maps(image, truth, **KNOWN, **options)
    assert maps["cmro2"].data == pytest.approx(50 * 0.4 * 0.19, rel=0.005)


def test_a_slice_that_a_frame_or_the_cbv_lacks_has_no_value(block):
    truth, scan = block
    (image := scan()).data[:, :, 2, 10] = 0
    cbv = Image(0.04 * (np.indices(image.grid.shape)[2] > 0), image.grid)
    with pytest.warns(EmitomoWarning, match="frame 11 has blank slices|CBV has no|no unique|most"):
        maps = oxygen_maps(image, truth, cbv=cbv, **KNOWN)
    assert maps["oef"].data[1, 2] == pytest.approx([np.nan, 0.4, np.nan], rel=0.005, nan_ok=True)
    assert maps["cbf"].data[1, 2, 1:] == pytest.approx([50, np.nan], rel=0.005, nan_ok=True)


def test_a_mask_is_taken_as_a_support_is(block):
    truth, scan = block
    inside = np.random.default_rng(0).random((4, 5, 3)) > 0.5
    for mask in (Image(0.1 * inside, scan().grid), inside):
        maps = oxygen_maps(scan(), truth, cbv=0.04, mask=mask, **KNOWN)
        assert np.array_equal(maps["cbf"].data > 0, inside)


def test_results_that_no_living_subject_has(block):
    def warned(function, *arguments, **options):
        with pytest.warns(EmitomoWarning) as caught:
            function(*arguments, **options)
        return "\n".join(str(each.message) for each in caught if "living" in str(each.message))

    truth, scan = block
    high = replace(truth, water=1000 * truth.water, oxygen=1000 * truth.oxygen)
    assert "peak is" in warned(separate_input, scenes.blood(high), order="water")
    water = replace(high, order="water", second_s=None)
    assert "CBF is 0.0" in warned(oxygen_maps, scan(), water, delay_s=0)
    assert "CBV is 0.4" in warned(oxygen_maps, scan(), truth, cbv=0.4, **KNOWN)
    low = replace(truth, oxygen=10 * truth.oxygen)
    found = warned(oxygen_maps, scan(), low, cbv=0, **KNOWN | {"oxygen_content": 0.05})
    assert ("median OEF" in found, "median CMRO2" in found) == (True, True)
    assert "delay is -25" in warned(
        oxygen_maps, scan(), truth, cbv=0.04, **KNOWN | {"delay_s": -25}
    )
    assert "k is 4.3" in warned(separate_input, scenes.blood(truth), order="oxygen", k_per_min=4.3)
    blood = BloodCurve([100, 200], [100, 100], decay_corrected=True)
    assert "carbon monoxide" in warned(emitomo.blood_volume, scan(), blood)


SEPARATION = {
    "inhalation_s": 40,
    "method": "linear",
    "fit_interval_s": (140, 170),
    "k_per_min": 0.1,
    "recirculation_delay_s": 10,
    "plasma_ratio": 0.8,
}
MAPPING = {
    "cbv": 0.06,
    "oxygen_content": 0.15,
    "delay_s": 2,
    "water_seconds": 60,
    "oxygen_seconds": 100,
    "density": 1.1,
    "partition": 0.9,
    "haematocrit_ratio": 0.7,
    "venous_fraction": 0.7,
}


def acts_or_warns(results, changes):
    """Each argument changes the result or gets a warning, and never both."""
    usual = results()
    for name, value in changes.items():
        changed, notes = results(**{name: value})
        idle = any(note.startswith(f"{name} (--") for note in notes)
        assert np.array_equal(changed, usual[0], equal_nan=True) == idle, name


@pytest.mark.filterwarnings("ignore::emitomo.EmitomoWarning")
@pytest.mark.parametrize("order", ["water", "oxygen", "water-oxygen"])
def test_every_argument_acts_or_is_warned_of(order):
    truth = scenes.inputs(order)
    image, blood = scenes.scan(truth, 50, 0.4), scenes.blood(truth)

    def separated(**options):
        found = separate_input(blood, order=order, second_at_s=truth.second_s, **options)
        return found.water, found.record["warnings"]

    def mapped(**options):
        flow = Image([[[50]]], image.grid) if order == "oxygen" else None
        usual = {"delay_s": 0, "cbf": flow, "oxygen_content": None if order == "water" else 0.19}
        maps = oxygen_maps(image, truth, **usual | options)
        return [each.data for each in maps.images.values()], maps.record["warnings"]

    acts_or_warns(separated, SEPARATION)
    acts_or_warns(mapped, MAPPING)
    if "-" in order:
        without_cbv = {name: value for name, value in MAPPING.items() if name != "cbv"}
        acts_or_warns(lambda **options: mapped(algorithm="basis", **options), without_cbv)


def test_the_manual_has_both_readings_of_table_1_as_the_demo_prints_them(monkeypatch):
    from emitomo._demo import oxygen_errors

    monkeypatch.setattr(oxygen_errors, "_STARTS_S", (120,))
    monkeypatch.setattr(oxygen_errors, "_PAPERS_TABLE_1", dict.fromkeys(scenes.ORDERS, (None,)))
    monkeypatch.setattr("emitomo._oxygen.bolus.CurveFit.reversed_fits_better", lambda *_: False)
    manual = (Path(__file__).parents[1] / "docs/validation.md").read_text(encoding="utf-8")
    rows = oxygen_errors.fitting_intervals()
    assert len(rows) == 4
    for row in rows:
        assert f"{row['measure']} | {row['ours'].replace('+/-', '±')} |" in manual
