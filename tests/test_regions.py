"""Volumes, activities and SUVs of regions, against solids whose answers are known."""

import csv
import json
from pathlib import Path

import numpy as np
import pydicom
import pytest
from pydicom.data import get_testdata_file
from scipy.spatial.transform import Rotation

import dicom_files
import emitomo
from dicom_files import item
from emitomo import EmitomoWarning, Grid, Image
from sample_files import FOLDER

EXAM = {"isotope": "Lu-177", "time_zero": "2021-03-04T10:00:00", "frame_of_reference": "2.25.77"}
GIVEN = {"dose_mbq": 7400, "injection_s": -2 * 86400, "weight_kg": 80}
SLOPES = np.array([300, -200, 100])  # of the activity, towards left, posterior and superior


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ramp(axes="LPI", **exam):
    """A region's mean is then the value at its centre of mass."""
    grid = Grid.centred(36, (4.4, 4.0, 4.8), axes=axes[-3:], centre_mm=(1, 2, 3))
    if axes.startswith("oblique"):
        turn = np.eye(4)
        turn[:3, :3] = Rotation.from_euler("xyz", (12, -20, 31), degrees=True).as_matrix()
        grid = Grid(grid.shape, turn @ grid.affine)
    values = 1e5 + sum(a * b for a, b in zip(SLOPES, grid.coordinates("LPS"), strict=True))
    return Image(values, grid, unit="Bq/mL", record={"exam": EXAM | exam})


def circle(x, y, z, radius):
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    return np.column_stack(
        [x + radius * np.cos(angles), y + radius * np.sin(angles), z + 0 * angles]
    )


def structure_set(frame="2.25.77", **regions):
    dataset = dicom_files.picture(np.zeros((1, 1)), Modality="RTSTRUCT")
    del dataset.PixelData, dataset.Rows
    dataset.StructureSetROISequence = [
        item(ROINumber=n, ROIName=name, ReferencedFrameOfReferenceUID=frame)
        for n, name in enumerate(regions, 1)
    ]
    dataset.ROIContourSequence = [
        item(
            ReferencedROINumber=n,
            ContourSequence=[
                item(ContourGeometricType="CLOSED_PLANAR", ContourData=c.round(3).ravel().tolist())
                for c in contours
            ],
        )
        for n, contours in reversed(list(enumerate(regions.values(), 1)))
    ]
    return dicom_files.save(dataset, Path("rt.dcm"))


def assert_solid(row, ml, centre_lps, rel):
    mean = 1e5 + SLOPES @ centre_lps
    assert row["volume_ml"] == pytest.approx(ml, rel=rel)
    # The voxels make the ramp a stair, which moves a slab of 7 mm by up to 4.4^2 / 8 / 7 mm.
    assert row["mean"] == pytest.approx(mean, abs=0.35 * 300)
    assert row["mbq"] == pytest.approx(row["mean"] * ml / 1e6, rel=rel)


@pytest.mark.parametrize("axes", ["LPI", "SRA", "oblique LPI"])
def test_contours_with_holes_and_islands_on_a_finer_ct(axes):
    levels = np.arange(-9, 10, 1.5)  # 13 slices
    path = structure_set(
        ball=[circle(20, -10, 5 + z, np.sqrt(15**2 - z**2)) for z in np.arange(-14.25, 15, 1.5)],
        tube=[circle(-15, 12, z + 0.5, radius) for z in levels for radius in (14, 8)],
        islands=[
            circle(x, 0, z + 0.5 + up, 4) for z in levels[:4] for x in (-9, 21) for up in (0, 30)
        ],
    )
    ball, tube, islands = emitomo.region_table(ramp(axes), emitomo.read_regions(path))
    rel = 0.01 if "oblique" in axes else 0.003
    assert [each["region"] for each in (ball, tube, islands)] == ["ball", "tube", "islands"]
    assert_solid(ball, 4 / 3 * np.pi * 1.5**3, (20, -10, 5), rel)
    assert_solid(tube, np.pi * (1.4**2 - 0.8**2) * 1.95, (-15, 12, 0.5), rel)
    assert_solid(islands, 4 * np.pi * 0.4**2 * 0.6, (6, 0, 8.75), rel)


@pytest.mark.parametrize("axes", ["LPI", "SRA", "oblique LPI"])
@pytest.mark.parametrize("voxel_mm", [1.0, 7.0])
def test_labels_on_another_grid_share_out_the_voxels(axes, voxel_mm):
    grid = Grid.centred(int(42 / voxel_mm), voxel_mm, axes="RAS")
    x, y, z = grid.coordinates("LPS")
    labels = Image((x > 7) * (y < 0) * (abs(z) < 7) * 5 - (x < -14), grid)
    slab, box = emitomo.region_table(ramp(axes), labels, names={5: "box"})
    rel = 0.005 if "oblique" in axes else 5e-4
    assert (slab["region"], box["region"]) == ("-1", "box")
    assert_solid(box, 1.4 * 2.1 * 1.4, (14, -10.5, 0), rel)
    assert_solid(slab, 0.7 * 4.2 * 4.2, (-17.5, 0, 0), rel)


def test_pydicoms_structure_set_which_has_no_preamble():
    """Its patient is a box of 400 x 300 mm on three planes 10 mm apart; the rest are points."""
    with pytest.warns(EmitomoWarning, match="leaving out 'Isocenter 1'"):
        regions = emitomo.read_regions(get_testdata_file("rtstruct.dcm", download=False))
    grid = Grid.centred((50, 40, 9), 9.0, axes="LPS", centre_mm=(3, 1, -188))
    image = Image(np.ones(grid.shape), grid, unit="kBq/mL")
    with pytest.warns(EmitomoWarning, match="names no frame of reference"):
        (row,) = emitomo.region_table(image, regions)
    assert (row["region"], row["volume_ml"]) == ("patient", pytest.approx(3600, rel=1e-3))
    assert row["mbq"] == pytest.approx(3.6, rel=1e-3)


def test_a_structure_set_from_rt_utils():
    """It traces a mask through its outer pixels' centres, with a channel cut to each hole."""
    rows = emitomo.region_table(
        ramp(), emitomo.read_regions(FOLDER / "foreign/rt-utils.dcm"), assume_aligned=True
    )
    assert_solid(rows[0], 2.9 * 1.9 * 1.2, (-15.5, -10.5, 5), 2e-3)
    assert rows[1]["volume_ml"] == pytest.approx((3.9**2 - 2.1**2) * 0.8, rel=0.05)


def test_contours_that_may_be_misplaced_or_are_cut_off(cli):
    ramp().save("a.dcm")
    structure_set("2.25.78", rod=[circle(0, 0, z, 9) for z in np.arange(61, 106, 2)])
    status, _, message = cli("regions a.dcm --regions rt.dcm")
    assert (status, "--assume-aligned overrides" in message) == (1, True)
    status, _, message = cli("regions a.dcm --regions rt.dcm --assume-aligned")
    assert (status, "does not cover 49% of 'rod'" in message) == (0, True)


def test_contours_on_every_other_slice_are_filled_between():
    path = structure_set(
        all=[circle(0, 0, z, 9) for z in range(20)], some=[circle(0, 0, z, 9) for z in (0, 2, 4)]
    )
    with pytest.warns(EmitomoWarning, match="'some' has contours 2 mm apart"):
        rows = emitomo.region_table(ramp(), emitomo.read_regions(path))
    assert_solid(rows[1], np.pi * 0.9**2 * 0.6, (0, 0, 2), 0.003)


def uniform(**exam):
    """A dose that fills the body evenly has an SUV of 1, whenever it is seen."""
    image = ramp(**exam)
    image.data[:] = 7.4e9 * 0.5 ** (2 / 6.647) / 80e3
    Image(image.data > 0, image.grid).save("body.nii")
    return image


@pytest.mark.parametrize(
    ("name", "form", "stated", "options"),
    [
        ("a.dcm", "nm", GIVEN, ""),
        ("a", "pet", GIVEN, ""),
        ("a.nii", None, GIVEN, ""),
        ("a.dcm", "nm", {}, "--weight 80 --dose 7400 --injected-at 2021-03-02T10:00"),
        ("a.dcm", "nm", GIVEN | {"weight_kg": 50}, "--weight 80"),
        (
            "a.hv",
            None,
            {"isotope": None},
            "--weight 80 --dose 7400 --injected-at 2d --isotope Lu177",
        ),
    ],
)
def test_suv_is_printed_and_stored(name, form, stated, options, cli):
    uniform(**stated).save(name, dicom=form)
    command = "regions", name, "--regions body.nii", options
    status, printed, messages = cli(*command, "-o r.csv")
    assert (status, messages) == (0, "")
    (as_json,) = json.loads(cli(*command, "--json -o r.json")[1])
    assert json.loads(Path("r.json").read_text()) == [as_json]
    (as_csv,) = csv.DictReader(Path("r.csv").read_text().splitlines())
    for row in (as_json, as_csv, dict(zip(*map(str.split, printed.splitlines()), strict=True))):
        found = [float(row[key]) for key in ("suv_mean", "suv_max", "hours_after_injection")]
        assert found == pytest.approx([1, 1, 48], rel=2e-4)


@pytest.mark.parametrize("correction", ["START", "ADMIN", "NONE", "BIDS"])
def test_suv_of_a_scanners_series_however_it_is_corrected(correction):
    """F-18 given at 23:30, and counted for 20 minutes from 00:30."""
    rate = np.log(2) / 6586.2
    left = {"ADMIN": 1, "NONE": np.exp(-rate * np.linspace(3600, 4800, 999)).mean()}
    value = 3e8 / 70e3 * left.get(correction, np.exp(-rate * 3600))
    drug = item(
        RadionuclideHalfLife=6586.2,
        RadionuclideTotalDose=3e8,
        RadiopharmaceuticalStartTime="233000",
    )
    series = dicom_files.picture(
        np.ones((2, 2)),
        **{"Modality": "PT", "Units": "BQML", "RescaleSlope": round(value, 4), "PatientWeight": 70},
        **{"SeriesDate": "20210304", "AcquisitionDate": "20210304", "SliceThickness": 2},
        **{"SeriesTime": "003000", "AcquisitionTime": "003000", "ActualFrameDuration": 1200000},
        **{"ImagePositionPatient": [0, 0, 0], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]},
        PixelSpacing=[2, 2],
        DecayCorrection=correction,
        RadiopharmaceuticalInformationSequence=[drug],
    )
    path = dicom_files.save(series, "a.dcm")
    if correction == "BIDS":
        Image(np.full((2, 2, 1), value), Grid.centred((2, 2, 1), 2.0)).save(path := "a.nii")
        fields = {"Units": "Bq/mL", "TracerRadionuclide": "F18", "BodyWeight": 70}
        fields |= {"InjectedRadioactivity": 3e5, "InjectedRadioactivityUnits": "kBq"}
        fields |= {"InjectionStart": -600, "ImageDecayCorrectionTime": 3000}
        Path("a.json").write_text(json.dumps(fields))
    (row,) = emitomo.region_table(emitomo.read_image(path), np.ones((2, 2, 1)))
    assert row["suv_mean"] == pytest.approx(1, rel=1e-4)


def test_a_dose_in_the_wrong_unit_is_doubted_only_where_it_is_used():
    uniform(**GIVEN).save("a.dcm")
    header = pydicom.dcmread("a.dcm")
    header.RadiopharmaceuticalInformationSequence[0].RadionuclideTotalDose = 7.4e9
    header.save_as("a.dcm")
    image = emitomo.read_image("a.dcm")
    with pytest.warns(EmitomoWarning, match="as Bq"):
        (row,) = emitomo.region_table(image, emitomo.read_regions("body.nii"))
    assert row["suv_mean"] == pytest.approx(1, rel=2e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--weight 80", "needs --dose and --injected-at too"),
        ("--weight 80 --dose 1 --injected-at 2d -o a.json", "overwrite an input"),
        ("--weight -1", "--weight must"),
        ("--weight 80 --dose 1 --injected-at 11:00", "before its injection"),
        ("--injected-at 2021-03-02T10:00", "date is not known"),
    ],
)
def test_bad_input_names_its_cause(options, message, cli):
    uniform().save("a.nii")
    status, _, errors = cli("regions a.nii --regions body.nii", options)
    assert (status, message in errors) == (1, True), errors


def test_curves_from_contours():
    image = ramp()
    frames = emitomo.DynamicImage(
        image.data[..., None] * [1, 2],
        image.grid,
        start_seconds=[0, 5],
        seconds=[5, 5],
        decay_corrected_to_s=0,
        record=image.record,
    )
    regions = emitomo.read_regions(structure_set(rod=[circle(10, 0, z, 9) for z in range(-9, 10)]))
    means = [row["rod"] for row in emitomo.region_curves(frames, regions)]
    assert means == pytest.approx([103e3, 206e3], rel=1e-3)
