"""DICOM for dosimetry software, held to a validator and to another program's reading of it."""

import json
import subprocess
from datetime import datetime
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from scipy.spatial.transform import Rotation

import dicom_files
import emitomo
from emitomo import EmitomoWarning, FileError, Grid, Image, InputError
from sample_files import FOLDER

VALUES = np.random.default_rng(0).random((7, 6, 5)) * 4e5
EXAM = {
    "isotope": "Lu-177",
    "half_life_s": 574300.0,
    "time_zero": "2021-03-04T10:20:30",
    "duration_s": 900.0,
    "corrections": ["ATTN", "SCAT"],
    "window_kev": [[187.0, 229.0]],
    "frame_of_reference": "2.25.77",
    "dose_mbq": 7400.0,
    "injection_s": -172800.0,
    "weight_kg": 81.5,
}
FORMS = {"nm": "out/a.dcm", "pet": "out/a"}
UNATTENUATED = pytest.mark.filterwarnings("ignore:.*not corrected for attenuation")
SMALL = "--shape 8 --voxel-size 12 --subsets 2 --calibration 10"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def image_on(axes="LPI", values=VALUES, **exam):
    grid = Grid.centred(values.shape, (2, 3, 4.5), axes=axes[-3:], centre_mm=(5, -9, 40))
    if axes.startswith("oblique"):
        turn = np.eye(4)
        turn[:3, :3] = Rotation.from_euler("xyz", (12, -20, 31), degrees=True).as_matrix()
        grid = Grid(grid.shape, turn @ grid.affine)
    return Image(values, grid, unit="Bq/mL", record={"exam": EXAM | exam})


def files_of(path):
    return sorted(Path(path).glob("*.dcm")) or [Path(path)]


def header_of(path):
    return pydicom.dcmread(files_of(path)[0])


def errors_in(path, dciodvfy):
    reports = [
        subprocess.run([dciodvfy, each], capture_output=True, text=True).stderr
        for each in {files_of(path)[0], files_of(path)[-1]}
    ]
    assert all("NMImage" in each or "PETImage" in each for each in reports)
    return [line for each in reports for line in each.splitlines() if line.startswith("Error")]


def assert_same_places(values, affine, image):
    """Each of its voxels has the value of the image's voxel at that place."""
    indices = np.indices(values.shape).reshape(3, -1)
    own = nibabel.affines.apply_affine(np.linalg.solve(image.grid.affine, affine), indices.T)
    assert values.size == image.data.size
    assert own == pytest.approx(np.rint(own), abs=2e-3)
    assert np.rint(own).min() == 0
    expected = image.data[tuple(np.rint(own).astype(int).T)]
    assert values.ravel() == pytest.approx(expected, abs=float(np.abs(image.data).max()) / 2**15)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("axes", ["LPI", "RAS", "SRP", "oblique LPI", "oblique RAS"])
def test_dcm2niix_and_we_read_the_same_values_in_the_same_places(form, axes, dcm2niix, dciodvfy):
    image = image_on(axes, VALUES - 1e5 * (axes == "RAS"))
    image.save(FORMS[form], dicom=form)
    assert errors_in(FORMS[form], dciodvfy) == []
    subprocess.run([dcm2niix, "-f", "theirs", "-o", ".", "out"], check=True, capture_output=True)
    theirs, ours = nibabel.load("theirs.nii"), emitomo.read_image(FORMS[form])
    assert_same_places(theirs.get_fdata(), theirs.affine, image)
    assert_same_places(ours.data, ours.grid.affine, image)
    assert (ours.unit, ours.record) == ("Bq/mL", {"exam": EXAM})
    frames = emitomo.read_dynamic(FORMS[form])
    assert (frames.seconds[0], frames.decay_corrected_to_s, frames.isotope) == (900, 0, "Lu-177")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "exam",
    [
        {"start_s": 600.0},
        {"start_s": 3600.0, "injection_s": 0.0},
        {"start_s": -120.0},
        {"decay_corrected": False},
    ],
)
def test_a_reference_time_apart_from_the_scans_start_comes_back(form, exam, dciodvfy):
    image_on(**exam).save(FORMS[form], dicom=form)
    assert errors_in(FORMS[form], dciodvfy) == []
    assert emitomo.read_image(FORMS[form]).record["exam"] == EXAM | exam


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("Lu-177", ("447553000", "SCT", "^177^Lutetium")),
        ("Tc-99m", ("72454006", "SCT", "^99m^Technetium")),
        ("Ho-166", ("C1943", "NCIt", "^166^Holmium")),
        ("Y-90", ("14691008", "SCT", "^90^Yttrium")),
        ("Pb-203", ("47588004", "SCT", "^203^Lead")),
        ("Sc-44", ("126600", "DCM", "^44^Scandium")),
        ("Tb-161", ("Tb-161", "99EMITOMO", "^161^Terbium")),
        ("my own", ("myown", "99EMITOMO", "my own")),
    ],
)
def test_the_isotope_is_coded(form, name, code, dciodvfy):
    image_on(isotope=name, half_life_s=1e5).save(FORMS[form], dicom=form)
    (drug,) = header_of(FORMS[form]).RadiopharmaceuticalInformationSequence
    (found,) = drug.RadionuclideCodeSequence
    assert (found.CodeValue, found.CodingSchemeDesignator, found.CodeMeaning) == code
    assert errors_in(FORMS[form], dciodvfy) == []
    exam = emitomo.read_image(FORMS[form]).record["exam"]
    assert (exam["isotope"], exam["half_life_s"]) == (name, 1e5)


def patient_scan(path="tomo.dcm", **changes):
    scan = dicom_files.with_tracer(dicom_files.tomo(), "^177^Lutetium")
    (window,) = scan.EnergyWindowInformationSequence[0].EnergyWindowRangeSequence
    window.EnergyWindowLowerLimit, window.EnergyWindowUpperLimit = 187, 229
    (drug,) = scan.RadiopharmaceuticalInformationSequence
    drug.RadionuclideTotalDose, drug.RadiopharmaceuticalStartDateTime = 7400, "20210302102030"
    stated = {
        **dict.fromkeys(("PatientID", "AccessionNumber", "StudyID"), "SECRET"),
        "SpecificCharacterSet": "ISO_IR 100",
        "PatientName": "SECRET^Zoë",
        "StudyInstanceUID": "2.25.424242",
        "FrameOfReferenceUID": "2.25.77",
        "AcquisitionDate": "20210304",
        "AcquisitionTime": "102030",
        "PatientWeight": 81.5,
    }
    scan.update(dicom_files.item(**stated | changes))
    return dicom_files.save(scan, Path(path))


def leaks(folder):
    written = [path for path in Path(folder).rglob("*") if path.is_file()]
    return {p.suffix for p in written if b"SECRET" in p.read_bytes() or b"424242" in p.read_bytes()}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("by_way_of", [None, "out/b.nii.gz"])
def test_a_reconstruction_has_what_dosimetry_needs_and_names_nobody(form, by_way_of, cli, dciodvfy):
    command = ["recon", patient_scan(), SMALL, "-o"]
    if by_way_of:
        assert cli(*command, by_way_of)[0] == 0
        command = ["convert", by_way_of]
    assert cli(*command, FORMS[form], "--dicom", form)[0] == 0
    header = header_of(FORMS[form])
    (drug,) = header.RadiopharmaceuticalInformationSequence
    assert drug.RadionuclideTotalDose == {"nm": 7400, "pet": 7.4e9}[form]
    assert drug.RadiopharmaceuticalStartDateTime == "20210302102030"
    assert drug.RadionuclideHalfLife == pytest.approx(6.647 * 86400, rel=1e-3)
    assert (header.AcquisitionDate, header.AcquisitionTime) == ("20210304", "102030")
    assert (header.SeriesDate, header.SeriesTime) == ("20210304", "102030")
    assert (header.Units, header.DecayCorrection, header.PatientWeight) == ("BQML", "START", 81.5)
    assert (header.CorrectedImage, header.FrameOfReferenceUID) == (["DECY", "DCAL"], "2.25.77")
    assert (errors_in(FORMS[form], dciodvfy), leaks("out")) == ([], set())


@UNATTENUATED
@pytest.mark.parametrize("form", FORMS)
def test_identifiers_go_into_dicom_alone_and_only_when_asked(form, cli, dciodvfy):
    asked = f"--dicom {form} --identifiers-from"
    assert cli("recon", patient_scan(), SMALL, "-o", FORMS[form], asked, "tomo.dcm")[0] == 0
    header = header_of(FORMS[form])
    assert (header.PatientName, header.StudyInstanceUID) == ("SECRET^Zoë", "2.25.424242")
    assert (errors_in(FORMS[form], dciodvfy), leaks("out")) == ([], {".dcm"})
    Path("out/a.json").unlink()  # which would go along
    emitomo.convert(FORMS[form], "shared/a.dcm")
    emitomo.convert(FORMS[form], "shared/b.nii")
    emitomo.read_image(FORMS[form]).save("shared/c.nii")
    assert not leaks("shared")
    assert header_of("shared/a.dcm").FrameOfReferenceUID == "2.25.77"
    for name in "abc":
        text = Path(f"shared/{name}.json").read_text()
        assert ("2021" in text, "2.25.77" in text) == (False, False)
        assert json.loads(text)["exam"]["injection_s"] == -172800


def test_identifiers_come_from_the_study_of_the_images_frame_of_reference():
    Path("export").mkdir()
    patient_scan("export/1", PatientID="other", StudyInstanceUID="2.9", FrameOfReferenceUID="2.8")
    patient_scan("export/2")
    image_on().save("a.dcm", identifiers_from="export")
    assert header_of("a.dcm").PatientID == "SECRET"
    with pytest.warns(EmitomoWarning, match="same patient"):
        image_on().save("a.dcm", identifiers_from="export/1")
    with pytest.raises(FileError, match="2 studies"):
        image_on(frame_of_reference=None).save("a.dcm", identifiers_from="export")
    with pytest.raises(FileError, match="overwrite an input"):
        image_on().save("tomo.dcm", identifiers_from=patient_scan())


def test_the_image_takes_the_frame_of_reference_of_its_ct(cli):
    Image(np.zeros((9, 9, 9)), Grid.centred(9, 20.0), unit="HU").save("ct.dcm")
    ct = pydicom.dcmread("ct.dcm")
    ct.Modality = "CT"
    ct.save_as("ct.dcm")
    status, _, messages = cli("recon", patient_scan(), SMALL, "--ct ct.dcm -o a.dcm")
    assert (status, "another frame of reference" in messages) == (0, True)
    assert header_of("a.dcm").FrameOfReferenceUID == ct.FrameOfReferenceUID
    assert "ATTN" in header_of("a.dcm").CorrectedImage


def test_a_series_replaces_only_an_earlier_one_of_ours():
    image_on().save("a", dicom="pet")
    Path("a/notes.txt").write_text("mine")
    image_on(values=VALUES[..., :3]).save("a", dicom="pet")
    assert (emitomo.read_image("a").grid.shape, len([*Path("a").iterdir()])) == ((7, 6, 3), 4)
    before = {path: path.read_bytes() for path in Path("a").iterdir()}
    with pytest.raises(InputError, match="NaN"):
        image_on(values=VALUES * np.nan).save("a", dicom="pet")
    with pytest.raises(FileError, match="overwrite an input"):
        emitomo.convert("a", "a", dicom="pet")
    for name in ("ct.dcm", "slice-00009.dcm"):
        theirs = patient_scan(f"a/{name}")
        with pytest.raises(FileError, match=f"holds {name}"):
            image_on().save("a", dicom="pet")
        theirs.unlink()
    assert {path: path.read_bytes() for path in Path("a").iterdir()} == before


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("a.nii --dicom pet", "writes a folder"),
        ("a.nii --identifiers-from tomo.dcm", "--identifiers-from is for DICOM"),
        ("a.dcm --identifiers-from nothing", "nothing"),
        ("tomo.dcm --dicom pet", "needs a folder"),
        ("a --dicom pet", "the unit is arbitrary"),
    ],
)
def test_an_output_that_cannot_be_is_refused_before_the_work(output, message, cli, monkeypatch):
    monkeypatch.setattr(emitomo, "osem", None)
    status, _, errors = cli("recon", patient_scan(), "-o", output)
    assert (status, message in errors, len([*Path().iterdir()])) == (1, True, 1)


@UNATTENUATED
def test_pet_frames_keep_their_clock_and_their_dose(cli, dciodvfy, dcm2niix):
    scan = emitomo.read_pet(FOLDER / "v1/sinograms.hs").replace(calibration_factor=2)
    lines = (
        "study date (yyyy:mm:dd) := 2021:03:04\nstudy time := 23:59:50\n"
        "%tracer injection date (yyyy:mm:dd) := 2021:03:04\n"
        "%tracer injection time (hh:mm:ss GMT+00:00) := 23:00:00\n"
        "tracer activity at time of injection (Bq) := 2e8\n!END OF INTERFILE"
    )
    for name, start in (("1.hs", 5), ("2.hs", 15)):
        scan.replace(start_seconds=start).save(name)
        Path(name).write_text(Path(name).read_text().replace("!END OF INTERFILE", lines))
    command = "recon 1.hs 2.hs --shape 6 6 3 --voxel-size 8 8 3 --subsets 1 -o"
    assert cli(command, "a.nii")[0] == cli(command, "out --dicom pet")[0] == 0
    emitomo.convert("a.nii", "again", dicom="pet")
    direct = emitomo.read_dynamic("a.nii")
    for folder in ("out", "again"):
        back, last = emitomo.read_dynamic(folder), pydicom.dcmread(files_of(folder)[-1])
        assert errors_in(folder, dciodvfy) == []
        assert (back.start_seconds.tolist(), back.decay_corrected_to_s) == ([5, 15], 0)
        assert_same_places(back.data[..., 1], back.grid.affine, direct.frame(1))
        assert (last.AcquisitionDate, last.AcquisitionTime) == ("20210305", "000005")
        assert last.DecayFactor == pytest.approx(2 ** (20 / 6586.2), rel=1e-5)
        assert (back.record["exam"]["dose_mbq"], back.record["exam"]["injection_s"]) == (200, -3590)
    subprocess.run([dcm2niix, "-f", "theirs", "-o", ".", "out"], check=True, capture_output=True)
    theirs = nibabel.load("theirs.nii")
    assert_same_places(theirs.get_fdata()[..., 1], theirs.affine, direct.frame(1))


def test_a_series_with_no_clock_claims_no_time(dciodvfy):
    image = image_on(time_zero=None)
    image.unit = "kBq/mL"
    with pytest.warns(EmitomoWarning, match="time of the scan is not known"):
        image.save("a", dicom="pet")
    back = emitomo.read_image("a")
    assert (errors_in("a", dciodvfy), "time_zero" in back.record["exam"]) == ([], False)
    assert back.record["exam"]["injection_s"] == -172800
    assert back.data.max() == pytest.approx(1000 * VALUES.max())


def test_the_times_of_an_image_do_not_outlive_it():
    image_on(time_zero=datetime(2021, 3, 4, 10)).save("a.nii")
    assert emitomo.read_image("a.nii").record["exam"]["time_zero"] == "10:00:00"
    Image(VALUES, image_on().grid, unit="Bq/mL").save("a.nii")
    assert emitomo.read_image("a.nii").record == {}


def test_an_nm_file_of_the_first_release_opens():
    image = emitomo.read_image(FOLDER / "v1-dicom/image.dcm").reoriented("LAS")
    known = emitomo.read_image(FOLDER / "v1/image.nii")
    assert (image.grid, image.unit, image.record) == (known.grid, "Bq/mL", {})
    assert image.data == pytest.approx(known.data, abs=1e-3)
