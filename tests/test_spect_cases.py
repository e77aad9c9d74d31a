"""Projections as cameras and other programs write them, made without emitomo."""

import json
from pathlib import Path

import numpy as np
import pytest

import emitomo

pytestmark = pytest.mark.filterwarnings("ignore::emitomo.EmitomoWarning")

QUANTITATIVE = "--calibration 10 --iterations 6 -o out.nii"
SPHERE_LPS, TOTAL_MBQ, VOXEL_MM = np.array([50, -25, 35]), 370, 8


def hot_spot_lps(image, level=0.6):
    weights = np.where(image.data > level * image.data.max(), image.data, 0)
    return np.array([(weights * mm).sum() for mm in image.grid.coordinates("LPS")]) / weights.sum()


def reconstructed(cli, *arguments):
    status, _, errors = cli("recon", *arguments)
    assert status == 0, errors
    return emitomo.read_image("out.nii"), errors


@pytest.mark.parametrize(
    ("scan", "ct", "shift", "rule"),
    [
        ("plain/tomo.dcm", "ct", (0, 0, 0), "DICOM"),
        ("siemens-position/tomo.dcm", "ct", (0, -150, -400), "Siemens"),
        ("ge-position/tomo.dcm", "ct", (0, 0, 0), "GE"),
        ("ge-position/y40.dcm", "ct40", (0, -40, -400), "DICOM"),
        ("rescale-slope/tomo.dcm", "ct", (0, 0, 0), "DICOM"),
    ],
)
def test_the_sphere_is_in_its_place_with_all_the_activity(cases, cli, scan, ct, shift, rule):
    path = cases / "spect" / scan
    image, errors = reconstructed(cli, path, "--ct", path.with_name(f"{ct}.nii.gz"), QUANTITATIVE)
    assert np.linalg.norm(hot_spot_lps(image) - SPHERE_LPS - shift) < VOXEL_MM / 2
    assert image.data.sum() * image.grid.voxel_ml / 1e6 == pytest.approx(TOTAL_MBQ, rel=0.03)
    record = json.loads(Path("out.json").read_text())
    assert record["acquisition"]["position_rule"].startswith(rule)
    assert "not verified" in errors if rule == "GE" else errors == ""


@pytest.mark.parametrize("name", ["cor.dcm", "cor.h33"])
@pytest.mark.parametrize("algorithm", ["osem", "fbp"])
def test_an_offset_centre_of_rotation_gives_a_point_and_not_a_ring(cases, cli, name, algorithm):
    path = cases / "spect" / "centre-of-rotation" / name
    image, _ = reconstructed(cli, path, f"--algorithm {algorithm} -o out.nii")
    sharp, _ = reconstructed(
        cli, cases / "spect/interfile-start-angle/a45.dcm", f"--algorithm {algorithm} -o out.nii"
    )
    peak, expected = (each.data.max() / each.data.sum() for each in (image, sharp))
    assert peak == pytest.approx(expected, rel=0.05)


def test_each_head_has_the_radii_of_its_own_rotation_item(cases):
    scans = [
        emitomo.read_spect(cases / "spect" / "radii-per-head" / name)
        for name in ("tomo.dcm", "control.dcm")
    ]
    for ours, control in zip(*(scan.geometry.orbits for scan in scans), strict=True):
        np.testing.assert_allclose(ours.positions_mm, control.positions_mm, atol=1e-9)
    assert scans[0].start_seconds.tolist() == scans[1].start_seconds.tolist()


@pytest.mark.parametrize(
    "names", [("bed1.dcm", "bed2.dcm"), ("bed2.dcm", "bed1.dcm"), ("one-file.dcm",)]
)
def test_two_beds_make_one_long_image_without_a_seam(cases, cli, names):
    folder = cases / "spect" / "two-beds"
    files = [folder / name for name in names]
    image, _ = reconstructed(cli, *files, "--ct", folder / "ct.nii.gz", QUANTITATIVE)
    x, y, z = image.grid.coordinates("LPS")
    background = image.data[(np.hypot(x - 20, y - 40) < 25)[..., 0]].mean(axis=0)
    assert background[np.abs(z.ravel()) <= 60] == pytest.approx(100_000, rel=0.03)
    assert np.linalg.norm(hot_spot_lps(image) - SPHERE_LPS) < VOXEL_MM / 2
    assert image.data.sum() * image.grid.voxel_ml / 1e6 == pytest.approx(TOTAL_MBQ, rel=0.03)


@pytest.mark.parametrize(
    "name", ["gate-four-heads/four.hdr", "gate-four-heads/one.hdr", "interfile-start-angle/a45.h33"]
)
def test_interfiles_start_angles_put_the_point_in_its_place(cases, cli, name):
    path = cases / "spect" / name
    image, _ = reconstructed(cli, path, "--radius 120 --convention interfile -o out.nii")
    assert hot_spot_lps(image, 0.1) == pytest.approx([30, -18, 10], abs=0.5)


def test_medcons_time_for_a_view_is_doubted(cases):
    """It divides DICOM's time for one view among them all."""
    with pytest.warns(emitomo.EmitomoWarning, match="the camera's time was 20 s"):
        emitomo.read_spect(cases / "spect/interfile-start-angle/a45.h33")
