"""DICOM images, against SimpleITK as an independent reader."""

from pathlib import Path

import numpy as np
import pydicom
import pytest
import SimpleITK
from scipy.spatial.transform import Rotation

import emitomo
from dicom_files import item, picture, save
from emitomo import Grid, Image, InputError
from scenes import GRID, PHANTOM

STORED = np.random.default_rng(0).integers(0, 3000, (5, 6, 7))
TURN = Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("series").mkdir()


def assert_same_as_itk(image, theirs, tolerance=1e-6):
    """Every voxel has the same value at the same place."""
    values = SimpleITK.GetArrayFromImage(theirs).T
    indices = np.indices(values.shape).reshape(3, -1).T
    ras = np.array([theirs.TransformIndexToPhysicalPoint(n) for n in indices.tolist()]) * (
        -1,
        -1,
        1,
    )
    ours = np.linalg.solve(image.grid.affine, np.insert(ras, 3, 1, axis=1).T)[:3]
    np.testing.assert_allclose(ours, ours.round(), atol=1e-3)
    assert (values.size, ours.round().min()) == (image.data.size, 0)
    actual = image.data[tuple(ours.round().astype(int))]
    np.testing.assert_allclose(actual, values.ravel(), atol=tolerance * np.abs(values).max())


def write_series(modality, turn=TURN, heights=(0, 1, 2, 3, 4), **attributes):
    """The names are out of order, and PET has a slope for each slice."""
    classes = {
        "CT": pydicom.uid.CTImageStorage,
        "PT": pydicom.uid.PositronEmissionTomographyImageStorage,
    }
    for n, (name, height) in enumerate(
        zip(("c.IMA", "10", "a.dcm", "2", "b.1.2"), heights, strict=True)
    ):
        dataset = picture(
            STORED[n],
            Modality=modality,
            SOPClassUID=classes[modality],
            SeriesInstanceUID="1.2.3",
            PixelSpacing=[1.5, 2.5],
            SliceThickness=9,
            ImageOrientationPatient=turn.T[:2].ravel().round(9).tolist(),
            ImagePositionPatient=((-7, 20, 300) + 3.25 * height * turn[:, 2]).round(6).tolist(),
            RescaleSlope=1 if modality == "CT" else 0.5 + n,
            RescaleIntercept=-1024 if modality == "CT" else 0,
            **attributes,
        )
        save(dataset, f"series/{name}")
    Path("series/notes.txt").write_text("not DICOM")


@pytest.mark.parametrize(
    "turn", [np.eye(3), np.diag([-1.0, 1, -1]), TURN], ids=["HFS", "FFS", "oblique"]
)
@pytest.mark.parametrize(("modality", "unit"), [("CT", "HU"), ("PT", "Bq/mL")])
def test_a_folder_of_slices_lies_where_itk_puts_it(modality, unit, turn):
    write_series(modality, turn, Units="BQML" if modality == "PT" else None)
    image = emitomo.read_image("series")
    names = SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames("series")
    assert_same_as_itk(image, SimpleITK.ReadImage(names, SimpleITK.sitkFloat32))
    assert image.unit == unit


@pytest.mark.parametrize("spacing", [4, -4])
def test_an_nm_volume_has_its_position_with_the_detector_and_may_run_backwards(spacing):
    detector = item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0], ImagePositionPatient=[-7, 20, 300])
    volume = picture(
        STORED,
        Modality="NM",
        ImageType=["DERIVED", "PRIMARY", "RECON TOMO", "EMISSION"],
        PixelSpacing=[1.5, 2.5],
        SpacingBetweenSlices=spacing,
        DetectorInformationSequence=[detector],
    )
    image = emitomo.read_image(save(volume, "volume"))
    assert np.array_equal(image.data, STORED.T)
    assert image.grid.affine @ (1, 1, 2, 1) == pytest.approx((4.5, -21.5, 300 + 2 * spacing, 1))


def test_an_enhanced_file_has_a_position_and_a_slope_for_each_frame():
    write_series("PT")
    slices = [pydicom.dcmread(f"series/{name}") for name in ("c.IMA", "10", "a.dcm", "2", "b.1.2")]
    shared = item(
        PixelMeasuresSequence=[item(PixelSpacing=slices[0].PixelSpacing)],
        PlaneOrientationSequence=[item(ImageOrientationPatient=slices[0].ImageOrientationPatient)],
    )
    frames = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=each.ImagePositionPatient)],
            PixelValueTransformationSequence=[item(RescaleSlope=each.RescaleSlope)],
        )
        for each in slices
    ]
    groups = {
        "SharedFunctionalGroupsSequence": [shared],
        "PerFrameFunctionalGroupsSequence": frames,
    }
    enhanced = emitomo.read_image(save(picture(STORED, Modality="PT", **groups), "enhanced"))
    assert emitomo.compare(enhanced, emitomo.read_image("series")).identical


@pytest.mark.parametrize("axes", ["LPI", "RAS", "SAL", "oblique"])
@pytest.mark.parametrize("lowest", [0, -0.5])
def test_itk_places_what_we_write(axes, lowest):
    data, grid = (
        PHANTOM.image(GRID).data[::2, ::2, ::2] + lowest,
        Grid.centred((13, 14, 12), (2.6, 2.4, 2.8), centre_mm=(5, -9, 40)),
    )
    if axes == "oblique":
        image = Image(
            data,
            Grid(grid.shape, np.block([[TURN, np.zeros((3, 1))], [np.eye(4)[3]]]) @ grid.affine),
            unit="Bq/mL",
        )
    else:
        image = Image(data, grid, unit="Bq/mL").reoriented(axes)
    image.save("out.dcm")
    assert_same_as_itk(image, SimpleITK.ReadImage("out.dcm"), tolerance=2**-15)
    assert_same_as_itk(back := emitomo.read_image("out.dcm"), SimpleITK.ReadImage("out.dcm"))
    assert back.unit == "Bq/mL"


@pytest.mark.parametrize(
    ("heights", "message"),
    [((0, 1, 2, 4, 5), "one may be missing"), ((0, 0, 1, 1, 2), "several slices at one place")],
)
def test_a_series_with_a_gap_or_a_repeat_is_refused(heights, message):
    write_series("CT", heights=heights)
    with pytest.raises(InputError, match=message):
        emitomo.read_image("series")


def test_a_localiser_beside_the_slices_is_passed_over():
    write_series("CT")
    clean = emitomo.read_image("series")
    kinds = ["ORIGINAL", "PRIMARY", "LOCALIZER"]
    save(picture(STORED[0], Modality="CT", ImageType=kinds, SeriesInstanceUID="1.2.4"), "series/s")
    beside = emitomo.read_image("series")
    assert beside.grid == clean.grid
    assert np.array_equal(beside.data, clean.data)
    with pytest.raises(InputError, match=r"name a series' folder, as .*series"):
        emitomo.read_image(".")


def test_mixed_empty_and_cut_folders_are_refused():
    with pytest.raises(InputError, match="no DICOM image"):
        emitomo.read_image("series")
    write_series("CT")
    Path("series/2").write_bytes(Path("series/2").read_bytes()[:-20])
    with pytest.raises(InputError, match="series/2: too short"):
        emitomo.read_image("series")
    save(picture(STORED[0], SeriesInstanceUID="1.2.4"), "series/other")
    with pytest.raises(InputError, match="2 DICOM series, of 5 and 1 files"):
        emitomo.read_image("series")
