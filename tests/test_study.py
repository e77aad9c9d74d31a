"""From a camera's folder to Bq/mL: what is chosen, what is passed over, and the photopeaks."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from pydicom import uid
from scipy import ndimage

import emitomo
from conftest import thorough
from dicom_files import item, picture
from emitomo._io.study import ct as study_ct
from study_files import AXIS_LP_MM, FRAME, bed, ct_slices, profile, write, write_ct

BOTH = (208, 113)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_beds(folder="study", later=0, **options):
    for n, z in enumerate((40, -40)):
        write(bed(z, minutes=later + 10 * n, **options), f"{folder}/NM/{2 - n}")


def level(image):
    return profile(image)[0][2:-2]


def reconstructed(folder="study", calibration=9.5, **options):
    scan = emitomo.read_study(folder, calibration_cps_per_mbq=calibration, **options)
    return emitomo.osem(scan, iterations=4)


def write_clutter(folder):
    frames, shared = np.ones((3, 8, 8)), {"FrameOfReferenceUID": FRAME, "PixelSpacing": [4, 4]}
    types = {
        "recon": ["DERIVED", "PRIMARY", "RECON TOMO", "EMISSION"],
        "mu": ["DERIVED", "PRIMARY", "RECON TOMO", "TRANSMISSION"],
        "sweep": ["ORIGINAL", "PRIMARY", "WHOLE BODY", "EMISSION"],
    }
    for name, kind in types.items():
        write(picture(frames, Modality="NM", ImageType=kind, **shared), f"{folder}/{name}")
    capture = picture(frames[0], Modality="CT", SOPClassUID=uid.SecondaryCaptureImageStorage)
    write(capture, f"{folder}/capture")
    write(ct_slices(ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])[0], f"{folder}/scout")
    write_ct(folder, 0, 90, name="coronal", ImageOrientationPatient=[1, 0, 0, 0, 0, -1])
    for name, kind, modality in (
        ("DICOMDIR", uid.MediaStorageDirectoryStorage, None),
        ("dose", uid.XRayRadiationDoseSRStorage, "SR"),
    ):
        dataset = item(SOPClassUID=kind, SOPInstanceUID=uid.generate_uid(), Modality=modality)
        dataset.file_meta = capture.file_meta
        write(dataset, f"{folder}/{name}")
    Path(folder, "README.TXT").write_text("A viewer is on this disc.")
    Path(folder, "empty").touch()


def test_an_export_is_reconstructed_as_it_is_and_the_choices_are_told(cli):
    write_beds(peaks=BOTH)
    write_clutter("study")
    write(bed(40, peaks=BOTH, ImageType=["DERIVED", "PRIMARY", "TOMO", "EMISSION"]), "study/fixed")
    shutil.copy("study/NM/1", "study/again")
    for number, each in enumerate(ct_slices()):
        each.compress(uid.RLELossless)
        write(each, f"study/A/B/{number * 7 % 12}")
    write_ct("study", -60, 60, name="short")
    write_ct("study", name="zoomed", pixel_mm=2.0)
    write_ct("study", name="foreign", FrameOfReferenceUID="2.25.8")
    write_ct("study", name="resliced", ImageType=["DERIVED", "SECONDARY", "AXIAL"])

    status, printed, errors = cli("recon --calibration 9.5 6.1 study --iterations 4 -o out.dcm")
    assert (status, errors) == (0, "")
    assert level(emitomo.read_image("out.dcm").reoriented("LPI")) == pytest.approx(1, abs=0.02)
    record = json.loads(Path("out.json").read_text())
    scan, told = record["acquisition"], record["acquisition"]["study"]
    assert (scan["isotope"], scan["beds"], scan["attenuation"]) == ("Lu-177", 2, True)
    assert [each["calibration_cps_per_mbq"] for each in scan["stack"]] == [9.5, 6.1]
    assert sum("study/A/B/" in each for each in record["inputs"]) == 12
    assert len(record["inputs"]) == 14
    assert sorted(text.rpartition("; ")[2][:28] for text in told["CT"].values()) == [
        *("not used: it covers less", "not used: it has another fra", "not used: it is derived"),
        *("not used: its field is narro", "used: it has the frame of re"),
    ]
    assert set(told["passed_over"]) == {
        *("DICOMDIR", "report", "localiser", "secondary capture", "reconstruction", "copy"),
        *("vendor's attenuation map", "planar or whole-body scan", "CT that is not transverse"),
        *("processed copy of the projections", "neither DICOM nor Interfile projections"),
    }
    assert all(text in printed for text in [*told["CT"].values(), *told["windows"].values()])
    described = json.loads(cli("info study --json")[1])
    assert all(described[key] == told[key] for key in ("beds", "CT", "isotope", "passed_over"))


@thorough
def test_two_photopeaks_have_the_activity_and_less_noise_than_either():
    write_beds(peaks=BOTH, rng=np.random.default_rng(0))
    write_ct("study")
    images = [
        reconstructed(calibration=[9.5, 6.1]),
        reconstructed(calibration=9.5, energy_window=1),
        reconstructed(calibration=6.1, energy_window=4),
    ]
    x, y, _ = images[0].grid.coordinates("LPS")
    middle = (np.hypot(x - AXIS_LP_MM[0], y - AXIS_LP_MM[1]) < 45)[..., 0]
    values = [image.data[middle] for image in images]
    joint, *alone = ((each / each.mean(axis=0)).std() for each in values)
    assert joint < 0.9 * min(alone)
    assert [level(each).mean() for each in images] == pytest.approx([1, 1, 1], abs=0.03)


def test_each_photopeak_has_the_optics_of_its_own_energy():
    write(bed(peaks=(113, 208)), "study/NM")
    write_ct("study")
    stack = emitomo.read_study("study", calibration_cps_per_mbq=[6.1, 9.5], collimator="GE MEGP")
    assert [each.calibration_cps_per_mbq for each in stack.parts] == [9.5, 6.1]
    assert [each.geometry.collimators[0].energy_kev for each in stack.parts] == [208.4, 112.9]
    assert [each.mu.data.max() for each in stack.parts] == pytest.approx([0.01353, 0.01644], 0.01)


def test_one_calibration_is_the_main_photopeaks(cli):
    write_beds(peaks=(113, 208))
    write_ct("study")
    status, printed, _ = cli("recon study --calibration 9.5 --iterations 4 -o out.nii")
    assert status == 0
    assert "give --calibration a number for each" in printed
    assert level(emitomo.read_image("out.nii")) == pytest.approx(1, abs=0.02)
    with pytest.warns(emitomo.EmitomoWarning, match="order of `calibration_cps_per_mbq`"):
        emitomo.read_study("study", calibration_cps_per_mbq=[9.5, 6.1])


def test_a_folder_gives_what_its_files_and_the_options_give(cli):
    write(bed(), "study/NM")
    write_ct("study/CT")
    assert cli("recon study --calibration 9.5 -o folder.nii")[0] == 0
    explicit = "study/NM --ct study/CT --scatter-windows 2 3 --calibration 9.5"
    assert cli(f"recon {explicit} -o files.nii")[0] == 0
    folder, files = (emitomo.read_image(f"{name}.nii").data for name in ("folder", "files"))
    np.testing.assert_array_equal(folder, files)


def test_windows_may_have_files_of_their_own_or_another_order_in_each_bed():
    write_beds("whole", peaks=BOTH)
    for n, z in enumerate((40, -40)):
        for window in range(6):
            write(bed(z, minutes=10 * n, peaks=BOTH, only=[window]), f"apart/{window * 5 % 6}{n}")
    write(bed(40, peaks=BOTH), "shuffled/a")
    write(bed(-40, minutes=10, peaks=BOTH, only=[5, 3, 1, 0, 4, 2]), "shuffled/b")
    whole, *others = (
        emitomo.read_study(folder, calibration_cps_per_mbq=calibrations, ct="none")
        for folder, calibrations in (
            ("whole", [9.5, 6.1]),
            ("apart", [6.1, 9.5]),
            ("shuffled", [9.5, 6.1]),
        )
    )
    for other in others:
        for ours, theirs in zip(other.parts, whole.parts, strict=True):
            for name in ("counts", "background", "start_seconds", "calibration_cps_per_mbq"):
                np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))


def test_one_side_window_is_used_and_one_above_alone_is_warned_of():
    write(bed(only=[0, 1]), "below/NM")
    scan = emitomo.read_study("below", ct="none")
    assert scan.background.sum() / scan.counts.sum() == pytest.approx(0.75 * 0.3 / 1.3, rel=0.02)
    assert emitomo.read_study("below", ct="none", scatter_factor=0).background is None
    write(bed(only=[0, 2]), "above/NM")
    with pytest.warns(emitomo.EmitomoWarning, match="only above"):
        emitomo.read_study("above", ct="none")


@pytest.mark.parametrize(
    "label", ["Lu-177 DOTATATE", "[177Lu]Lu-PSMA-617", "PSMA lu177", "Pluvicto", None]
)
def test_the_isotope_may_show_only_in_a_label_or_a_window(label, recwarn):
    tracer = [item(Radiopharmaceutical=label)]
    write(bed(RadiopharmaceuticalInformationSequence=tracer), "study/NM")
    assert emitomo.read_study("study", ct="none").isotope.name == "Lu-177"
    assert any("taking Lu-177" in str(each.message) for each in recwarn) == (label is None)


@pytest.mark.parametrize(
    "other", [{"later": 24 * 60}, {"later": 30}, {"later": 5, "FrameOfReferenceUID": "2.25.8"}]
)
def test_two_studies_are_listed_and_an_option_chooses(cli, other):
    write_beds("study/b")
    write_beds("study/a", views=12, **other)
    status, _, errors = cli("recon study -o out.nii")
    assert status == 1
    assert all(each in errors for each in ("2 studies", "1: 2024-05-06 09:00", "--study"))
    assert "--study" in cli("info study")[1]
    assert "24 views" in cli("info study --study 2")[1]
    for number, views in ((1, 64), (2, 48)):
        assert len(emitomo.read_study("study", study=number, ct="none").counts) == views


@thorough
def test_two_cts_that_fit_are_listed_and_an_option_chooses(cli):
    write_beds()
    write_ct("study", name="a", ConvolutionKernel="B08s")
    write_ct("study", name="b", ConvolutionKernel="B70s", RescaleSlope=0.5)
    status, _, errors = cli("recon study -o out.nii")
    assert status == 1
    assert all(each in errors for each in ("2 CT series", "B08s", "B70s", "--ct"))
    assert "--ct" in cli("info study")[1]
    assert cli("recon study --ct 1 --calibration 9.5 --iterations 4 -o out.nii")[0] == 0
    assert level(emitomo.read_image("out.nii")) == pytest.approx(1, abs=0.02)
    assert emitomo.read_study("study", ct=2).mu.data.max() == pytest.approx(0.01353 / 2, 0.01)


@pytest.mark.parametrize("series", ["2.25.1", "2.25.2"], ids=["one series", "two"])
def test_a_ct_for_each_bed_is_joined(series):
    write_beds()
    write_ct("study/upper", -15, 105, SeriesInstanceUID="2.25.1", AcquisitionNumber=1)
    write_ct("study/lower", -110, 10, SeriesInstanceUID=series, AcquisitionNumber=2)
    assert level(reconstructed()) == pytest.approx(1, abs=0.02)


def test_a_large_ct_is_averaged_with_its_padding_as_air(monkeypatch):
    monkeypatch.setattr(study_ct, "_SMALL_VOXELS", 0)
    write_ct("ct", side=179, pixel_mm=1.0)
    fine = emitomo.read_image("ct")
    x, y, _ = fine.grid.coordinates()
    padded = emitomo.Image(np.where(np.hypot(x, y) > 89, -3024, fine.data), fine.grid)
    coarse = study_ct.coarsened(padded, 4.8)
    assert coarse.grid.voxel_mm == (4, 4, 30)
    masses = [(each.data + 1000) * each.grid.voxel_ml for each in (fine, coarse)]
    assert masses[1].sum() == pytest.approx(masses[0].sum(), rel=1e-3)
    centre = [(masses[1] * mm).sum() / masses[1].sum() for mm in coarse.grid.coordinates("LPS")]
    assert centre[:2] == pytest.approx(AXIS_LP_MM, abs=0.05)


@thorough
def test_a_map_is_the_main_photopeaks_and_is_scaled_for_the_other(cli):
    write_beds(peaks=BOTH)
    write_ct("ct")
    emitomo.attenuation_from_ct(emitomo.read_image("ct"), energy_kev=208.4).save("mu.nii")
    for option, tolerance in (("--mu mu.nii", 0.02), ("--ct ct", 0.02), ("--mu-outline", 0.1)):
        assert cli(f"recon study {option} --calibration 9.5 6.1 --iterations 4 -o a.nii")[0] == 0
        assert level(emitomo.read_image("a.nii")) == pytest.approx(1, abs=tolerance)


def test_what_is_missing_or_damaged_is_warned_of(cli):
    write_beds()
    write_ct("study", FrameOfReferenceUID="2.25.8")
    Path("study/NM/1").write_bytes(Path("study/NM/1").read_bytes()[:-999])
    status, _, errors = cli("recon study --calibration 9.5 -o out.nii")
    assert status == 0
    assert all(each in errors for each in ("NM/1", "left out", "another frame", "not corrected"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("study --calibration 1 2 3", "3 number(s) for 2 photopeak(s)"),
        ("study --study 2", "has no study 2"),
        ("study --ct 2", "has no CT"),
        ("study --energy-window 7", "--energy-window must be among"),
        ("study --energy-window 2 --isotope Lu-177", "holds no line"),
        ("study --isotope I-131", "holds a line of I-131"),
        ("study --scatter-windows 1", "the peak's own"),
        ("study --scatter-files study/NM/1", "not with a study's folder"),
        ("study --algorithm fbp", "one photopeak"),
        ("study/CT", "holds no SPECT projections; it has 1 CT series"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(cli, words, message):
    write_beds(peaks=BOTH, views=4)
    write_ct("study/CT", -90, 90)
    status, _, errors = cli(f"recon {words} -o out.nii")
    assert (status, message in errors) == (1, True), errors


@thorough
def test_ranks_and_a_checkpoint_give_the_serial_image(cli, mpiexec):
    write_beds(peaks=BOTH)
    write_ct("study")
    words = "recon study --calibration 9.5 6.1 --collimator Siemens-ME --checkpoint"
    assert cli(f"{words} serial.npz -o serial.nii")[0] == 0
    assert cli(f"{words} c.npz --iterations 1 -o first.nii")[0] == 0
    mpiexec(2, "-m", "emitomo", *f"{words} c.npz --threads 1 -o ranks.nii".split())
    record = json.loads(Path("ranks.json").read_text())
    assert (record["resumed_after_iteration"], record["parameters"]["decomposition"]) == (
        1,
        "blocks",
    )
    serial, ranks = (emitomo.read_image(f"{name}.nii").data for name in ("serial", "ranks"))
    np.testing.assert_array_equal(ranks, serial)


@thorough
def test_map_takes_beds_and_photopeaks(cli):
    write_beds(peaks=BOTH, rng=np.random.default_rng(1))
    write_ct("study")
    assert cli("recon study --calibration 9.5 6.1 --algorithm map -o out.nii")[0] == 0
    assert level(emitomo.read_image("out.nii")).mean() == pytest.approx(1, abs=0.03)


SIMIND = """!INTERFILE :=
!originating system := simind
program version := V8.0
;# imaging modality 2 := EMS
!name of data file := {name}.a00
!type of data := tomographic
!number format := short float
!number of bytes per pixel := 4
imagedata byte order := LITTLEENDIAN
!matrix size [1] := 48
scaling factor (mm/pixel) [1] := 8
scaling factor (mm/pixel) [2] := 8
{rest}
!END OF INTERFILE :=
"""
OF_PROJECTIONS = """!matrix size [2] := 32
!process status := acquired
patient orientation := head_in
patient rotation := supine
;# Radionuclide := lu177
;energy window lower level := {}
;energy window upper level := {}
!number of projections := 16
!extent of rotation := 360
!time per projection (sec) := 10
!direction of rotation := CCW
start angle := 0
;# Center of Rotation := 17.000000
;# X_offset := 0.000000
;# Name of Aligned Density Map := run.hct
;# Collimator hole diameter := 1
;# Collimator thickness := 60
radius := 150"""
OF_THE_MAP = """!matrix size [2] := 48
!matrix size [3] := 32
scaling factor (mm/pixel) [3] := 8
!process status := reconstructed
;# Units of data (ECT) := mu"""


def write_simind(side_sigma):
    """100 MBq on the axis of a cylinder. The peak's own scatter is spread by 1 and by 6 pixels."""
    z, y, x = (np.arange(n) - (n - 1) / 2 for n in (32, 48, 48))
    mu = 0.1353 * (np.hypot(x, y[:, None]) < 15) * np.ones((32, 1, 1))
    source = np.exp(-(z[:, None] ** 2 + x**2) / 8)
    primary = 100 * 9.5 * 10 * np.exp(-0.1353 * 12) * source / source.sum()
    near, far, side = (ndimage.gaussian_filter(primary, each) for each in (1, 6, side_sigma))
    files = {
        "run_tot_w1.h00": (0.6 * (side if side_sigma else (near + far) / 2), (166.4, 187.2)),
        "run_tot_w2.h00": (primary + 0.3 * (near + far), (187.2, 228.8)),
    }
    Path("simind").mkdir()
    for name, (view, window) in files.items():
        path = Path("simind", name)
        path.write_text(SIMIND.format(name=path.stem, rest=OF_PROJECTIONS.format(*window)))
        np.tile(view, (16, 1, 1)).astype("<f4").tofile(path.with_suffix(".a00"))
    Path("simind/run.hct").write_text(SIMIND.format(name="map", rest=OF_THE_MAP))
    mu.astype("<f4").tofile("simind/map.a00")


@pytest.mark.parametrize("side_sigma", [0, 6], ids=["as the peak's scatter", "wider"])
def test_scatter_that_exceeds_the_counts_far_from_a_source_is_moved_to_it(cli, side_sigma):
    write_simind(side_sigma)
    held, plain = (reconstructed("simind", scatter_factor=each) for each in (None, 0.5))
    mbq = [image.data.sum() * image.grid.voxel_ml / 1e6 for image in (held, plain)]
    assert mbq[0] == pytest.approx(100, rel=0.05)
    assert mbq[1] > 115 if side_sigma else mbq[1] == mbq[0]
    assert ("scatter" in held.record["acquisition"]["study"]) == bool(side_sigma)
    files = "simind/run_tot_w2.h00 --scatter-files simind/run_tot_w1.h00"
    assert ("study's folder" in cli(f"recon {files} -o a.nii")[2]) == bool(side_sigma)
