"""Orientation is checked against other readers, so that two flips cannot cancel."""

import gzip
import json
import shutil
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK
from scipy.spatial.transform import Rotation

import emitomo
from emitomo import EmitomoWarning, FileError, Grid, Image, read_image
from scenes import GRID, PHANTOM

HEADER = """!INTERFILE :=
name of data file := a.v
imagedata byte order := LITTLEENDIAN
!number format := float
!number of bytes per pixel := 4
process status := reconstructed
patient orientation := head_in
patient rotation := supine
!matrix size [1] := 4
!matrix size [2] := 3
!matrix size [3] := 2
scaling factor (mm/pixel) [1] := 1
scaling factor (mm/pixel) [2] := 2
scaling factor (mm/pixel) [3] := 3
"""
VALUES = np.arange(24, dtype="<f4").reshape(2, 3, 4).T


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def phantom():
    grid = Grid.centred(GRID.shape, GRID.voxel_mm, centre_mm=(1, -2, 3))
    return Image(PHANTOM.image(grid), grid, unit="Bq/mL")


def interfile(text=HEADER):
    Path("a.hv").write_text(text)
    Path("a.v").write_bytes(VALUES.T.tobytes())
    return "a.hv"


@pytest.mark.parametrize("axes", ["LPI", "RAI", "LAS", "ALS", "RAS", "SPL"])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.hv", "a.h33", "a.npy", "é b.1.HV"])
def test_every_format_keeps_values_places_and_unit(phantom, name, axes):
    phantom.reoriented(axes).save(name)
    back = read_image(name).reoriented("LPI")
    assert np.array_equal(back.data, phantom.data)
    assert (back.grid, back.unit) == (phantom.grid, "Bq/mL")


@pytest.mark.parametrize("axes", ["LPI", "SRA"])
def test_itk_finds_the_hot_sphere_where_it_is(phantom, axes):
    phantom.reoriented(axes).save("a.nii.gz")
    image = SimpleITK.ReadImage("a.nii.gz")
    # ITK's z is superior, and the scanner's is inferior.
    assert image[image.TransformPhysicalPointToIndex((-2.5, 7, -3))] == 2
    assert image[image.TransformPhysicalPointToIndex((-2.5, 7, 3))] < 0.2


def test_an_oblique_nifti_from_itk_is_placed_as_itk_places_it():
    image = SimpleITK.GetImageFromArray(VALUES.T)
    image.SetSpacing((1, 2, 3))
    image.SetOrigin((5, -6, 7))
    image.SetDirection(Rotation.from_rotvec([0.3, 2, -0.2]).as_matrix().ravel())
    SimpleITK.WriteImage(image, "a.nii")
    ours = read_image("a.nii")
    assert np.array_equal(ours.data, VALUES)
    lps = (ours.grid.affine @ [3, 1, 1, 1])[:3] * [-1, -1, 1]
    assert lps == pytest.approx(image.TransformIndexToPhysicalPoint((3, 1, 1)), abs=1e-4)
    with pytest.raises(FileError, match="oblique"):
        ours.save("a.hv")
    assert [path.name for path in Path().iterdir()] == ["a.nii"]


@pytest.mark.parametrize(
    ("end", "side", "axes"),
    [
        ("head_in", "supine", "LPI"),
        ("head_in", "prone", "RAI"),
        ("feet_in", "supine", "RPS"),
        ("feet_in", "prone", "LAS"),
    ],
)
def test_interfile_axes_follow_the_patients_position(end, side, axes):
    emitomo.convert(interfile(HEADER.replace("head_in", end).replace("supine", side)), "a.nii")
    stored = nibabel.load("a.nii")
    assert "".join(nibabel.aff2axcodes(stored.affine)) == axes
    assert np.array_equal(stored.get_fdata(), VALUES)
    assert stored.affine @ [1.5, 1, 0.5, 1] == pytest.approx([0, 0, 0, 1])


def test_interfile_is_written_with_x_fastest():
    Image(VALUES, Grid.centred(VALUES.shape, 1.0)).save("b.hv")
    assert np.fromfile("b.v", "<f4").tolist() == list(range(24))


def test_medcon_reads_our_interfile_and_we_read_its(medcon, phantom):
    phantom.save("ours.h33")
    for kind in ("nifti", "intf"):
        subprocess.run([medcon, "-f", "ours.h33", "-c", kind, "-o", "theirs"], check=True)
    stored = nibabel.load("theirs.nii")
    assert np.array_equal(stored.get_fdata().squeeze(), phantom.data)
    assert stored.header.get_zooms()[:3] == pytest.approx(phantom.grid.voxel_mm)
    back = read_image("theirs.h33")
    assert np.array_equal(back.data, phantom.data)
    assert back.grid == GRID


@pytest.mark.parametrize(
    ("version", "offsets", "centre"),
    [
        ("STIR6.0", (-2, -2, 0), (0, 0, 0)),
        ("STIR6.0", (-1, -2, 6), (1, 0, 6)),
        ("3.3", (-1.5, -2, 8.5), (0, 0, 10)),
    ],
)
def test_first_pixel_offsets_are_read_by_dialect(version, offsets, centre):
    keys = "".join(f"first pixel offset (mm) [{n}] := {mm}\n" for n, mm in enumerate(offsets, 1))
    grid = emitomo.read_grid(interfile(f"{HEADER}version of keys := {version}\n{keys}"))
    assert grid.centre_mm == pytest.approx(centre)


def test_a_scale_factor_is_applied():
    image = read_image(interfile(HEADER + "image scaling factor[1] := 0.5\n"))
    assert np.array_equal(image.data, VALUES / 2)


def test_a_missing_orientation_is_reported_and_can_be_given():
    interfile(HEADER.replace("patient", ";patient"))
    nibabel.save(nibabel.AnalyzeImage(VALUES, np.diag([1.0, 2, 3, 1])), "a.img")
    for name, axes in (("a.hv", "LPI"), ("a.hdr", "LAS")):
        with pytest.warns(EmitomoWarning, match="no orientation.*`axes`"):
            assert read_image(name).grid == Grid.centred((4, 3, 2), (1, 2, 3), axes=axes)
        assert read_image(name, axes="RAS").grid.axes == "RAS"


def test_nifti_lengths_are_converted_to_mm():
    stored = nibabel.Nifti1Image(VALUES[..., None], np.diag([100.0, 200, 300, 1]))
    stored.header.set_xyzt_units("micron")
    nibabel.save(stored, "a.nii")
    assert read_image("a.nii").grid.voxel_mm == pytest.approx((0.1, 0.2, 0.3))


def test_a_bare_array_needs_its_voxel_size():
    np.save("a.npy", np.asfortranarray(VALUES.astype(">i2")))
    with pytest.raises(FileError, match="`voxel_mm`"):
        read_image("a.npy")
    assert np.array_equal(read_image("a.npy", voxel_mm=2, axes="LPI").data, VALUES)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.npy", "a.v"])
def test_a_short_file_is_refused(phantom, name):
    header = name.replace(".v", ".hv")
    phantom.save(header)
    Path(name).write_bytes(Path(name).read_bytes()[:-200])
    with pytest.raises(FileError, match=f"{name}: too short"):
        read_image(header)


def test_pickles_are_not_loaded():
    np.save("a.npy", np.full((2, 2, 2), {}), allow_pickle=True)
    with pytest.raises(FileError, match="not an array of numbers"):
        read_image("a.npy", voxel_mm=1)


def test_a_header_that_claims_more_than_memory_holds_is_refused():
    header = nibabel.Nifti1Header()
    header.set_data_shape((30000, 30000, 30000))
    header.set_xyzt_units("mm")
    Path("a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
    for name in ("a.nii.gz", interfile(HEADER.replace(":= 4\n!m", ":= 4000000000000\n!m"))):
        with pytest.raises(emitomo.TooLargeError, match="GB of memory"):
            read_image(name, axes="LPI")


def test_a_failed_write_leaves_the_earlier_files_whole(phantom, monkeypatch):
    phantom.save("a.hv")
    before = {path: path.read_bytes() for path in Path().iterdir()}

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_text", full_disk)
    with pytest.raises(FileError, match=r"a\.hv: the disk is full"):
        Image(2 * phantom.data, phantom.grid).save("a.hv")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_record_does_not_replace_someone_elses_json(phantom):
    recorded = Image(phantom, phantom.grid, record={"threads": 1})
    recorded.save("a.nii")
    recorded.save("a.nii")
    assert json.loads(Path("a.json").read_text())["threads"] == 1
    Path("b.json").write_text("{}")
    with pytest.raises(FileError, match=r"b\.json"):
        recorded.save("b.nii")


def test_convert_overwrites_no_input():
    shutil.move(interfile(), "a.hdr")
    with pytest.raises(FileError, match=r"a\.v: would overwrite an input"):
        emitomo.convert("a.hdr", "a.hv")


def test_compare_has_the_papers_error_and_looks_through_orientation(phantom):
    changed = phantom.data.copy()
    changed[13, 14, 12] *= 1.02
    changed[0, 0, 0] = 1e-3
    result = emitomo.compare(Image(changed, phantom.grid).reoriented("SRA"), phantom)
    assert result.max_relative_error_percent == pytest.approx(2, rel=1e-4)
    assert not result.identical
    assert emitomo.compare(phantom.reoriented("SRA"), phantom).identical
    with pytest.warns(EmitomoWarning, match="grids differ"):
        finer = emitomo.compare(PHANTOM.image(Grid.centred(60, 0.7)), phantom)
    assert finer.correlation > 0.99


def test_sections_are_drawn_as_radiologists_view_them():
    data = np.zeros((20, 20, 20))
    data[14:17, 2:5, 11:14] = 1  # towards the right, posterior and superior
    figure = emitomo.show(Image(data, Grid.centred(20, 1.0, axes="RAS")))
    transverse, coronal = (panel.images[0] for panel in figure.axes[:2])
    assert transverse.origin == "lower"
    assert np.argwhere(transverse.get_array()).mean(axis=0).tolist() == [3, 4]
    assert np.argwhere(coronal.get_array()).mean(axis=0).tolist() == [12, 4]
    assert figure.axes[0].get_title() == "Transverse, 2.5 mm superior"
