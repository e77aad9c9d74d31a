"""Every reader, on files as people save them and on damaged ones."""

import os
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import emitomo
import sample_files
from sample_files import READERS, TABLES, TEXTS, content

pytestmark = pytest.mark.filterwarnings("ignore::emitomo.EmitomoWarning")

SAVED_AS = {
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "Ctrl-Z": lambda text: text.encode() + b"\x1a\0\0",
    "hard spaces": lambda text: text.replace(" ", "\u00a0").encode(),
    "a code fence": lambda text: f"```text\n{text.rstrip()}\n```\n".encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
}


def joined(rows, separator):
    return "".join(separator.join(row) + "\n" for row in rows)


LAID_OUT_AS = {
    "tabs": lambda rows: joined(rows, "\t"),
    "commas and spaces": lambda rows: joined(rows, ", "),
    "decimal commas": lambda rows: re.sub(r"(?<=\d)\.(?=\d)", ",", joined(rows, ";")),
    "quotes": lambda rows: joined([[f'"{cell}"' for cell in row] for row in rows], ","),
    "capitals": lambda rows: joined([[cell.upper() for cell in rows[0]], *rows[1:]], "\t"),
    "full width": lambda rows: re.sub(r"(?<=\d)\.(?=\d)", "\uff0e", joined(rows, ",")),
    "a title": lambda rows: "Caméra 2, exported on Monday\n\n" + joined(rows, ","),
    "empty cells": lambda rows: joined(
        [[*row, "", ""] for row in [*rows, [""] * len(rows[0])]], ";"
    ),
}
ODD_WORDS = [
    "",
    "0",
    "-1",
    "1e999",
    "1e30",
    "1e-30",
    "99999999",
    "[]",
    "[[1], 2]",
    "{}",
    "nan",
    "\0",
]
ODD_WORDS += ["x", "\n", "null", '"', "9" * 400]


@pytest.fixture(autouse=True)
def _samples(tmp_path, monkeypatch):
    sample_files.copy_to(tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", TEXTS)
def test_text_reads_alike_however_it_was_saved(name):
    clean, text = content(READERS[name]()), Path(name).read_text()
    for way, saved in SAVED_AS.items():
        Path(name).write_bytes(saved(text))
        assert content(READERS[name]()) == clean, way


@pytest.mark.parametrize("way", LAID_OUT_AS)
@pytest.mark.parametrize("name", TABLES)
def test_a_table_reads_alike_however_it_was_laid_out(name, way):
    clean = content(READERS[name]())
    rows = [re.split("[,\t]", line) for line in Path(name).read_text().splitlines()]
    Path(name).write_text(LAID_OUT_AS[way](rows), "cp1252" if way == "a title" else "utf-8")
    assert content(READERS[name]()) == clean


@pytest.mark.parametrize("name", [name for name in TABLES if not name.endswith("map.txt")])
def test_a_table_may_have_notes_of_several_lines(name):
    clean = content(READERS[name]())
    headings, *rows = [re.split("[,\t]", line) for line in Path(name).read_text().splitlines()]
    noted = [[*headings, "notes"], *([*row, '"first\nsecond, 2"'] for row in rows)]
    Path(name).write_text(joined(noted, ","))
    assert content(READERS[name]()) == clean


def test_thousands_are_read_and_a_spreadsheets_error_is_no_comment():
    path = Path("v1/events.csv")
    clean, text = content(READERS[str(path)]()), path.read_text().replace(",", ";")
    for number in ("1.157,5", "1 157,5"):
        path.write_text(text.replace(".", ",").replace("1157,5", number))
        assert content(READERS[str(path)]()) == clean
    path.write_text(text.replace("\n21;", "\n#REF!;"))
    with pytest.raises(emitomo.FileError, match="crystal_a on line 4"):
        READERS[str(path)]()


@pytest.mark.parametrize("name", [name for name in TEXTS if name.endswith(".json")])
def test_a_json_file_is_found_with_its_ending_in_capitals(name):
    clean = content(READERS[name]())
    Path(name).rename(Path(name).with_suffix(".JSON"))
    assert content(READERS[name]()) == clean


@pytest.mark.parametrize("name", [name for name in TEXTS if name.endswith((".hs", ".hv", ".hdr"))])
def test_values_of_a_header_may_be_padded_with_zero_bytes(name):
    clean = content(READERS[name]())
    Path(name).write_text(Path(name).read_text().replace("\n", "\0\0\n"))
    assert content(READERS[name]()) == clean


def test_numbers_of_bids_may_be_in_quotes():
    path = Path("foreign/frames_pet.json")
    path.write_text('{"FrameTimesStart": ["0", "10.5"], "FrameDuration": ["10.5", 20]}')
    assert READERS[str(path)]().seconds.tolist() == [10.5, 20]
    Path("v1/image.json").write_text('{"KVP": "80"}')
    assert emitomo.read_image("v1/image.nii").record["kvp"] == 80
    Path("v1/image.json").write_text('{"KVP": "high"}')
    with pytest.warns(emitomo.EmitomoWarning, match="ignoring 'KVP' = 'high'"):
        assert "kvp" not in emitomo.read_image("v1/image.nii").record


def test_a_label_with_a_stray_point_is_warned_of():
    path = Path("foreign/design.csv")
    path.write_text(path.read_text().replace("task", "Task.", 1))
    with pytest.warns(emitomo.EmitomoWarning, match=r"'Task\.' as another condition than 'task'"):
        READERS[str(path)]()


def damaged(data, name, clean):
    if name in TEXTS and data.draw(st.integers(0, 3)):
        word = data.draw(st.sampled_from(list(re.finditer(rb"[\w.+-]+", clean))))
        (start, end), new = word.span(), data.draw(st.sampled_from(ODD_WORDS)).encode()
    else:
        start, new = data.draw(st.integers(0, len(clean))), data.draw(st.binary(max_size=4))
        end = start + data.draw(st.sampled_from([len(new), len(new), 40, len(clean)]))
    return clean[:start] + new + clean[end:]


@pytest.mark.parametrize("name", READERS)
@settings(max_examples=int(os.environ.get("EMITOMO_FUZZ_EXAMPLES", 25)))
@given(st.data())
def test_a_damaged_file_is_read_or_refused_in_one_line(name, data):
    Path(name).write_bytes(damaged(data, name, (sample_files.FOLDER / name).read_bytes()))
    for read in (READERS[name], lambda: emitomo.info(name)):
        try:
            outcome = repr(type(read()))
        except emitomo.InputError as error:
            outcome = str(error)
        assert re.fullmatch(r".{1,900}", outcome)
