"""Units in headings, unknown columns and marks for thousands, in any table."""

import numpy as np
import pytest

import emitomo
from emitomo._core.units import becquerels_per_ml
from emitomo._io.tables.text_table import TextTable


def read(tmp_path, text, *keys):
    (tmp_path / "a.txt").write_text(text, encoding="utf-8")
    return TextTable.with_columns(tmp_path / "a.txt", keys).numbers(keys)


@pytest.mark.parametrize(
    ("heading", "key", "factor"),
    [
        ("x[m]", "x_mm", 1000),
        ("X (cm)", "x_mm", 10),
        ("x / µm", "x_mm", 0.001),
        ("time_minutes", "time_s", 60),
        ("t/ms", "time_s", 0.001),
        ("Time in hours", "time_s", 3600),
        ("energy (MeV)", "energy_kev", 1000),
        ("gamma [ps]", "gamma_ns", 0.001),
        ("dose (mCi)", "dose_mbq", 37),
        ("doubles (kcps)", "doubles_cps", 1000),
    ],
)
@pytest.mark.parametrize("rows", ["1,2\n3,4", "1,2\n\n# read cell by cell\n3,4"])
def test_a_unit_in_a_heading_is_converted(tmp_path, heading, key, factor, rows):
    numbers = read(tmp_path, f"n,{heading}\n{rows}", "n", key)
    assert numbers == pytest.approx(np.array([[1, 2 * factor], [3, 4 * factor]]))


@pytest.mark.parametrize("heading", ["x (yards)", "x_yards", "x [s]"])
def test_another_unit_is_refused_by_name(tmp_path, heading):
    with pytest.raises(emitomo.FileError, match="has a unit that is unknown") as error:
        read(tmp_path, f"n,{heading}\n1,2", "n", "x_mm")
    assert heading in str(error.value)


def test_a_column_that_nobody_reads_is_named(tmp_path):
    with pytest.warns(emitomo.EmitomoWarning, match="column 'x_shift'; the known ones are x_mm"):
        assert read(tmp_path, ",x_mm,x_shift,Notes\n0,1,2,fine", "x_mm").tolist() == [[1]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a;b\n1;850,5\n2;12.500", [850.5, 12500]),
        ("a;b\n1;1.200.000\n2;12.500", [1200000, 12500]),
        ("a,b\n1,45 200\n2,1'200.5", [45200, 1200.5]),
        ("a,b\n1,850\n2,12.125", [850, 12.125]),
        ("a;b\n1;850.000\n2;12.500", [850, 12.5]),
        ("a;b\n1;0.850\n2;12.500\n3;4", [0.85, 12.5, 4]),
    ],
)
def test_a_point_is_read_as_the_rest_of_its_column_shows(tmp_path, text, expected):
    assert read(tmp_path, text, "a", "b")[:, 1].tolist() == expected


def test_a_point_that_may_mark_thousands_is_never_passed_over(tmp_path):
    with pytest.raises(emitomo.FileError, match=r"12\.500 among whole numbers"):
        read(tmp_path, "a;b\n1;850\n2;12.500", "a", "b")
    with pytest.warns(emitomo.EmitomoWarning, match="taking it as a decimal point"):
        assert read(tmp_path, "a\tb\n1\t850\n2\t12.500", "a", "b")[1, 1] == 12.5
    with pytest.warns(emitomo.EmitomoWarning, match="mark thousands"):
        assert read(tmp_path, "a;b\n1,5;850\n2;12.500", "a", "b")[1, 1] == 12500


@pytest.mark.parametrize(
    ("units", "size"),
    [
        (["BQML", "Bq/cm³", "Bq ml-1", "Bq·mL⁻¹", "Bq.cm^-3", "becquerels per millilitre"], 1),
        (["kBq/cc", "kbq_ml", "MBq/L", "Bq/µL", "Bq/mm3"], 1e3),
        (["uCi/mL", "microCi/cc", "µCi/ml"], 3.7e4),
        (["Bq", "CNTS", "GML", "Bq/g", "", "counts/mL"], None),
    ],
)
def test_spellings_of_a_concentration(units, size):
    assert [becquerels_per_ml(unit) for unit in units] == pytest.approx([size] * len(units))


def blood(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    return emitomo.read_blood(tmp_path / "a.csv", decay_corrected=True)


@pytest.mark.parametrize(
    "headings",
    ["n,x,time\n-,cm,[min]", "n,x_cm,time\n\n,cm,min", 'n,"x\n(cm)","time\n(min)"'],
)
def test_units_may_stand_below_the_names(tmp_path, headings):
    found = read(tmp_path, f"{headings}\n1,2.5,3\n", "n", "x_mm", "time_s")
    assert found.tolist() == [[1, 25, 180]]


def test_a_unit_below_a_heading_must_agree_with_it(tmp_path):
    with pytest.raises(emitomo.FileError, match="'x_mm' has another unit, cm"):
        read(tmp_path, "n,x_mm\n-,cm\n1,2\n", "n", "x_mm")


@pytest.mark.parametrize("notes", [('"', '"', '"'), ('"open', '"', "x"), ('2" tube', 'a 3"', "")])
def test_stray_quotes_join_no_rows(tmp_path, notes):
    rows = "".join(f"{n},{note}\n" for n, note in enumerate(notes))
    assert read(tmp_path, f"n,notes\n{rows}", "n").tolist() == [[0], [1], [2]]


def test_lines_keep_their_numbers_after_a_cell_of_several(tmp_path):
    with pytest.raises(emitomo.FileError, match="n on line 5"):
        read(tmp_path, 'n,notes\n1,"a\n\nb"\nx,c\n', "n")


def test_a_row_of_totals_is_no_measurement(tmp_path):
    text = "notes,time (s),blood (Bq/mL)\na,1,10\nb,2,30\nc,4,20\nTotal,7,60\n"
    with pytest.warns(emitomo.EmitomoWarning, match="line 5, whose 'Total'"):
        assert blood(tmp_path, text).seconds.tolist() == [1, 2, 4]
    with pytest.warns(emitomo.EmitomoWarning, match="line 5, whose 'Total'"):
        assert read(tmp_path, text, "time_s", "blood_bq_ml")[:, 0].tolist() == [1, 2, 4]


def test_a_sample_with_no_time_or_an_odd_one_is_named(tmp_path):
    text = "time (h:mm:ss),blood (Bq/mL)\n0:00:10,1\n0:00:20,3\n{},2\n0:01:00,1\n"
    with pytest.warns(emitomo.EmitomoWarning, match="1 of its samples, for lack of a time"):
        assert blood(tmp_path, text.format("")).seconds.tolist() == [10, 20, 60]
    with pytest.raises(emitomo.FileError, match="line 4 is 'late'"):
        blood(tmp_path, text.format("late"))


def test_a_number_with_both_marks_shows_what_the_comma_means(tmp_path):
    found = read(tmp_path, "n\tm\n547,747\t1.234,500\n", "n", "m")
    assert found.tolist() == [[547.747, 1234.5]]
