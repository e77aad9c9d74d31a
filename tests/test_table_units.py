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
