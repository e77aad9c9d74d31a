"""Projections and geometry files."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import emitomo
from emitomo import EmitomoWarning, InputError, Orbit, SpectScan, read_spect
from sample_files import FOLDER
from scenes import PHANTOM, edit, random_model, small_geometry

FOREIGN = FOLDER / "foreign"
HEADER = (FOREIGN / "stir.hs").read_text().replace("stir.s", "a.s")
TOML = """[collimator]
diameter_mm = 1
focal_length_mm = 100
[[orbit]]
"""
DETECTOR = (FOREIGN / "detector.txt").read_text()
COLLIMATOR = (FOREIGN / "collimator.txt").read_text()
COUNTS = np.arange(60, dtype="<u2").reshape(4, 3, 5) * 300
STIR = {"detector": "detector.txt", "collimator": "collimator.txt", "geometry": None}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = {"a.hs": HEADER, "a.toml": TOML, "detector.txt": DETECTOR, "collimator.txt": COLLIMATOR}
    for name, text in texts.items():
        Path(name).write_text(text)
    COUNTS.tofile("a.s")


def read(paths="a.hs", **options):
    return read_spect(paths, **{"geometry": "a.toml"} | options)


def angles(scan, orbit=0):
    x, y, _ = scan.geometry.orbits[orbit].positions_mm.T
    return (np.degrees(np.arctan2(-x, y)).round(6) % 360).tolist()


def assert_same(a, b):
    assert np.array_equal(a.counts, b.counts)
    for name in ("collimators", "detectors", "axes"):
        assert getattr(a.geometry, name) == getattr(b.geometry, name)
    for ours, theirs in zip(a.geometry.orbits, b.geometry.orbits, strict=True):
        for name in ("positions_mm", "column_directions", "row_directions"):
            np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-8)


def test_a_header_gives_counts_pixels_angles_and_radius():
    scan = read()
    assert np.array_equal(scan.counts, COUNTS)
    assert scan.geometry.detectors[0].pixel_mm == (1.5, 2.5)
    assert angles(scan) == [30, 120, 210, 300]
    assert np.linalg.norm(scan.geometry.orbits[0].positions_mm, axis=1) == pytest.approx(50)


@pytest.mark.parametrize("direction", ["CW", ""])
def test_clockwise_is_the_default_and_lowers_the_angle(direction):
    edit("a.hs", "CCW", direction)
    assert angles(read()) == [30, 300, 210, 120]


SAVED_AS = {
    "code page": lambda text: ("# caméra\n" + text).encode("cp1252"),
    "tabs and blank lines": lambda text: text.replace(" ", "\t").replace("\n", " \n\n").encode(),
    "capitals": lambda text: text.upper().encode(),
}


@pytest.mark.filterwarnings("ignore:.*reading a.s instead")
@pytest.mark.parametrize("options", [{}, STIR], ids=["TOML", "STIR"])
@pytest.mark.parametrize("way", SAVED_AS)
def test_text_reads_alike_however_it_was_saved(way, options):
    clean = read(**options)
    for name in ("a.hs", "a.toml", "detector.txt", "collimator.txt"):
        Path(name).write_bytes(SAVED_AS[way](Path(name).read_text()))
    assert_same(read(**options), clean)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("!INTERFILE :=\n", ""),
        ("(general) :=", "(general)"),
        ("!matrix size [1] := 5", "%Matrix_Size[1]:=5 ; columns"),
        ("1.5", "1,5"),
        ("radius := 150", "Radii := {150, 150, 150, 150}"),
        ("radius := 150", "radius := 150,150,150,150"),
        ("radius := 150", "radius := 150,0"),
        ("", "data offset in bytes :=\n!END OF INTERFILE :=\nradius := 1"),
    ],
)
def test_header_dialects_read_alike(old, new):
    clean = read()
    edit("a.hs", old, new)
    assert_same(read(), clean)


@pytest.mark.parametrize(
    ("number_format", "dtype"),
    [("short float", ">f4"), ("long float", ">f8"), ("float", ">f4"), ("signed integer", ">i4")],
)
def test_number_formats_are_big_endian_by_default(number_format, dtype):
    edit("a.hs", "LITTLEENDIAN", "\ndata starting block := 1")
    edit("a.hs", "unsigned integer", number_format)
    edit("a.hs", "pixel := 2", f"pixel := {dtype[-1]}")
    Path("a.s").write_bytes(bytes(2048) + COUNTS.astype(dtype).tobytes())
    assert np.array_equal(read().counts, COUNTS)


def test_views_may_come_before_the_axial_axis():
    edit("a.hs", "size [2] := 3", "size [3] := 3\nmatrix axis label [2] := view")
    edit("a.hs", "pixel) [2]", "pixel) [3]")
    COUNTS.swapaxes(0, 1).tofile("a.s")
    assert np.array_equal(read().counts, COUNTS)


def test_a_data_file_is_found_after_it_was_renamed_with_its_header():
    edit("a.hs", "a.s", r"C:\scans\old.s")
    with pytest.warns(EmitomoWarning, match="reading a.s instead"):
        assert np.array_equal(read().counts, COUNTS)


def test_every_head_is_read_and_the_window_must_be_chosen():
    block = HEADER[HEADER.index("!SPECT") :]
    heads = block + block.replace("angle := 30", "angle := 210")
    counts = "number of energy windows := 2\nnumber of detector heads := 2\n"
    edit("a.hs", block, counts + heads + heads)
    np.array([COUNTS + n for n in range(4)]).tofile("a.s")
    with pytest.raises(InputError, match=r"2 energy windows.*`energy_window`"):
        read()
    scan = read(energy_window=2, view_seconds=10, isotope="Tc-99m")
    assert np.array_equal(scan.counts, np.concatenate([COUNTS + 2, COUNTS + 3]))
    assert (angles(scan, 0)[0], angles(scan, 1)[0]) == (30, 210)
    assert scan.start_seconds.tolist() == [0, 10, 20, 30] * 2


def test_times_come_from_the_headers():
    times = "isotope name := 99mTc\ntime per projection (sec) := 20\nstudy duration (sec) := 95"
    edit("a.hs", "", f"{times}\nstudy date := 2020:02:28\nstudy time := 23:55:00")
    Path("b.hs").write_text(Path("a.hs").read_text().replace(":28", ":29").replace("23:55", "0:05"))
    edit("a.toml", "", "[[orbit]]")
    scan = read(["a.hs", "b.hs"])
    assert scan.isotope.name == "Tc-99m"
    assert scan.start_seconds.tolist() == [0, 25, 50, 75, 600, 625, 650, 675]
    with pytest.warns(EmitomoWarning, match="follow the one before"):
        assert read(["a.hs", "a.hs"]).start_seconds[4] == 95


def test_decay_is_not_corrected_twice():
    edit("a.hs", "", "decay corrected := Y")
    with pytest.warns(emitomo.EmitomoWarning, match="nothing was calibrated"):
        corrected = emitomo.mlem(read(view_seconds=9000, isotope="Tc-99m"), iterations=1)
    plain = emitomo.mlem(SpectScan(COUNTS, read().geometry, view_seconds=9000), iterations=1)
    assert emitomo.compare(corrected, plain).correlation == pytest.approx(1, abs=1e-9)


def test_the_geometry_file_overrides_the_header():
    edit("a.toml", "", "start_deg = 10\nstep_deg = -5\n[detector]\nflip_columns = true")
    scan = read()
    assert angles(scan) == [10, 5, 0, 355]
    assert scan.geometry.detectors[0].flip_columns


def test_an_array_takes_all_its_geometry_from_the_file():
    clean = read()
    with pytest.warns(emitomo.EmitomoWarning, match="counts alone"):
        emitomo.convert("a.hs", "a.npy")
    edit("a.toml", "", "radius_mm = 50\nstart_deg = 30\nstep_deg = 90")
    edit("a.toml", "", "[detector]\npixel_mm = [1.5, 2.5]")
    assert_same(read("a.npy", axes="HFS"), clean)


def test_projections_convert_to_interfile():
    edit("a.hs", "CCW", "CW")
    edit("a.hs", "radius := 150", "radii := {150, 151, 152, 153}")
    emitomo.convert("a.hs", "b.hs")
    assert_same(read("b.hs"), read())


def test_stirs_files_are_in_cm_and_detect_in_the_middle_of_the_crystal():
    geometry = read(**STIR).geometry
    assert geometry.collimators[0].focal_length_mm == 150 + 3 - 50
    assert geometry.collimators[0].pinholes == (
        emitomo.Pinhole(
            diameter_mm=(1, 2),
            shape="rect",
            offset_mm=(1, 2, 3),
            tilt_deg=(5, -6),
            acceptance_deg=(30, 40),
            flush=True,
        ),
    )
    assert geometry.orbits[0].positions_mm[0] == pytest.approx([-25, 50 * 0.75**0.5, 2])


def test_a_cylindrical_collimator_places_holes_by_angle():
    edit("collimator.txt", ": pol", ": cyl")
    for view in range(4):
        edit("collimator.txt", f": {view + 1} 0.1", f": {view + 1} {60 + 90 * view}")
    for collimator in read(**STIR).geometry.collimators:
        assert collimator.pinholes[0].offset_mm == pytest.approx((26, 52 * 0.75**0.5 - 50, 3))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("a.hs", "rotation := 360", "rotation := 270.0375", "`extent_deg=360.05`"),
        ("a.hs", "start angle := 30", "", "no 'start angle'"),
        ("a.hs", "patient", ";", "no orientation"),
        ("a.hs", "", "isotope name := I-123", "decay is not modelled"),
        ("a.toml", "", "radius_mm = 5", "'radius' of 150 mm"),
        ("detector.txt", ": 90", ": -90", "contradicts 'direction of rotation'"),
    ],
)
def test_assumptions_and_conflicts_are_reported(name, old, new, message):
    edit(name, old, new)
    with pytest.warns(EmitomoWarning, match=re.escape(message)):
        read(**STIR if name.endswith(".txt") else {})


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("a.hs", "!matrix size [2] := 3", "", "a.hs: the key 'matrix size [2]' is missing"),
        ("a.hs", "!extent of rotation := 360", "", "no 'extent of rotation'"),
        ("a.hs", "projections := 4", "projections := 5", "a.s: too short"),
        ("a.hs", "projections := 4", "projections := 4e12", "GB of memory"),
        ("a.hs", "a.s", "gone.x", "gone.x does not exist"),
        ("a.hs", "1.5", "-1.5", "must be positive"),
        ("a.hs", "1.5", "1,500", "may mark thousands"),
        ("a.hs", "1.5", "nan", "must be a number"),
        ("a.hs", "CCW", "left", "'direction of rotation' is 'left'"),
        ("a.hs", "", "start angle := 31", "different values: 30, 31"),
        ("a.hs", "", "data compression := JPEG", "not supported"),
        ("a.hs", "", "emitomo format version := 9", "newer emitomo"),
        ("a.hs", "Acquired", "Reconstructed", "holds an image"),
        ("a.toml", "focal_length_mm = 100", "", "[collimator]: the key 'focal_length_mm'"),
        ("a.toml", "diameter_mm", "diamter_mm", "did you mean 'diameter_mm'"),
        ("a.toml", "= 100", "= '100'", "must be a number"),
        ("a.toml", "= 100", "= 1,5", "line 3"),
        ("a.toml", "", "[[orbit]]", "2 [[orbit]] table(s) for 1"),
        ("a.toml", "", "views = 7", "views is 7, but a.hs has 4"),
        ("a.toml", "[collimator]", "version = 2\n[collimator]", "reads up to 1"),
        ("detector.txt", "Nangles: 4", "Nangles: 5", "5 angles, for 4 projections"),
        ("detector.txt", "z0 (cm): 0.2", "", "ends before z0"),
        ("collimator.txt", "Holes: 4", "Holes: 5", "announces 5 holes"),
        ("collimator.txt", "h4: 4", "h4: 3", "no hole for view 4"),
        ("collimator.txt", "(cm): 5", "(cm): 50", "this file is in cm"),
    ],
)
def test_faults_are_named(name, old, new, message):
    edit(name, old, new)
    with pytest.raises(InputError, match=re.escape(message)):
        read(**STIR if name.endswith(".txt") else {})


@pytest.mark.parametrize("seed", range(8))
def test_any_scan_survives_saving(seed):
    geometry, _, _, random = random_model(seed)
    times = {"view_seconds": random.uniform(1, 9, 8), "start_seconds": random.uniform(0, 99, 8)}
    scan = SpectScan(random.random(geometry.shape), geometry, isotope="I-123", **times)
    back = read(scan.save("saved"), geometry="saved/scanner.toml")
    assert_same(back, scan)
    assert back.isotope == scan.isotope
    for name, seconds in times.items():
        np.testing.assert_allclose(getattr(back, name), seconds)


def test_a_saved_geometry_is_complete_and_keeps_circles_short():
    geometry = small_geometry(start_deg=350, step_deg=-7)
    SpectScan(np.zeros(geometry.shape), geometry).save("saved")
    assert "poses" not in Path("saved/scanner.toml").read_text()
    expected = Orbit.circular(24, radius_mm=50, start_deg=350, step_deg=-7, tilt_deg=45)
    back = emitomo.read_geometry("saved/scanner.toml")
    np.testing.assert_allclose(back.orbits[1].positions_mm, expected.positions_mm, atol=1e-8)


def test_medcon_reads_our_projections_and_we_read_its(medcon):
    scan = emitomo.simulate.spect_scan(
        PHANTOM, small_geometry(6, [0], start_deg=20), total_counts=1e5
    )
    (ours,) = scan.save("saved")
    subprocess.run([medcon, "-f", ours, "-c", "intf", "-big", "-o", "theirs"], check=True)
    edit("a.toml", "100", "70")
    edit("a.toml", "", "radius_mm = 50")
    assert_same(read("theirs.h33"), scan)
