"""Scans of an activation study that do not cover the whole head, and the study's tables."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import emitomo
from conftest import thorough
from emitomo import EmitomoWarning, Grid, Image
from emitomo._io.design import read_markers
from emitomo._registration.unmeasured import FieldOfView

GRID = Grid.centred((36, 42, 32), 5.0, axes="RAS")
POINTS = np.stack(np.broadcast_arrays(*GRID.coordinates()), axis=-1)
SHIFT, DEGREES = (3, -4, 5), (3, -2, 4)
CUTS = {
    "below": POINTS[..., 2] < -20,
    "above and behind": (POINTS[..., 2] > 35) | (POINTS[..., 1] < -55),
    "tilted": POINTS @ (0.15, -0.1, 1) < -20,
    "a gap": abs(POINTS[..., 2] - 10) < 5,
}


def head(shift=(0, 0, 0), degrees=(0, 0, 0)):
    p = (POINTS - shift) @ Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    inside = 1 / (1 + np.exp(14 * (np.linalg.norm(p / (62, 78, 56), axis=-1) - 1)))
    spots = ((30, 20, 10), (-25, -35, 0), (-10, 40, 25), (15, -20, 28))
    return 50 * inside * (1 + sum(np.exp(-((p - each) ** 2).sum(-1) / 300) for each in spots))


def cut(data, name, blank=0.0):
    return Image(np.where(CUTS[name], blank, data), GRID)


def miss(transform):
    return np.abs(np.array(list(transform.motion().values())) - [*SHIFT, *DEGREES]).max()


@thorough
@pytest.mark.parametrize("flags", ["", "--no-realign"])
def test_seven_blank_slices_are_no_motion_and_hide_no_peak(cli, cases, flags):
    design = cases / "brain/zeros-outside-view/design.tsv"
    assert cli("activation", design, "--contrast task-rest -o out", flags)[::2] == (0, "")
    t, p = np.loadtxt("out/peaks.tsv", skiprows=1)[3:5]
    assert (t, p) == (pytest.approx(61, rel=0.05 if flags else 0.2), pytest.approx(1 / 70))
    mask = emitomo.read_image("out/mask.nii.gz").data
    assert (mask[..., :7].any(), mask[..., 7].any()) == (False, True)
    assert json.loads(Path("out/record.json").read_text())["partly_measured"] == ["s3.nii.gz"]
    if not flags:
        motion = np.loadtxt("out/motion.tsv", skiprows=1, usecols=range(2, 8))
        assert abs(motion[:, :3]).max() < 0.1
        assert abs(motion[:, 3:]).max() < 0.5


@pytest.mark.parametrize("blank", [0, np.nan])
@pytest.mark.parametrize("name", CUTS)
def test_a_known_motion_is_found_whichever_scan_is_cut(name, blank):
    still, moved = head(), head(SHIFT, DEGREES)
    assert np.array_equal(FieldOfView(cut(still, name, blank)).unmeasured, CUTS[name])
    assert miss(emitomo.realign([Image(still, GRID), cut(moved, name, blank)])[1]) < 0.3
    assert miss(emitomo.realign([cut(still, name, blank), Image(moved, GRID)])[1]) < 0.3


@pytest.mark.parametrize("cost", ["absolute", "sign-changes", "mutual-information"])
def test_every_cost_leaves_out_blank_slices(cost):
    noise = np.random.default_rng(0).normal(0, 1, (2, *GRID.shape))
    images = [Image(head() + noise[0], GRID), cut(head(SHIFT, DEGREES) + noise[1], "below")]
    assert miss(emitomo.realign(images, cost=cost)[1]) < 1


@thorough
def test_normalisation_does_not_stretch_a_cut_head_or_dim_the_template():
    whole, part = Image(head(), GRID), cut(head(), "below")
    points = POINTS[part.data > 25]
    (found,), _ = emitomo.normalise([part], whole, model="deformable")
    assert np.linalg.norm(found(points) - points, axis=1).mean() < 1
    _, template = emitomo.normalise([whole, part])
    assert abs(template.data - whole.data).max() < 0.06 * whole.data.max()


def test_the_zeros_about_a_masked_head_or_a_box_are_measurements():
    box = np.pad(np.ones(np.subtract(GRID.shape, 8)), 4)
    for data in (head() * (head() > 25), box):
        assert not FieldOfView(Image(data, GRID)).cut


def test_a_slice_that_was_blended_with_the_zeros_is_left_out():
    image = cut(head(), "below")
    image.data[..., (first := CUTS["below"][0, 0].sum())] *= 0.4
    assert FieldOfView(image).unmeasured[0, 0].sum() == first + 1


def test_smoothing_and_global_values_treat_all_scans_alike():
    scales = np.arange(1, 9)
    images = [cut(k * head(), "tilted") if k == 3 else Image(k * head(), GRID) for k in scales]
    design = emitomo.Design(images, condition="abababab")
    maps = emitomo.activation(design, "a - b", realign=False, global_normalisation="none")
    assert not maps["mask"].data[CUTS["tilted"]].any()
    means = maps.record["global_means"]
    assert means / means[0] == pytest.approx(scales, rel=1e-5)


def test_a_blank_scan_and_mixed_units_are_named():
    images = [Image(head() + n, GRID, unit="Bq/mL") for n in range(7)]
    plain = {"realign": False, "global_normalisation": "none", "smooth_mm": 0}
    design = emitomo.Design([*images, Image(0 * head(), GRID, unit="Bq/mL")], condition="abababab")
    with pytest.raises(emitomo.InputError, match="scan 8 is blank"):
        emitomo.activation(design, "a - b")
    with pytest.warns(EmitomoWarning, match="scan 8 is blank"):
        emitomo.activation(design, "a - b", **plain)
    design.images[7] = Image(head() / 1000, GRID, unit="kBq/mL")
    with pytest.warns(EmitomoWarning, match="kBq/mL in scan 8"):
        emitomo.activation(design, "a - b", **plain)


@pytest.mark.parametrize(
    ("heading", "cell", "message"),
    [
        ("conditon", "rest", "ignoring the column 'conditon'.*is it 'condition'"),
        ("Blocks", "1", "'Blocks' as a score; is it 'block'"),
        ("group no", "2", "is it 'group'"),
        ("sex", "f", "ignoring the column 'sex'"),
    ],
)
def test_a_column_that_is_unknown_or_a_near_miss_is_named(tmp_path, heading, cell, message):
    Image(head(), GRID).save(tmp_path / "a.nii")
    path = tmp_path / "design.csv"
    path.write_text(f"image,subject,age,notes,{heading}\na.nii,1,40,fine,{cell}\n")
    with pytest.warns(EmitomoWarning, match=message) as caught:
        emitomo.read_design(path)
    assert len(caught) == 1


def test_markers_of_images_with_one_name_are_kept_apart(tmp_path):
    path, images = tmp_path / "markers.csv", [tmp_path / "a/pet.nii", tmp_path / "b/pet.nii"]
    path.write_text("image,x (cm),y (cm),z (cm)\na/pet.nii,1,2,3\nb/pet.nii,4,5,6\n")
    assert np.array(read_markers(path, images)).tolist() == [[[10, 20, 30]], [[40, 50, 60]]]
    path.write_text("image,x_mm,y_mm,z_mm\npet.nii,1,2,3\npet.nii,4,5,6\n")
    with pytest.raises(emitomo.InputError, match="give each one's folder"):
        read_markers(path, images)


def test_options_without_effect_are_named(cli, cases):
    folder = cases / "brain/zeros-outside-view"
    flags = "--contrast task-rest -o out --no-realign --cost absolute --model rigid --seed 1"
    status, _, errors = cli(
        "activation", folder / "design.tsv", flags, "--seed-region", folder / "s0.nii.gz"
    )
    assert status == 0
    for name in ("--cost", "--model", "--seed", "--seed-region"):
        assert f"{name} has no effect" in errors
