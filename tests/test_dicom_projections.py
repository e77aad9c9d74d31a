import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import emitomo
from conftest import thorough
from dicom_files import SOURCE_LPS, picture, save, tomo, with_tracer
from emitomo import EmitomoWarning, InputError, ParallelHoleCollimator, read_spect
from scenes import hottest_ras

SOURCE_RAS = SOURCE_LPS * (-1, -1, 1)
HOLES = {"collimator": ParallelHoleCollimator(hole_diameter_mm=1.1, hole_length_mm=24)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(dataset, **options):
    return read_spect(save(dataset, "scan"), **options)


def assert_in_place(scan, offset=0):
    assert hottest_ras(emitomo.osem(scan, subsets=4)) == pytest.approx(SOURCE_RAS + offset, abs=0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"heads": [40], "views": 24},
        {"heads": [0, 180], "direction": "CW"},
        {"heads": [315, 45], "direction": "CCW", "views": 6},
        {"heads": [10, 130, 250], "rotations": [20, 80], "views": 4},
    ],
    ids=str,
)
def test_every_head_and_rotation_puts_the_source_in_its_place(options):
    scan = read(dataset := tomo(**options))
    assert len(scan.counts) == dataset.NumberOfFrames
    assert_in_place(scan)
    assert hottest_ras(emitomo.fbp(scan)) == pytest.approx(SOURCE_RAS, abs=1)


def test_frames_are_found_by_their_vectors_in_any_order():
    dataset = tomo(windows=[(126, 154), (100, 120)])
    clean, order = read(dataset, energy_window=2), np.random.default_rng(0).permutation(48)
    dataset.PixelData = dataset.pixel_array[order].tobytes()
    for name in ("EnergyWindowVector", "DetectorVector", "RotationVector", "AngularViewVector"):
        dataset[name].value = np.take(dataset[name].value, order).tolist()
    assert np.array_equal(read(dataset, energy_window=2).counts, clean.counts)


def test_the_photopeak_is_chosen_and_heads_count_together():
    dataset = tomo(windows=[(130, 150), (155, 185, 220, 270), (190, 210)])
    with pytest.raises(InputError, match=r"2: 155-185 keV \+ 220-270 keV.*`energy_window`"):
        read(dataset)
    scan = read(with_tracer(dataset, "^111^Indium"), **HOLES)
    assert scan.counts.sum() == pytest.approx(read(tomo()).counts.sum() / 2, rel=0.01)
    assert (scan.isotope.name, scan.unit) == ("In-111", "Bq/mL")
    assert scan.start_seconds.tolist() == list(range(0, 240, 20)) * 2
    one_line = scan.replace(window_kev=(155, 185))
    with pytest.warns(emitomo.EmitomoWarning, match="nothing was calibrated"):
        ratio = emitomo.osem(one_line).data.sum() / emitomo.osem(scan).data.sum()
    assert ratio == pytest.approx((0.906 + 0.941) / 0.906, rel=1e-3)


def test_radii_come_for_each_view_and_each_head():
    dataset = tomo()
    for head, detector in enumerate(dataset.DetectorInformationSequence):
        detector.RadialPosition = list(range(100 + 20 * head, 112 + 20 * head))
    radii = [np.linalg.norm(o.positions_mm, axis=1) for o in read(dataset, **HOLES).geometry.orbits]
    np.testing.assert_allclose(radii, [range(100, 112), range(120, 132)])


def test_two_heads_written_as_one_that_goes_twice_around():
    dataset = tomo(views=24)
    dataset.DetectorVector, dataset.AngularViewVector = [1] * 48, list(range(1, 49))
    dataset.RotationInformationSequence[0].ScanArc = 720
    dataset.DetectorInformationSequence[0].ImageOrientationPatient = [0] * 6
    scan = read(dataset)
    assert scan.geometry.heads == (0, 1)
    assert_in_place(scan)


def test_the_first_views_position_places_the_image():
    dataset = tomo(heads=[180, 0])
    detector = dataset.DetectorInformationSequence[0]
    detector.ImageOrientationPatient = [1, 0, 0, 0, 0, -1]
    detector.ImagePositionPatient = [5 - 15.5 * 4, 0, -700 + 9.5 * 4.5]
    assert_in_place(read(dataset), offset=np.array([-5, 0, -700]))


def test_views_that_have_the_feet_at_the_top():
    dataset = tomo(heads=[180, 0])
    dataset.PixelData = dataset.pixel_array[:, ::-1, ::-1].tobytes()
    dataset.DetectorInformationSequence[0].ImageOrientationPatient = [-1, 0, 0, 0, 0, 1]
    assert_in_place(read(dataset))


def change(dataset, place, keyword, value):
    holder = dataset[f"{place}InformationSequence"][-1] if place else dataset
    delattr(holder, keyword) if value is None else setattr(holder, keyword, value)
    return dataset


@pytest.mark.parametrize(
    ("place", "keyword", "value", "argument", "option"),
    [
        ("Detector", "StartAngle", None, "`start_deg`", {"start_deg": [0, 180]}),
        ("Rotation", "RotationDirection", None, "`direction`", {"direction": "ccw"}),
        ("Rotation", "RadialPosition", None, "`radius_mm`", {"radius_mm": 120}),
        ("Rotation", "RadialPosition", [99, 98], "`radius_mm`", {"radius_mm": 120}),
        ("Rotation", "ScanArc", 90, "`extent_deg`", {"extent_deg": 180}),
        ("", "PixelSpacing", None, "`pixel_mm`", {"pixel_mm": (4, 4.5)}),
        ("", "PixelSpacing", [0.45, 0.4], "`pixel_mm`", {"pixel_mm": (4, 4.5)}),
    ],
)
def test_a_fault_in_the_geometry_names_its_field_and_its_option(
    place, keyword, value, argument, option
):
    dataset = change(tomo(), place, keyword, value)
    with pytest.raises((InputError, EmitomoWarning), match=f"scan.*{keyword}.*{argument}"):
        read(dataset, **HOLES)
    assert_in_place(read(dataset, **HOLES, **option))


@pytest.mark.parametrize(
    ("place", "keyword", "value", "message"),
    [
        ("Detector", "CollimatorType", "FANB", "'fanb'"),
        ("Detector", "CollimatorType", "PINH", "needs `geometry`"),
        ("", "AngularViewVector", [1] * 24, "skips or repeats"),
        ("", "DetectorVector", [1, 2], "each of the 24 frames"),
        ("", "TimeSlotVector", [1, 2] * 12, "gated"),
        ("", "ImageType", ["DERIVED", "PRIMARY", "RECON TOMO"], "holds an image"),
        ("", "PixelData", bytes(100), "too short"),
        ("", "Rows", None, "Rows is missing"),
    ],
)
def test_what_cannot_be_read_is_named(place, keyword, value, message):
    with pytest.raises(InputError, match=f"scan.*{re.escape(message)}"):
        read(change(tomo(), place, keyword, value))


@thorough
@pytest.mark.filterwarnings("ignore::emitomo.EmitomoWarning")
@settings(max_examples=300)
@given(st.integers(132, 1300), st.binary(min_size=1, max_size=2), st.booleans())
def test_damaged_bytes_give_a_scan_or_a_typed_error(place, junk, cut):
    clean = Path(save(with_tracer(tomo(views=3)), "scan")).read_bytes()
    Path("scan").write_bytes(clean[:place] + junk + (b"" if cut else clean[place + len(junk) :]))
    try:
        outcome = read_spect("scan")
    except InputError as error:
        outcome = error
    assert isinstance(outcome, emitomo.SpectScan) or "\n" not in str(outcome)


def test_one_command_goes_from_dicom_to_dicom_with_every_correction(cli):
    save(with_tracer(tomo(windows=[(126, 154), (98, 126), (154, 168)])), "scan")
    save(picture(np.full((2, 20, 32), 500), Modality="NM"), "flood")
    np.save("dead.npy", np.eye(20, 32, 20))
    grid = emitomo.Grid.centred(30, 5.0)
    x, y, z = grid.coordinates()
    emitomo.Image(np.where(np.hypot(x, y) + 0 * z < 60, 0, -1000), grid).save("ct.nii")
    status, _, errors = cli(
        "recon scan --hole-diameter 1.1 --hole-length 24 --intrinsic-fwhm 3.5 --ct ct.nii",
        "--scatter-windows 2 --uniformity flood --dead-pixels dead.npy --calibration 90",
        "--mrp 0.1 --post-filter 6 --subsets 4 -o out.dcm",
    )
    assert (status, errors) == (0, "")
    image, record = emitomo.read_image("out.dcm"), json.loads(Path("out.json").read_text())
    assert image.unit == "Bq/mL"
    assert hottest_ras(image) == pytest.approx(SOURCE_RAS, abs=1)

    detector = emitomo.Detector(
        shape=(20, 32), pixel_mm=(4, 4.5), flip_columns=True, intrinsic_fwhm_mm=3.5
    )
    scan = read_spect("scan", **HOLES)
    scan = scan.replace(
        geometry=scan.geometry.replace(detector=detector),
        mu=emitomo.attenuation_from_ct(emitomo.read_image("ct.nii"), energy_kev=140.5),
        uniformity=emitomo.uniformity_map(emitomo.read_planar("flood"), dead=np.load("dead.npy")),
        calibration_cps_per_mbq=90,
    )
    background = emitomo.scatter_estimate(scan, read_spect("scan", energy_window=2, **HOLES))
    expected = emitomo.osem(scan.replace(background=background), mrp=0.1, subsets=4).smoothed(6)
    assert emitomo.compare(image, expected).correlation > 0.99999
    assert image.data.sum() == pytest.approx(expected.data.sum(), rel=1e-3)
    assert {"scan", "flood", "dead.npy", "ct.nii"} == {Path(p).name for p in record["inputs"]}


def test_info_describes_heads_and_windows(cli):
    save(with_tracer(tomo(windows=[(126, 154), (98, 126)])), "scan")
    status, output, _ = cli("info scan --json")
    assert status == 0
    facts = json.loads(output)
    assert (facts["heads"], facts["windows_kev"]) == (2, ["126-154", "98-126"])
    assert [orbit["start_deg"] for orbit in facts["orbits"]] == [0, 180]
