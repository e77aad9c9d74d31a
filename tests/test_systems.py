"""Helices, contours, several heads and tables of poses."""

from pathlib import Path

import numpy as np
import pytest

import emitomo
from emitomo import Grid, InputError, Orbit, simulate
from scenes import GRID, PHANTOM, correlation, small_geometry

CAMERA = """[collimator]
diameter_mm = 1
focal_length_mm = 70
[detector]
rows = 40
columns = 44
pixel_mm = 2
[[orbit]]
"""
HEADINGS = ["x_mm", "y_mm", "z_mm", *(f"{n}_{a}" for n in ("column", "row") for a in "xyz")]
POSES = Orbit.circular(5, radius_mm=50.5, start_deg=10, tilt_deg=20)
ROWS = np.hstack([POSES.positions_mm, POSES.column_directions, POSES.row_directions]).round(6)


def geometry_from(text, folder):
    (folder / "scanner.toml").write_text(CAMERA + text)
    return emitomo.read_geometry(folder / "scanner.toml")


def test_a_helix_rises_by_its_pitch_in_each_turn(tmp_path):
    helix = Orbit.helical(8, turns=-2, pitch_mm=10, radius_mm=5)
    np.testing.assert_allclose(helix.positions_mm[:2], [[0, 5, -8.75], [5, 0, -6.25]], atol=1e-12)
    stored = geometry_from("views = 8\nstep_deg = -90\npitch_mm = 10\nradius_mm = 5", tmp_path)
    np.testing.assert_allclose(stored.orbits[0].positions_mm, helix.positions_mm, atol=1e-12)


def test_a_helix_resolves_a_long_stack_of_disks_where_a_circle_fails():
    disks = simulate.Phantom(
        [
            simulate.Cylinder(radius_mm=12, length_mm=4, centre_mm=(2, 0, z))
            for z in range(-32, 33, 8)
        ]
    )
    grid, scores = Grid.centred((24, 24, 56), 1.4), []
    for orbit in (
        Orbit.helical(72, turns=3, pitch_mm=26, radius_mm=50),
        Orbit.circular(72, radius_mm=50),
    ):
        scan = simulate.spect_scan(disks, small_geometry().replace(orbits=orbit), total_counts=1e7)
        scores.append(correlation(emitomo.osem(scan, iterations=4, grid=grid), disks.image(grid)))
    assert scores[0] > 0.95 > 0.87 > scores[1]


def test_heads_with_their_own_collimators_follow_a_contour_together(tmp_path):
    radii = (42 + 8 * np.cos(np.radians(np.arange(0, 360, 20)))).round(2).tolist()
    geometry = geometry_from(
        f"views = 18\nstep_deg = 10\nradius_mm = {radii}\n[[orbit]]\nhead = 2\n"
        f"views = 18\nstep_deg = 10\nradius_mm = {radii}\nstart_deg = 180\n"
        "[[orbit.collimator.pinhole]]\noffset_mm = [-4, 0, 5]\ntilt_deg = [-5, 6]\n"
        "[[orbit.collimator.pinhole]]\noffset_mm = [3, 0, -6]\ndiameter_mm = 0.7",
        tmp_path,
    )
    assert [len(geometry.collimators[view].pinholes) for view in (0, 18)] == [1, 2]
    phantom = PHANTOM.scaled(1e7)
    scan = simulate.spect_scan(phantom, geometry, view_seconds=600, isotope="Tc-99m")
    scan = emitomo.read_spect(scan.save(tmp_path / "a"), geometry=tmp_path / "a/scanner.toml")
    assert scan.start_seconds[[0, 17, 18]].tolist() == [0, 17 * 600, 0]
    image, truth = emitomo.osem(scan, iterations=6, subsets=6, grid=GRID), phantom.image(GRID)
    assert correlation(image, truth) > 0.95
    assert image.data.sum() == pytest.approx(truth.data.sum(), rel=0.02)


def table(separator=",", headings=HEADINGS, rows=ROWS):
    return "".join(separator.join(map(str, row)) + "\n" for row in [headings, *rows.tolist()])


@pytest.mark.parametrize(
    "content",
    [
        table().encode(),
        table("\t").encode("utf-16"),
        ("# " + table("   ")).encode(),
        ("Poses;;\r\n\r\n" + table(";").replace(".", ",").replace("\n", ";\r\n")).encode(
            "utf-8-sig"
        ),
        table(",", [h.upper() for h in HEADINGS[::-1]], ROWS[:, ::-1]).encode(),
        table(",", ["x_cm", *HEADINGS[1:]], ROWS / [10, *[1] * 8]).encode(),
        table(",", ['"X (mm)"', *HEADINGS[1:]]).encode() + b",,,\n",
    ],
    ids=["CSV", "UTF-16", "spaces", "spreadsheet", "other order", "cm", "quoted"],
)
def test_a_table_of_poses_reads_alike_however_it_was_saved(content, tmp_path):
    (tmp_path / "poses.csv").write_bytes(content)
    (orbit,) = geometry_from('poses_file = "poses.csv"', tmp_path).orbits
    for name in ("positions_mm", "column_directions", "row_directions"):
        np.testing.assert_allclose(getattr(orbit, name), getattr(POSES, name), atol=1e-5)


def test_another_column_in_a_table_of_poses_is_named(tmp_path):
    Path(tmp_path, "poses.csv").write_text(
        table(",", ["tilt", *HEADINGS], np.insert(ROWS, 0, 1, 1))
    )
    with pytest.warns(emitomo.EmitomoWarning, match="ignoring the column 'tilt'"):
        (orbit,) = geometry_from('poses_file = "poses.csv"', tmp_path).orbits
    np.testing.assert_allclose(orbit.positions_mm, POSES.positions_mm, atol=1e-5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table().replace("z_mm", "height"), "no column headed z_mm"),
        (table().replace(str(ROWS[1, 0]), "n/a"), "x_mm on line 3"),
        (table().replace(".", ","), "line 2 has more cells"),
        (table(rows=ROWS[:0]), "no rows"),
    ],
)
def test_faults_in_a_table_are_named(content, message, tmp_path):
    Path(tmp_path, "poses.csv").write_text(content)
    with pytest.raises(InputError, match=f"poses.csv.*{message}"):
        geometry_from('poses_file = "poses.csv"', tmp_path)
