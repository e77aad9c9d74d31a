import json

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

import emitomo
from conftest import thorough
from emitomo import Grid, Image, InputError, Transform

SCANNER = Grid.centred((84, 100, 38), (2, 2, 4), axes="LPS", centre_mm=(0, 18, 12))
COARSE = Grid.centred((44, 52, 36), 4.0, axes="RAS", centre_mm=(0, -18, 12))
CENTRE = np.array([0.0, -18, 12])


@pytest.fixture(scope="module")
def brain(data):
    return emitomo.read_image(data / "brain-maps" / "cbf_basal.nii.gz")


def centres(grid):
    return np.moveaxis(np.indices(grid.shape), 0, -1) @ grid.affine[:3, :3].T + grid.affine[:3, 3]


def seen(image, grid, source, noise=0.0, seed=0):
    """A scan whose point p shows the image at source(p), without the package's resampling."""
    indices = (source(centres(grid)) - image.grid.affine[:3, 3]) @ np.linalg.inv(
        image.grid.affine[:3, :3]
    ).T
    values = ndimage.map_coordinates(image.data, np.moveaxis(indices, -1, 0), order=1)
    random = np.random.default_rng(seed)
    grain = ndimage.gaussian_filter(random.normal(size=grid.shape), 2 / np.array(grid.voxel_mm))
    return Image((values + 45 * noise * grain / grain.std()) * random.uniform(0.7, 1.4), grid)


def after_moving(shift, degrees):
    turn = Rotation.from_euler("xyz", degrees, degrees=True)
    return lambda p: (p - CENTRE - shift) @ turn.as_matrix() + CENTRE


def misses(transform, shift, degrees):
    error = np.array(list(transform.motion(CENTRE).values())) - [*shift, *degrees]
    return np.linalg.norm(error[:3]), np.linalg.norm(error[3:])


def motions(count):
    """Each axis goes up to 10 mm and 8 degrees, and the first two go so far on all at once."""
    found = np.random.default_rng(1).uniform(-1, 1, (count, 6))
    found[:2] = [[1, -1, 1, -1, 1, 1], [-1, -1, -1, 1, 1, -1]]
    return [(10 * each[:3], 8 * each[3:]) for each in found]


@thorough
@pytest.mark.parametrize(
    ("cost", "count", "limit"), [("woods", 8, 0.5), ("absolute", 3, 0.5), ("sign-changes", 2, 1)]
)
def test_known_motions_of_a_noisy_brain_are_recovered(brain, cost, count, limit):
    known = motions(count)
    scans = [seen(brain, SCANNER, lambda p: p, 0.15)]
    scans += [seen(brain, SCANNER, after_moving(*m), 0.15, n + 1) for n, m in enumerate(known)]
    found = emitomo.realign(scans, cost=cost)
    errors = np.array([misses(t, *m) for t, m in zip(found[1:], known, strict=True)])
    assert errors.max() < limit
    assert (found[0].matrix == np.eye(4)).all()


@thorough
def test_mutual_information_matches_an_image_of_another_contrast(brain):
    level = brain.data / 60
    mri = Image(np.interp(level, [0.05, 0.2, 0.5, 0.9, 1.5], [0, 20, 100, 55, 40]), brain.grid)
    shift, degrees = (6, -8, 5), (5, -4, 7)
    pet = seen(brain, SCANNER, after_moving(shift, degrees), 0.1)
    (found,) = emitomo.realign([pet], mri, cost="mutual-information")
    assert max(misses(found, shift, degrees)) < 1


def warped(p):
    q = p - CENTRE
    q = q @ np.array([[1.07, 0.03, 0], [-0.02, 0.95, 0.06], [0.02, -0.05, 1.04]]) + (3, -4, 2)
    return q + CENTRE + 4 * np.sin(q[..., [1, 2, 0]] / 24 + (0.5, 1.5, 2.5))


@thorough
def test_normalisation_undoes_a_known_warp(brain):
    scan = seen(brain, brain.grid, warped, 0.05)
    points = centres(brain.grid)[brain.data > 20]
    errors = {}
    for model in ("scaled", "affine", "deformable"):
        (found,), _ = emitomo.normalise([scan], brain, model=model)
        errors[model] = np.linalg.norm(warped(found(points)) - points, axis=1).mean()
    assert errors["scaled"] > errors["affine"] > 2 > errors["deformable"]


def test_the_mean_template_has_the_mean_size(brain):
    sizes = (0.9, 1.0, 1.1)
    scans = [seen(brain, COARSE, lambda p, k=k: (p - CENTRE) / k + CENTRE) for k in sizes]
    found, template = emitomo.normalise(scans, model="scaled")
    scales = [np.linalg.det(each.matrix) ** (1 / 3) for each in found]
    assert scales == pytest.approx(sizes, abs=0.015)
    assert emitomo.compare(template, scans[1]).correlation > 0.97


def test_transforms_compose_so_that_an_image_is_resampled_once():
    grid = Grid.centred((9, 10, 11), (1, 2, 3), axes="PIR")
    image = Image(np.random.default_rng(0).random(grid.shape), grid)
    matrix = np.eye(4)
    matrix[:3] = np.column_stack([Rotation.from_rotvec([0.1, 0.2, 0.3]).as_matrix(), [1, 2, 3]])
    there, back, stretch = map(Transform, (matrix, np.linalg.inv(matrix), np.diag([2, 1, 1, 1])))
    assert (there @ back).resample(image, grid).data == pytest.approx(image.data, abs=1e-6)
    assert (there @ stretch)([1, 0, 0]) == pytest.approx(2 * matrix[:3, 0] + [1, 2, 3])
    assert (there @ stretch).matrix == pytest.approx(matrix @ stretch.matrix)


MARKERS = np.array([[70.0, -10, 0], [-72, -20, 6], [4, 70, 20], [10, -30, 66]])


@thorough
def test_markers_give_the_motion_from_spots_or_from_a_table(cli, tmp_path):
    shift, degrees = (3, -5, 2), (4, -3, 6)
    for name, source in (("a", lambda p: p), ("b", after_moving(shift, degrees))):
        p = source(centres(SCANNER))
        spots = sum(np.exp(-((p - each) ** 2).sum(-1) / 30) for each in MARKERS)
        Image(spots + 0.1 * (np.linalg.norm(p - CENTRE, axis=-1) < 50), SCANNER).save(f"{name}.nii")
    after = Rotation.from_euler("xyz", degrees, degrees=True).apply(MARKERS - CENTRE)
    rows = [
        dict(zip(("image", "x_mm", "y_mm", "z_mm"), (name, *point), strict=True))
        for name, points in (("a.nii", MARKERS), ("b.nii", after + CENTRE + shift))
        for point in points
    ]
    emitomo.write_table(rows, "markers.csv")
    for markers, limit in (("4", 0.3), ("markers.csv", 1e-3)):
        assert cli("realign a.nii b.nii -o out --markers", markers) == (0, "", "")

        matrix = json.loads((tmp_path / "out" / "record.json").read_text())["transforms"][1][
            "matrix"
        ]
        assert max(misses(Transform(matrix), shift, degrees)) < limit
    assert "all markers?" in cli("realign a.nii b.nii -o out --markers 6")[2]
    with pytest.raises(InputError, match="one line"):
        Transform.from_markers(*[np.outer([1, 2, 3], [1, 1, 0])] * 2)


def test_the_frames_of_a_dynamic_scan_are_realigned(brain, cli, tmp_path):
    still, shifted = (seen(brain, COARSE, after_moving((k, 0, k), (k, 0, 0))).data for k in (0, 5))
    frames = np.stack([0 * still, 2 * still, shifted], axis=3)
    timing = {"start_seconds": [0, 10, 20], "seconds": [10] * 3, "decay_corrected_to_s": 0}
    emitomo.DynamicImage(frames, COARSE, unit="Bq/mL", **timing).save("scan.nii")
    status, _, errors = cli("realign scan.nii -o out")
    assert (status, "too faint" in errors) == (0, True)
    result = emitomo.read_dynamic("out/scan.nii.gz")
    assert (result.start_seconds.tolist(), result.unit) == ([0, 10, 20], "Bq/mL")
    assert emitomo.compare(result.frame(2), result.frame(1)).smoothed_correlation > 0.995
    last = (tmp_path / "out" / "motion.tsv").read_text().splitlines()[-1].split("\t")
    assert float(last[1]) == pytest.approx(5, abs=0.3)


def test_the_normalise_command_writes_the_images_and_their_template(brain, cli):
    for name, k in (("a", 0.95), ("b", 1.05)):
        seen(brain, COARSE, lambda p, k=k: (p - CENTRE) / k + CENTRE).save(f"{name}.nii")
    assert cli("normalise a.nii b.nii -o out") == (0, "", "")
    a, b, template = (emitomo.read_image(f"out/{n}.nii.gz") for n in ("a", "b", "template"))
    assert min(emitomo.compare(each, template).correlation for each in (a, b)) > 0.99
    with pytest.raises(InputError, match="blank"):
        emitomo.realign([a, Image(0 * a.data, a.grid)])
