"""PET data that others measured or simulated."""

import json
import os
import subprocess
import sys

import nibabel
import numpy as np
import pytest
from scipy import ndimage

import emitomo
from conftest import thorough
from test_reference_data import raw_image, smoothed_correlation


@thorough
@pytest.mark.parametrize(
    ("options", "least"), [("--iterations 3 --subsets 8", 0.995), ("--algorithm 3drp", 0.98)]
)
def test_stirs_ecat_953_sinograms_give_its_phantom(data, cli, options, least):
    folder = data / "ecat953"
    assert (
        cli("recon", folder / "sinogram.hs", options, "-o a.nii --like", folder / "truth.hv")[0]
        == 0
    )
    image = nibabel.load("a.nii").get_fdata()
    assert smoothed_correlation(image, raw_image(folder / "truth.v", image.shape)) >= least


def test_the_ecat_953_preset_is_the_scanner_of_stirs_header(data):
    assert emitomo.read_scanner(data / "ecat953" / "sinogram.hs") == emitomo.read_scanner(
        "ecat953b"
    )


@pytest.mark.parametrize("regular", [True, False])
def test_the_safir_source_is_4_6_mm_off_the_axis(data, cli, regular):
    folder = data / "safir-listmode"
    crystals = folder / "crystal_map_front.txt"
    if not regular:  # with its crystals 0.1 mm to either side, it is no ring scanner
        rows = np.loadtxt(crystals)
        rows[:, -3] += 0.2 * (rows[:, 1] % 2) - 0.1
        np.savetxt(crystals := "map.txt", rows, "%g")
    grid = "--shape 64 64 64 --voxel-size 0.5" if regular else "--shape 28 28 8 --voxel-size 0.5"
    assert (
        cli("recon", folder / "point_5.clm.safir", "--crystals", crystals, grid, "-o a.nii")[0] == 0
    )
    image = nibabel.load("a.nii").get_fdata()
    centre = np.array(ndimage.center_of_mass(image * (image > 0.1 * image.max())))
    assert (centre - np.subtract(image.shape, 1) / 2) * 0.5 == pytest.approx([4.6, 0, 0], abs=0.3)
    facts = emitomo.info(folder / "point_5.clm.safir")
    assert (facts["events"], facts["delayeds"]) == (35_887, 43)


def test_mmr_events_are_counted_and_miss_the_gaps(data, cli):
    path = data / "mmr-listmode" / "PET_ACQ_small.l.hdr.STIR"
    _, output, errors = cli("info --json", path)
    facts = json.loads(output)
    assert (facts["prompts"], facts["delayeds"], facts["time_tags"]) == (218_881, 35_320, 613)
    assert "shorter than its header says" in errors
    with pytest.warns(emitomo.EmitomoWarning, match="shorter"):
        events = emitomo.Events.joined(emitomo.read_pet(path).chunks())
    assert np.unique(np.append(events.crystal_a, events.crystal_b) % 9).tolist() == [*range(1, 9)]


@thorough
def test_mmr_events_give_a_compact_object_in_under_3_gb(data, tmp_path):
    path, out = data / "mmr-listmode" / "PET_ACQ_small.l.hdr.STIR", tmp_path / "a.nii"
    options = ["--subsets", "2", "--shape", "72", "72", "127", "--voxel-size", "4", "4", "2.03125"]
    process = subprocess.Popen(
        [sys.executable, "-m", "emitomo", "recon", path, *options, "-o", out]
    )
    _, process.returncode, usage = os.wait4(process.pid, 0)
    assert (process.returncode, usage.ru_maxrss * 1024 < 3e9) == (0, True)
    plane = ndimage.gaussian_filter(emitomo.read_image(out).data[:, :, 40:90].mean(axis=2), 1.5)
    inside, count = ndimage.label(plane > 0.4 * plane.max())
    assert (count, 100 < inside.sum() * 0.16 < 300) == (1, True)  # in cm^2, as a head


def test_the_transmission_scan_gives_a_chest(data, cli):
    scans = data / "transmission" / "phan_trans.mat", data / "transmission" / "phan_blank.mat"
    assert (
        cli("transmission", scans[0], "--blank", scans[1], "--scanner ecat953b -o mu.nii")[0] == 0
    )
    mu = emitomo.read_image("mu.nii")
    x, y, _ = mu.grid.coordinates()

    def per_cm(a, b):
        return 10 * mu.data[np.hypot(x - a, y - b) < 20].mean()

    assert per_cm(0, -20) == pytest.approx(0.096, rel=0.15)
    assert max(per_cm(-85, 0), per_cm(90, 0)) < 0.05  # the lungs
    assert max(per_cm(0, -180), per_cm(210, 0)) < 0.005


def test_every_sample_header_is_understood_or_refused_by_its_feature(data, cli):
    for path in (data / "interfile-headers").iterdir():
        status, output, errors = cli("info", path)
        if "NeuroLF" in path.name:
            assert (status, errors.count("\n"), "BlocksOnCylindrical" in errors) == (1, 1, True)
        else:
            assert (status, "views" in output) == (0, True), errors
    facts = json.loads(cli("info --json", path.with_name("stir-Siemens-mMR-template_span11.hs"))[1])
    assert (facts["shape"], facts["span"]) == ([252, 837, 344], 11)
