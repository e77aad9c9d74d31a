"""Data that others made."""

import json

import nibabel
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import emitomo
from scenes import correlation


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


def line_centres(image):
    """The centroids of the three capillaries in slices 30-89, in mm."""
    plane, mm = image[:, :, 30:90].mean(axis=2), (np.arange(92) - 45.5) * 0.5
    x, y = np.meshgrid(mm, mm, indexing="ij")
    near = (plane * (np.hypot(x - a, y - b) < 3) for a, b in ((0, 0), (-10, 0), (0, -10)))
    return np.array([[(line * axis).sum() / line.sum() for axis in (x, y)] for line in near])


@pytest.mark.parametrize(
    "options", ["--support-radius 15", "--support-radius 15 --iterations 1 --subsets 7", ""]
)
def test_spark_capillaries_match_stir_without_its_hot_voxels(data, cli, options):
    folder = data / "spark-pinhole"
    arguments = folder / "input.hs", *stir_files(folder), "--like", folder / "attmap.hv"
    status, _, errors = cli("recon", *arguments, options, "-o out.nii.gz")
    assert (status, errors) == (0, "")
    image = nibabel.load("out.nii.gz").get_fdata()
    stir = raw_image(folder / "stir-1x7.v", image.shape)
    assert np.linalg.norm(line_centres(image) - [(0, 0), (-10, 0), (0, -10)], axis=1).max() < 0.2
    assert correlation(image[:, :, 30:90], stir[:, :, 30:90]) >= 0.98
    assert image.max() < 2 * image[:, :, 30:90].mean(axis=2).max()


def test_three_tilted_pinholes_give_stirs_asymmetric_phantom(data, cli):
    folder = data / "multi-pinhole"
    arguments = folder / "projections.hs", *stir_files(folder), "--like", folder / "truth.hv"
    assert cli("recon", *arguments, "--iterations 4 -o out.npy")[0] == 0
    image = np.load("out.npy")
    assert smoothed_correlation(image, raw_image(folder / "truth.v", image.shape)) > 0.99


@pytest.mark.filterwarnings("ignore:.*no data file")
def test_stirs_sample_headers_are_understood(data):
    facts = emitomo.info(data / "interfile-headers" / "stir-SPECT_test_Interfile_header.hs")
    assert (facts["shape"], facts["pixel_mm"]) == ([120, 47, 111], [3, 3.27])
    assert (facts["direction"], facts["start_deg"], facts["radius_mm"]) == ("CW", 180, 166.5)


def test_every_sample_header_is_described_or_refused_in_a_line(data, cli):
    for path in (data / "interfile-headers").iterdir():
        status, output, errors = cli("info", path)
        if "SPECT" in path.name:
            assert (status, "views" in output) == (0, True)
        else:
            assert (status, errors.count("\n"), "PET data" in errors) == (1, 1, True), errors


def test_stirs_images_are_centred_and_take_the_patients_position(data):
    stir, attenuation = (
        emitomo.read_grid(data / "spark-pinhole" / name) for name in ("stir-5x7.hv", "attmap.hv")
    )
    assert stir == attenuation == emitomo.Grid.centred((92, 92, 120), 0.5, axes="RAI")
