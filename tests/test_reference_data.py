"""Data that others made."""

import json
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy import ndimage
from scipy.ndimage import gaussian_filter
from scipy.optimize import curve_fit

import emitomo
from conftest import thorough
from scenes import correlation

LINES = np.array([(0, 0), (-10, 0), (0, -10)])
PLANE = (np.indices((92, 92)) - 45.5) * 0.5


def raw_image(path, shape):
    return np.fromfile(path, "<f4").reshape(shape[::-1]).T


def stir_files(folder):
    return "--detector", folder / "detector.txt", "--collimator", folder / "collimator.txt"


def smoothed_correlation(a, b):
    return correlation(gaussian_filter(a, 1), gaussian_filter(b, 1))


def outer_disk_contrasts(image):
    profile = image[60:68, 60:68].mean(axis=(0, 1))
    pairs = ((profile[14:18], profile[20:24]), (profile[110:114], profile[104:108]))
    return np.array(
        [(disk.mean() - gap.mean()) / (disk.mean() + gap.mean()) for disk, gap in pairs]
    )


def worst_gap(image):
    """The least contrast of the eight gaps, each with the dimmer disk beside it."""
    profile, z = image[60:68, 60:68].mean(axis=(0, 1)), (np.arange(128) - 63.5) / 2
    levels = np.array([profile[np.abs(z - mm) < 1].mean() for mm in range(-24, 25, 3)])
    disks, gaps = np.minimum(levels[:-1:2], levels[2::2]), levels[1::2]
    return ((disks - gaps) / (disks + gaps)).min()


@thorough
def test_two_orbits_resolve_the_outer_disks_where_one_fails(data, cli, tmp_path):
    folder = data / "two-orbit"
    headers, scanner = [folder / f"orbit-{n}.hs" for n in (1, 2)], folder / "scanner.toml"
    options = "--iterations 2 --subsets 8 --no-blur -o out.nii --like", folder / "truth.hv"
    assert cli("recon", *headers, "--geometry", scanner, *options)[0] == 0
    both, truth = nibabel.load("out.nii").get_fdata(), raw_image(folder / "truth.v", (128,) * 3)
    assert smoothed_correlation(both, truth) >= 0.95
    assert json.loads((tmp_path / "out.json").read_text())["seconds"]["reconstruction"] > 0
    sphere = gaussian_filter(both, 2)[107, 39, 81]
    assert sphere > 5 * gaussian_filter(both, 2)[[20, 107, 107], [39, 88, 39], [81, 81, 46]].max()

    scan = emitomo.read_spect(headers, geometry=scanner, axes="HFS")
    one = emitomo.osem(scan.orbit(0), grid=emitomo.Grid.centred(128, 0.5)).data
    assert outer_disk_contrasts(both).min() > 0.15
    assert outer_disk_contrasts(one).max() < -0.15
    assert worst_gap(both) == pytest.approx(0.09, abs=0.01)
    assert worst_gap(one) == pytest.approx(-0.50, abs=0.02)


@thorough
def test_map_resolves_all_nine_disks(data, cli):
    folder = data / "two-orbit"
    files = [folder / f"orbit-{n}.hs" for n in (1, 2)]
    files += ["--geometry", folder / "scanner.toml", "--like", folder / "truth.hv"]
    assert cli("recon", *files, "--algorithm map -o out.nii")[0] == 0
    image, truth = nibabel.load("out.nii").get_fdata(), raw_image(folder / "truth.v", (128,) * 3)
    assert worst_gap(image) >= 0.80
    assert smoothed_correlation(image, truth) >= 0.994
    assert json.loads(Path("out.json").read_text())["convergence"]["epochs"] < 5


def line_centres(image):
    """The centroids of the three capillaries in slices 30-89, in mm."""
    plane, (x, y) = image[:, :, 30:90].mean(axis=2), PLANE
    near = (plane * (np.hypot(x - a, y - b) < 3) for a, b in LINES)
    return np.array([[(line * axis).sum() / line.sum() for axis in (x, y)] for line in near])


@pytest.mark.parametrize(
    "options",
    [
        "--no-blur",
        "--no-blur --support-radius 15",
        "--no-blur --support-radius 15 --iterations 1 --subsets 7",
        "--support-radius 15 --iterations 1 --subsets 7",
    ],
)
def test_spark_capillaries_match_stir_without_its_hot_voxels(data, cli, options):
    folder = data / "spark-pinhole"
    arguments = folder / "input.hs", *stir_files(folder), "--like", folder / "attmap.hv"
    status, _, errors = cli("recon", *arguments, options, "-o out.nii.gz")
    assert (status, errors) == (0, "")
    image = nibabel.load("out.nii.gz").get_fdata()
    stir = raw_image(folder / "stir-1x7.v", image.shape)
    assert np.linalg.norm(line_centres(image) - LINES, axis=1).max() < 0.2
    assert correlation(image[:, :, 30:90], stir[:, :, 30:90]) >= 0.98
    assert image.max() < 2 * image[:, :, 30:90].mean(axis=2).max()


def line_widths(image):
    """The FWHM in mm of a Gaussian fitted to each capillary."""

    def bell(xy, height, x, y, fwhm):
        return height * 0.5 ** (4 * ((xy[0] - x) ** 2 + (xy[1] - y) ** 2) / fwhm**2)

    plane = image[:, :, 30:90].mean(axis=2) / image.max()
    for line in LINES:
        near = np.hypot(*(PLANE.T - line).T) < 3
        yield curve_fit(bell, PLANE[:, near], plane[near], (1, *line, 1))[0][3]


def test_spark_capillaries_are_as_sharp_as_stirs_and_hold_their_activity(data, cli):
    folder = data / "spark-pinhole"
    arguments = folder / "input.hs", *stir_files(folder), "--like", folder / "attmap.hv"
    options = "--iterations 5 --subsets 7 --support-radius 15 --isotope Tc-99m --view-seconds 60"
    status, _, errors = cli("recon", *arguments, options, "-o out.nii --mu", folder / "attmap.hv")
    assert (status, errors.count("warning"), "nothing was calibrated" in errors) == (0, 1, True)
    assert emitomo.read_image("out.nii").unit == "Bq/mL"
    image = nibabel.load("out.nii").get_fdata()
    assert list(line_widths(raw_image(folder / "stir-5x7.v", image.shape))) == pytest.approx(
        [1.19, 1.15, 1.13], abs=0.01
    )
    assert max(line_widths(image)) <= 1.2
    assert np.linalg.norm(line_centres(image) - LINES, axis=1).max() < 0.1
    assert image.max() < 2 * image[:, :, 30:90].mean(axis=2).max()
    for line in LINES:
        assert 7e6 < image[np.hypot(*(PLANE.T - line).T) < 4].sum() * 0.05**3 < 9e6


@pytest.fixture
def three_pinholes(data):
    folder = data / "multi-pinhole"
    files = {name: folder / f"{name}.txt" for name in ("detector", "collimator")}
    scan = emitomo.read_spect(folder / "projections.hs", **files, axes="HFS")
    return scan, emitomo.read_image(folder / "truth.hv", axes="HFS")


def test_three_tilted_pinholes_project_as_stirs_do(three_pinholes):
    scan, truth = three_pinholes
    # STIR made these without the depth of interaction.
    detector = replace(scan.geometry.detectors[0], depth_of_interaction=False)
    for geometry in (scan.geometry, scan.geometry.replace(detector=detector)):
        ours = emitomo.SpectProjector(geometry, truth.grid).forward(truth).astype(float)
        ours *= scan.counts.sum() / ours.sum()
        noise, misfit = np.sqrt(ours.sum()), np.linalg.norm(ours - scan.counts)
        assert misfit < noise + 0.03 * np.linalg.norm(ours)
    assert misfit < np.hypot(noise, 0.03 * np.linalg.norm(ours))


def test_three_tilted_pinholes_put_every_sphere_in_its_place(three_pinholes):
    scan, truth = three_pinholes
    image = emitomo.osem(scan, iterations=4, grid=truth.grid).data
    assert smoothed_correlation(image, truth.data) > 0.99
    level = np.median(truth.data[truth.data > 0])
    spheres, count = ndimage.label(truth.data > 1.5 * level)
    assert count >= 3
    image *= truth.data.sum() / image.sum()
    for number in range(1, count + 1):
        around = ndimage.binary_dilation(spheres == number, iterations=2)
        ours, true = (
            ndimage.center_of_mass(np.maximum(each - level, 0) * around)
            for each in (image, truth.data)
        )
        assert np.linalg.norm(np.subtract(ours, true)) < 0.5


@pytest.mark.parametrize("options", ["--no-blur --iterations 4", "--algorithm fbp"])
def test_parallel_holes_give_stirs_rods_mirrored_back(data, cli, options):
    folder = data / "parallel-hole"
    assert cli("recon", folder / "input.hs", options, "-o out.npy")[0] == 0
    image, stir = np.load("out.npy"), raw_image(folder / "stir-4x8.v", (128, 128, 64))
    assert smoothed_correlation(image, stir[::-1]) > 0.96 > smoothed_correlation(image, stir)


@pytest.mark.filterwarnings("ignore:.*no data file")
def test_stirs_sample_headers_are_understood(data):
    facts = emitomo.info(data / "interfile-headers" / "stir-SPECT_test_Interfile_header.hs")
    assert (facts["shape"], facts["pixel_mm"]) == ([120, 47, 111], [3, 3.27])
    assert (facts["direction"], facts["start_deg"], facts["radius_mm"]) == ("CW", 180, 166.5)


def test_stirs_images_are_centred_and_take_the_patients_position(data):
    stir, attenuation = (
        emitomo.read_grid(data / "spark-pinhole" / name) for name in ("stir-5x7.hv", "attmap.hv")
    )
    assert stir == attenuation == emitomo.Grid.centred((92, 92, 120), 0.5, axes="RAI")
