"""Each demo. Those that can be cut down are, and run at full size only as slow tests."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import emitomo
from conftest import slow, thorough
from emitomo._demo import activation, oxygen_errors, therapy
from emitomo._demo.files import FILES
from emitomo._io.ownership import LEDGER


@pytest.fixture(params=["short", slow("full")])
def shorten(request, monkeypatch):
    def change(module, **constants):
        for name, value in constants.items() if request.param == "short" else ():
            monkeypatch.setattr(module, name, value)

    return change


def unlisted(folder, demo):
    """Files that the demo would not have checked before its work."""
    names = {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}
    return names - {LEDGER, *FILES[demo]}


@thorough
def test_two_orbits_show_what_the_second_adds(tmp_path):
    summary = emitomo.demo(tmp_path)
    assert not unlisted(tmp_path, "two-orbit")
    contrasts = [summary[name]["outer_disk_contrast"] for name in ("fdk", "one-orbit", "two-orbit")]
    assert max(contrasts[:2]) < 0.2 < 0.7 < contrasts[2]
    gaps = [summary[name]["worst_gap_contrast"] for name in ("fdk", "one-orbit", "two-orbit")]
    assert max(gaps[:2]) < 0.2 < 0.7 < gaps[2]
    assert summary["two-orbit"]["smoothed_correlation"] > 0.99
    assert imread(summary["picture"]).std() > 0.1
    assert emitomo.read_grid(tmp_path / "two-orbit.nii.gz").shape == (128, 128, 128)


def test_therapy_goes_from_a_folder_to_each_organs_activity(tmp_path, shorten):
    shorten(therapy, _PROTOCOL=replace(therapy._PROTOCOL, pixels=(36, 40), pixel_mm=10, views=32))
    summary = emitomo.demo(tmp_path, "therapy")
    assert not unlisted(tmp_path, "therapy")
    found, true = np.transpose(list(summary["MBq_found_and_true"].values()))
    assert found == pytest.approx(true, rel=0.06)
    assert found[-1] == pytest.approx(true[-1], rel=0.02)
    assert set(emitomo.info(tmp_path / "study")["passed_over"]) == {"report", "localiser"}
    assert imread(summary["picture"]).std() > 0.1


@pytest.mark.slow
def test_pet_compares_five_methods(tmp_path):
    summary = emitomo.demo(tmp_path, "pet")
    assert not unlisted(tmp_path, "pet")
    assert Path(summary["picture"]).stat().st_size > 50_000
    for method in ("fbp", "3drp", "mlem", "ems", "osem"):
        assert summary[method]["middle_over_truth"] == pytest.approx(1, abs=0.03)
    assert summary["fbp"]["smoothed_correlation"] < summary["3drp"]["smoothed_correlation"]


@pytest.mark.slow
def test_dual_isotope_makes_the_papers_figures_and_its_table(cli, tmp_path):
    assert cli("demo dual-isotope -o out")[0] == 0
    assert not unlisted(tmp_path / "out", "dual-isotope")
    assert all((tmp_path / f"out/figure-{n}.png").stat().st_size > 9000 for n in range(5, 13))
    with (tmp_path / "out/table-2.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert [row["organ"] for row in rows] == ["heart", "liver", "bladder"]
    for row in rows:
        true_a, true_b = float(row["true a"]), float(row["true b"])
        assert float(row["joint"]) == pytest.approx(true_a, abs=0.02 * (true_a + true_b))
        assert float(row["b"]) == pytest.approx(true_b, rel=0.1)
    assert float(rows[1]["uncorrected"]) < 0


@thorough
def test_oxygen_recovers_its_brain_and_runs_the_error_studies(shorten, tmp_path):
    shorten(oxygen_errors, _SUBJECTS=range(2), DOSE_RATIOS=(2,), NOISES=(4,))
    summary = emitomo.demo(tmp_path, "oxygen")
    assert not unlisted(tmp_path, "oxygen")
    for title in ("look-up", "basis functions"):
        ratios = list(summary[f"{title}, median over truth"].values())
        assert ratios[:3] == pytest.approx([1] * 3, abs=0.05)
    assert len(summary["table 2, error in %"]) == 16
    assert all((tmp_path / f"figure-{n}.png").exists() for n in (4, 5))


@thorough
def test_activation_finds_both_foci_and_nothing_else(shorten, tmp_path):
    shorten(activation, _SUBJECTS=6, _SCANS=4, _NOISE=0.02)
    summary = emitomo.demo(tmp_path, "activation")
    assert not unlisted(tmp_path, "activation")
    p = emitomo.read_image(tmp_path / "p-fwe.nii.gz")
    points = np.argwhere(p.data < 0.05) @ p.grid.affine[:3, :3].T + p.grid.affine[:3, 3]
    foci = np.array(list(summary["true_foci_mm"].values()))
    assert np.linalg.norm(points[:, None] - foci, axis=2).min(axis=1).max() < 20
    peaks = np.array(sorted(list(each.values())[:3] for each in summary["peaks"]))
    assert peaks.shape == (2, 3)
    assert np.linalg.norm(peaks - foci, axis=1).max() < 8
