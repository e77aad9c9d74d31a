"""Where an image lies: origins, offsets and --axes, and what comes back from a file."""

import csv
import json
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy.io import savemat
from scipy.spatial.transform import Rotation

import emitomo
from conftest import thorough
from emitomo import DynamicImage, EmitomoWarning, FileError, Grid, Image, InputError, read_image

VALUES = np.arange(24, dtype="f4").reshape(4, 3, 2)
GRID = Grid.centred(VALUES.shape, (1, 2, 3), axes="LAS", centre_mm=(5, -6, 7))
UNITS = ["Bq/mL", "kBq/ml", "HU", "1/cm", "mL/100 g/min", "arbitrary", "µmol/g", "t", "%"]
STUDY = "--contrast task-rest --no-realign -o out"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(name):
    with Path("out", name).open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def analyze(**fields):
    header = nibabel.Spm2AnalyzeHeader()
    header.set_data_shape(VALUES.shape)
    header.set_zooms((1, 2, 3))
    for name, value in fields.items():
        header[name] = value
    Path("a.hdr").write_bytes(header.binaryblock)
    Path("a.img").write_bytes(VALUES.tobytes("F"))
    return "a.hdr"


@thorough
@pytest.mark.parametrize(("axes", "x"), [("--axes RAS", 48), ("", -48)])
def test_spms_origin_places_a_peak(cases, cli, axes, x):
    status, _, errors = cli("activation", cases / "brain/analyze-origin/design.tsv", STUDY, axes)
    assert (status, "left from right" in errors) == (0, not axes)
    assert [float(rows("peaks.tsv")[0][f"{axis}_mm"]) for axis in "xyz"] == [x, -24, 48]
    assert "SPM's origin" in json.loads(Path("out/record.json").read_text())["image_placement"][0]


@thorough
def test_axes_do_not_mirror_an_atlas(cases, cli):
    case = cases / "brain/axes-mirrors-atlas"
    command = "activation", case / "design.tsv", STUDY, "--axes RAS --regions"
    status, _, errors = cli(*command, case / "atlas.nii.gz")
    hottest = max(rows("regions.tsv"), key=lambda row: float(row["t"]))
    assert (status, hottest["region"]) == (0, "2")
    assert "atlas.nii.gz has an affine of its own" in errors


@pytest.mark.parametrize("name", ["a.nii", "a.npy", "a.dcm"])
def test_only_a_call_that_names_one_file_turns_its_affine(cli, name):
    (image := Image(VALUES, GRID)).save(name)
    status, _, errors = cli("convert", name, "b.nii --axes RAS")
    assert (status, "--axes is not applied" in errors) == (0, True)
    assert emitomo.compare(read_image("b.nii"), image).identical
    with pytest.warns(EmitomoWarning, match="turned to RAS"):
        assert read_image(name, axes="RAS").grid.axes == "RAS"


def test_axes_override_a_patient_position(cli):
    Image(VALUES, Grid.centred(VALUES.shape, 1.0)).save("a.hv")
    assert cli("convert a.hv b.nii --axes FFS") == (0, "", "")
    assert read_image("b.nii").grid.axes == "RPS"


def test_analyze_has_spms_scale_and_origin_as_nibabel_reads_them():
    path = analyze(origin=[1, 3, 2, 0, 0], scl_slope=0.25)
    image = read_image(path, axes="LAS")
    assert np.array_equal(image.data, VALUES / 4)
    assert image.grid == Grid(VALUES.shape, nibabel.load(path).affine)


def test_a_mat_file_places_an_analyze_image():
    matrix = np.array([[0, 2.0, 0, -9], [1, 0, 0, 4], [0, 0, 3, 1], [0, 0, 0, 1]])
    savemat("a.mat", {"mat": matrix})
    assert read_image(analyze()).grid.affine @ (0, 0, 0, 1) == pytest.approx(matrix.sum(axis=1))
    savemat("a.mat", {"M": matrix})
    with pytest.warns(EmitomoWarning, match="left from right"):
        assert read_image("a.hdr").grid.axes == "ALS"
    for damaged in (b"not a matrix", bytes(range(200))):
        Path("a.mat").write_bytes(damaged)
        with pytest.warns(EmitomoWarning, match=r"a\.mat is damaged"):
            assert read_image("a.hdr", axes="LAS").grid.centre_mm == pytest.approx(0)


def test_ecats_offsets_are_in_centimetres(cases):
    image = read_image(cases / "images/ecat-offset/offset.v").reoriented("RAS")
    assert image.grid.centre_mm == pytest.approx((20, -30, 0))


def test_ecats_other_positions_are_followed_with_a_warning(cases):
    raw = bytearray((cases / "images/ecat-offset/offset.v").read_bytes())
    raw[nibabel.ecat.hdr_dtype.fields["patient_orientation"][1] + 1] = 1
    Path("a.v").write_bytes(raw)
    with pytest.warns(EmitomoWarning, match="'patient_orientation' HFP"):
        assert read_image("a.v").grid.axes == "RAI"


def test_a_sheared_grid_has_no_qform_to_contradict_it():
    affine = GRID.affine.copy()
    affine[1, 2] = 1.5
    Image(VALUES, Grid(VALUES.shape, affine)).save("a.nii")
    stored = nibabel.load("a.nii")
    assert stored.get_qform(coded=True)[1] == 0
    assert stored.get_sform() == pytest.approx(affine)


def test_forms_that_mirror_each_other_are_warned_of():
    Image(VALUES, GRID).save("a.nii")
    stored = nibabel.load("a.nii")
    stored.set_qform(np.diag([1, 2, 3, 1]), "scanner")
    nibabel.save(stored, "b.nii")
    with pytest.warns(EmitomoWarning, match="mirror images"):
        assert read_image("b.nii").grid == GRID


def test_a_voxel_size_does_not_cost_an_array_its_unit_or_place():
    Image(VALUES, GRID, unit="HU").save("a.npy")
    image = read_image("a.npy", voxel_mm=(1, 2, 3))
    assert (image.grid, image.unit) == (GRID, "HU")
    image.save("a.nii")
    with pytest.warns(EmitomoWarning, match="`voxel_mm` is not applied"):
        read_image("a.nii", voxel_mm=9)


def any_image(seed):
    random = np.random.default_rng(seed)
    shape, kind = random.integers(1, 5, 3), ("upright", "oblique", "sheared")[seed % 3]
    matrix = np.diag(random.choice([-1, 1], 3) * random.uniform(0.05, 9, 3))[random.permutation(3)]
    if kind != "upright":
        matrix = Rotation.from_quat(random.normal(size=4)).as_matrix() @ matrix
    if kind == "sheared":
        matrix[:, 2] += 0.3 * matrix[:, 1]
    affine = np.vstack([np.column_stack([matrix, random.uniform(-2000, 2000, 3)]), [0, 0, 0, 1]])
    data = random.uniform(random.choice([-1, 0]), 1, shape) * random.choice([1e-36, 1, 1e4, 3e38])
    if seed % 5 == 0:
        data.flat[0] = random.choice([np.nan, np.inf])
    return Image(data, Grid(shape, affine), unit=str(random.choice(UNITS))), kind


@pytest.mark.parametrize("ending", ["nii", "nii.gz", "npy", "hv", "h33", "dcm"])
def test_any_image_comes_back_or_is_refused(ending):
    for seed in range(45):
        (image, kind), name = any_image(seed), f"{seed}.{ending}"
        if (ending.startswith("h") and kind != "upright") or (
            ending == "dcm" and (kind == "sheared" or seed % 5 == 0)
        ):
            with pytest.raises(FileError, match="cannot hold"):
                image.save(name)
            continue
        image.save(name)
        back = read_image(name).reoriented(image.grid.axes)
        assert (back.grid, back.unit) == (image.grid, image.unit), seed
        step = float(np.abs(image.data).max()) / 2**15 if ending == "dcm" else 0
        np.testing.assert_allclose(back.data, image.data, rtol=0, atol=step)


def test_any_dynamic_image_comes_back():
    for seed in range(30):
        (one, _), random = any_image(seed), np.random.default_rng(seed)
        seconds = random.uniform(0.01, 600, 1 + seed % 4)
        image = DynamicImage(
            one.data[..., None] * random.uniform(0.1, 1, len(seconds)).astype("f4"),
            one.grid,
            start_seconds=np.cumsum(seconds) - seconds + random.uniform(-99, 99),
            seconds=seconds,
            decay_corrected_to_s=[None, 0.0, -12.5][seed % 3],
            unit=one.unit,
            isotope=[None, "O-15", "Tc-99m", "Xx-12"][seed // 2 % 4],
            record={"FrameDuration": [1]} if seed % 2 else None,
        )
        image.save("a.nii")
        with warnings.catch_warnings(action="error"):
            back = emitomo.read_dynamic("a.nii")
        assert back.grid == image.grid
        for name in ("data", "start_seconds", "seconds", "decay_corrected_to_s", "unit", "isotope"):
            np.testing.assert_array_equal(getattr(back, name), getattr(image, name))


def test_plain_images_lists_and_arrays_are_taken():
    image, labels = Image(VALUES, GRID, unit="kBq/mL"), VALUES >= 22
    (row,) = emitomo.region_table(image, Image(labels, GRID))
    assert (row["mean"], row["kbq"]) == pytest.approx((22.5, 45 * 0.006))
    assert [each["image"] for each in emitomo.region_table([image, image], labels)] == ["1", "2"]
    assert len(emitomo.overlay([image, image]).axes) == 9
    assert emitomo.compare(2 * VALUES, VALUES).total_ratio == 2
    assert emitomo.compare(VALUES, image).identical
    with pytest.raises(InputError, match="must be an Image, not ndarray"):
        emitomo.overlay([VALUES])


def test_compare_converts_a_unit_or_says_that_it_cannot():
    reference = Image(1000 * VALUES, GRID, unit="Bq/mL")
    assert emitomo.compare(Image(VALUES, GRID, unit="kBq/cc"), reference).identical
    with pytest.warns(EmitomoWarning, match="in HU and the reference in Bq/mL"):
        emitomo.compare(Image(VALUES, GRID, unit="HU"), reference)
