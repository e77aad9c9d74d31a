"""Blood curves as people save them, and dynamic images that other libraries wrote."""

import json
from pathlib import Path

import nibabel
import numpy as np
import openpyxl
import pytest

import emitomo
from dicom_files import item, picture, save

TIMES, KBQ = np.array([0, 1.5, 94.998, 120]), np.array([-0.25, 1.234, 800, 1500.5])


def table(heading, separator, comma=False, minutes=False, end="\n"):
    rows = [
        f"{t / 60 if minutes else t:.10g}{separator}{a}" for t, a in zip(TIMES, KBQ, strict=True)
    ]
    rows = [row.replace(".", ",") for row in rows] if comma else rows
    return end.join([heading, *rows])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (table("time[minutes]\twhole-blood[kBq/cc]\t\t", "\t", minutes=True), "ascii"),
        (table("Time (s);Activity (kBq/mL);", ";", comma=True, end=";\r\n"), "utf-8-sig"),
        (
            table("Time course of blood, subject 1\n\nTIME [sec]\tBlood [KBQ/ML]", "\t", True),
            "utf-16",
        ),
        (table("Time [s]  Whole_blood [kBq/mL]", "  ", end="\r"), "cp1252"),
        (table("time,blood\ns,kBq/mL\n,\n50,n/a", ","), "ascii"),
        (table('"time_s","activity_kBq_mL"', ", "), "ascii"),
    ],
)
def test_a_table_reads_alike_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    curve = emitomo.read_blood(tmp_path / "a.txt", decay_corrected=True)
    assert (curve.seconds, curve.activity) == (pytest.approx(TIMES), pytest.approx(1000 * KBQ))
    assert curve.unit == "Bq/mL"


@pytest.mark.parametrize("name", ["a.xlsx", "a.bld"])
def test_a_workbook_is_read_whatever_its_name(tmp_path, name):
    book = openpyxl.Workbook()
    for row in (["Study 4"], [], ["time[s]", "plasma[uCi/mL]", "blood[uCi/mL]"]):
        book.active.append(row)
    for time, kbq in zip(TIMES, KBQ, strict=True):
        book.active.append([time, None, kbq / 37])
    book.save(tmp_path / name)
    assert emitomo.read_blood(tmp_path / name).activity == pytest.approx(1000 * KBQ)
    assert emitomo.info(tmp_path / name)["samples"] == 4


def test_a_plain_table_says_what_it_takes_for_the_decay(tmp_path):
    for heading, corrected in (("blood (kBq/mL)", True), ("counts", False)):
        (tmp_path / "a.csv").write_text(table(f"time (s),{heading}", ","))
        with pytest.warns(emitomo.EmitomoWarning, match="`decay_corrected`"):
            assert emitomo.read_blood(tmp_path / "a.csv").decay_corrected == corrected


@pytest.mark.parametrize(
    "text",
    ["2024 3 9 23 59 59.5 7 100 100\n2024 3 10 0 0 0.5 9 100 100\n", "p1 water\n2 2\n0 7\n1 9\n"],
)
@pytest.mark.filterwarnings("ignore:.*time zero")
def test_samplers_files_hold_raw_counts(tmp_path, text):
    (tmp_path / "a.crv").write_text(text)
    curve = emitomo.read_blood(tmp_path / "a.crv")
    assert (curve.seconds.tolist(), curve.activity.tolist()) == ([0, 1], [7, 9])
    assert not curve.decay_corrected


def test_repeats_are_averaged_and_a_stopped_pump_is_left_out(tmp_path):
    values = [0, 0, 90, 50, 40, 30, 22, 20, 18, 0, 0, 0]
    rows = zip([0, 1, 2, 3, 4, 5, 6, 7, 7, 8, 9, 10], values, strict=True)
    (tmp_path / "a.bld").write_text(
        "time[s]\tblood[Bq/mL]\n" + "".join(f"{t}\t{v}\n" for t, v in rows)
    )
    with pytest.warns(emitomo.EmitomoWarning, match="zero at 8 s"):
        assert emitomo.read_blood(tmp_path / "a.bld").activity.tolist() == [*values[:7], 19]


FRAMES = np.random.default_rng(0).integers(1, 3000, (5, 4, 3, 2))
STARTS, SECONDS = [0, 12], [10, 30]


def check(image, scale):
    assert image.data == pytest.approx(FRAMES * scale, rel=1e-4)
    assert (image.start_seconds.tolist(), image.seconds.tolist()) == (STARTS, SECONDS)
    assert image.grid.voxel_mm == pytest.approx((2, 3, 4))
    assert image.isotope == "O-15"


def test_bids_fields_are_inherited(tmp_path):
    (folder := tmp_path / "sub-1/pet").mkdir(parents=True)
    (tmp_path / "dataset_description.json").write_text("{}")
    common = {"FrameTimesStart": STARTS, "FrameDuration": SECONDS, "TracerRadionuclide": "O15"}
    (tmp_path / "pet.json").write_text(json.dumps(common | {"Units": "Bq/mL"}))
    (folder / "sub-1_pet.json").write_text('{"Units": "kBq/ml", "ImageDecayCorrected": false}')
    emitomo.DynamicImage(
        FRAMES,
        emitomo.Grid.centred((5, 4, 3), (2, 3, 4)),
        start_seconds=[0, 1],
        seconds=[1, 1],
        decay_corrected_to_s=0,
    ).save(tmp_path / "a.nii")
    check(image := emitomo.read_dynamic((tmp_path / "a.nii").rename(folder / "sub-1_pet.nii")), 1)
    assert (image.unit, image.decay_corrected_to_s) == ("kBq/ml", None)
    with pytest.raises(emitomo.FileError, match="holds 2 frames"):
        emitomo.read_image(folder / "sub-1_pet.nii")


def write_ecat(path):
    """The directory lists the second frame first."""
    main = nibabel.ecat.EcatHeader()
    fields = {"file_type": 7, "num_frames": 2, "patient_orientation": 3, "isotope_name": b"O-15"}
    for key, value in (fields | {"ecat_calibration_factor": 10, "data_units": b"Bq/cc"}).items():
        main[key] = value
    directory, blocks = np.zeros((32, 4), ">i4"), b""
    directory[:3] = [29, 2, 0, 2], [0x01010002, 3, 4, 1], [0x01010001, 5, 6, 1]
    for n in (1, 0):
        own = np.zeros((), nibabel.ecat.subhdr_dtype.newbyteorder(">"))
        own["data_type"], own["scale_factor"], own["corrections_applied"] = 6, n + 1, 513
        own["frame_start_time"], own["frame_duration"] = 1000 * STARTS[n], 1000 * SECONDS[n]
        for axis, side, cm in zip("xyz", FRAMES.shape, (0.2, 0.3, 0.4), strict=False):
            own[f"{axis}_dimension"], own[f"{axis}_pixel_size"] = side, cm
        for part in (own, FRAMES[..., n].T.astype(">i2")):
            blocks += part.tobytes().ljust(512, b"\0")
    path.write_bytes(main.as_byteswapped(">").binaryblock + directory.tobytes() + blocks)
    return path


@pytest.mark.filterwarnings("ignore:Frames stored out of order")
def test_ecat_frames_lie_as_nibabel_has_them(tmp_path):
    check(image := emitomo.read_dynamic(path := write_ecat(tmp_path / "a.v")), [10, 20])
    assert (image.unit, image.decay_corrected_to_s) == ("Bq/cc", 0)
    assert image.frame(0).reoriented("RAS").data == pytest.approx(
        nibabel.ecat.load(path).get_frame(1)
    )


def test_a_scanners_ecat_file_has_the_values_that_nibabel_reads():
    path = Path(nibabel.__file__).parent / "tests/data/tinypet.v"
    with pytest.warns(emitomo.EmitomoWarning, match="no orientation"):
        image = emitomo.read_dynamic(path)
    assert image.data == pytest.approx(nibabel.ecat.load(path).get_fdata(), rel=1e-6)
    assert image.seconds.tolist() == [300]


def test_a_dicom_series_passes_midnight(tmp_path):
    drug = item(
        RadiopharmaceuticalStartTime="235945",
        RadionuclideCodeSequence=[item(CodeMeaning="^15^Oxygen")],
    )
    for name, (k, n) in zip("dbfaec", np.ndindex(3, 2), strict=True):
        one = picture(
            FRAMES[:, :, k, n].T,
            Modality="PT",
            Units="BQML",
            PixelSpacing=[3, 2],
            ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
            ImagePositionPatient=[0, 0, 4 * k],
            RescaleSlope=1 + k + n,
            SeriesTime="235950",
            AcquisitionDate=f"2024010{1 + n}",
            AcquisitionTime=["235950", "000002.0"][n],
            ActualFrameDuration=1000 * SECONDS[n],
            DecayCorrection="ADMIN",
            RadiopharmaceuticalInformationSequence=[drug],
        )
        save(one, tmp_path / name)
    check(image := emitomo.read_dynamic(tmp_path), 1 + np.indices((3, 2)).sum(axis=0))
    assert (image.grid.axes, image.decay_corrected_to_s) == ("LPS", -5)
    (tmp_path / "a").unlink()
    with pytest.raises(emitomo.FileError, match="one may be missing"):
        emitomo.read_dynamic(tmp_path)
