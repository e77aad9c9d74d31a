"""What the labels and the JSON file of a blood curve say is used, or warned of."""

import json

import numpy as np
import openpyxl
import pytest

import emitomo
from emitomo import EmitomoWarning, FileError, read_blood

RAMP = "".join(f"{t}\t{100 + 10 * t}\n" for t in range(10))
BIDS = "time\twhole_blood_radioactivity\n" + RAMP
UNITS = {"time": {"Units": "s"}, "whole_blood_radioactivity": {"Units": "Bq/mL"}}


@pytest.fixture
def saved(tmp_path):
    def save(text, name="sub-1_blood.tsv", **fields):
        (path := tmp_path / name).write_text(text)
        if text is BIDS:
            path.with_suffix(".json").write_text(json.dumps(UNITS | fields))
        return path

    return save


def test_units_and_decay_in_labels(cases):
    folder = cases / "tables/units-in-labels"
    curve = read_blood(folder / "b20.csv", decay_corrected=True)
    assert (curve.seconds[0], curve.activity[0], curve.unit) == (60, 5500, "Bq/mL")
    curve = read_blood(folder / "b13.csv")
    assert (curve.decay_corrected, curve.activity[0]) == (False, 5500)
    with pytest.raises(FileError, match=r"12\.500 among whole numbers"):
        read_blood(folder / "de-thousands.csv")
    with pytest.raises(FileError, match="is the clock time 10:00:01"):
        read_blood(folder / "clock.csv")


@pytest.mark.parametrize(
    ("head", "corrected"),
    [
        ("t/s\tblood (kBq/mL, not corrected for decay)", False),
        ("time_s\tblood_kBq_mL_not_decay_corrected", False),
        ("time[s]\tnon-decay-corrected blood [kBq/cc]", False),
        ("time[s]\tblood NDC [kBq/cc]", False),
        ("Decay correction: no\ntime[s]\tblood[kBq/cc]", False),
        ("time (s)\tblood (kBq/mL), decay corrected to sampling time", False),
        ("time (s)\tblood (decay corrected) (kBq/mL)", True),
        ("# decay corrected to time zero\ntime\tblood\ns\tkBq/mL", True),
    ],
)
def test_a_label_settles_the_decay(saved, head, corrected):
    curve = read_blood(saved(f"{head}\n{RAMP}"))
    assert (curve.decay_corrected, curve.activity[0], curve.seconds[1]) == (corrected, 1e5, 1)


def test_a_curve_corrected_to_another_time_is_brought_to_zero(saved):
    label = "time (s)\tblood (Bq/mL) decay corrected to 122.24 s\n" + RAMP
    for path in (saved(label, "a.txt"), saved(BIDS, DecayCorrectionTime=122.24)):
        assert read_blood(path).corrected().corrected().activity[0] == pytest.approx(200, rel=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "Time\tblood (Bq/mL)\n0:00:05\t1\n0:01:30\t2\n1:00:00.5\t3",
        "Time (mm:ss)\tblood (Bq/mL)\n00:05\t1\n01:30\t2\n60:00.5\t3",
    ],
)
def test_a_stopwatch_is_read(saved, text):
    assert read_blood(saved(text), decay_corrected=True).seconds.tolist() == [5, 90, 3600.5]


def test_the_files_dispersion_is_corrected_once_unless_another_is_given(saved):
    curve = read_blood(saved(BIDS, DispersionCorrected=False, DispersionConstant=10))
    assert curve.activity[0] == 100
    assert curve.corrected().corrected().activity[0] == pytest.approx(100 + 10 * 10)
    assert curve.corrected(dispersion_s=4).corrected().activity[0] == pytest.approx(140)
    assert curve.corrected(dispersion_s=0).corrected().activity[0] == pytest.approx(100)
    done = read_blood(saved(BIDS, DispersionCorrected=True, DispersionConstant=10, TubingLength=1))
    assert done.corrected().activity[0] == pytest.approx(100)
    with pytest.warns(EmitomoWarning, match="already corrected for dispersion"):
        done.corrected(dispersion_s=4)


def test_blood_by_weight_takes_its_density(saved):
    path = saved(BIDS, whole_blood_radioactivity={"Units": "kBq/g"}, BloodDensity=1.06)
    assert read_blood(path).activity[0] == pytest.approx(106000)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"DispersionConstnat": 10}, "is it 'DispersionConstant'"),
        ({"DispersionConstant": 10}, "has no DispersionCorrected"),
        ({"DispersionCorrected": False, "TubingLength": 0.8}, "came through a tube"),
        ({"WholeBloodAvail": False}, "WholeBloodAvail"),
        ({"time": {"Unit": "min"}}, "is it 'Units'"),
    ],
)
def test_fields_that_are_warned_of(saved, fields, words):
    with pytest.warns(EmitomoWarning, match=words):
        read_blood(saved(BIDS, **fields)).corrected()


def test_an_unusual_haematocrit_bears_only_on_plasma(saved):
    path = saved("time\twhole_blood_radioactivity\tplasma_radioactivity\n1\t5\t6\n2\t5\t6")
    path.with_suffix(".json").write_text('{"Haematocrit": 0.2}')
    assert read_blood(path).activity[0] == 5
    with pytest.warns(EmitomoWarning, match="`plasma_ratio`"):
        assert read_blood(path, column="plasma").activity[0] == 6


def test_the_json_file_of_an_image_says_nothing_of_blood_with_its_name(saved):
    path = saved("time[s]\tblood[]\n" + RAMP, "water.txt")
    fields = {"Units": "kBq/mL", "FrameDuration": [40], "ImageDecayCorrectionTime": 9}
    path.with_suffix(".json").write_text(json.dumps(fields))
    assert read_blood(path).unit == "arbitrary"


def test_headings_without_numbers_are_refused_for_that(saved):
    with pytest.raises(FileError, match="no rows of plain numbers below the headings on line 1"):
        read_blood(saved("time,blood\n1 s,5 Bq/mL\n"))


def test_an_unknown_column_is_named(saved):
    path = saved("time[s]\tblood[Bq/mL]\tplasma[Bq/mL]\tdecay factor\n1\t5\t6\t2\n2\t5\t6\t2")
    with pytest.warns(EmitomoWarning, match="ignoring the column 'decay factor';"):
        read_blood(path)


def test_a_crv_file_of_three_columns(cases, saved):
    path = cases / "brain/crv-three-columns/water.crv"
    assert emitomo.info(path)["samples"] == 120
    assert read_blood(path).activity.tolist() == np.loadtxt(path, skiprows=2)[:, 1].tolist()
    with pytest.warns(EmitomoWarning, match="has 68 samples, where its second line says 120"):
        read_blood(saved("\n".join(path.read_text().splitlines()[:70]), "short.crv"))


@pytest.mark.parametrize(
    ("values", "kept"),
    [
        ([900, 0, 880], 2),
        ([0, 900, 0, 880, 870], 4),
        ([0, 9000, 900, 90, 60, 59, 58, 57, 56, 0, 0], 9),
    ],
)
def test_zeros_that_were_not_measured_are_left_out(saved, values, kept):
    rows = "".join(f"{t}\t{v}\n" for t, v in enumerate(values))
    with pytest.warns(EmitomoWarning, match="falls to zero"):
        assert len(read_blood(saved("time[s]\tblood[Bq/mL]\n" + rows)).seconds) == kept


def test_zeros_among_few_counts_are_measurements(saved):
    values = [0, 1, 0, 300, 90, 20, 4, 2, 2, 2, 2, 2, 0, 1, 0]
    rows = "".join(f"{t}\t{v}\n" for t, v in enumerate(values))
    assert read_blood(saved("time[s]\tblood[cps]\n" + rows)).activity.tolist() == values


@pytest.mark.parametrize("ending", ["tsv", "csv", "xlsx", "txt"])
def test_saved_inputs_come_back(tmp_path, ending):
    times, water, oxygen = np.sort(np.random.default_rng(0).uniform(1, 500, (3, 20)))
    emitomo.ArterialInputs(times, water, oxygen, "oxygen").save(path := tmp_path / f"a.{ending}")
    for name, values in (("water", water), ("oxygen", oxygen), (None, water + oxygen)):
        curve = read_blood(path, column=name)
        assert (curve.seconds, curve.activity) == (pytest.approx(times), pytest.approx(values))
        assert (curve.unit, curve.decay_corrected) == ("Bq/mL", True)


def test_regions_writes_a_workbook_and_refuses_other_formats(cli):
    grid = emitomo.Grid.centred((3, 1, 1), 2)
    emitomo.Image(np.reshape([1, 2, 2], (3, 1, 1)), grid).save("labels.nii")
    emitomo.Image(np.reshape([7, 2, 3], (3, 1, 1)), grid).save("=a.nii")
    assert cli("regions =a.nii --regions labels.nii -o r.xlsx")[0] == 0
    head, *rows = openpyxl.load_workbook("r.xlsx").active.iter_rows()
    assert [row[[cell.value for cell in head].index("mean")].value for row in rows] == [7, 2.5]
    assert (rows[0][0].value, rows[0][0].data_type) == ("=a.nii", "s")
    status, _, message = cli("regions =a.nii --regions labels.nii -o r.ods")
    assert (status, "use .tsv, .csv or .xlsx" in message) == (1, True)
