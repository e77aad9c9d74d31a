"""Interfile from parallel-hole cameras and from SIMIND, with no geometry file."""

import re
from pathlib import Path

import numpy as np
import pytest

import emitomo
from dicom_files import SOURCE_LPS, view_from
from emitomo import InputError, ParallelHoleCollimator, read_spect
from scenes import edit, hottest_ras

HEADER = """!INTERFILE :=
!originating system := simind
program version := V7.0.1
!name of data file := a.a00
patient orientation := head_in
patient rotation := supine
imagedata byte order := LITTLEENDIAN
;energy window lower level := 126.45
;energy window upper level := 154.55
!matrix size [1] := 32
!matrix size [2] := 20
!number format := short float
!number of bytes per pixel := 4
scaling factor (mm/pixel) [1] := 4.000
scaling factor (mm/pixel) [2] := 4.500
;# scaling factor (mm/pixel) [3] := 4.000
!extent of rotation := 360
!process status := acquired
!number of projections := 24
orbit := circular
;# Radius := 15.000
!direction of rotation := CW
start angle := 0.000
;# SIMIND-SPECIFIC PARAMETERS :=
;# Intrinsic FWHM for the camera := 0.360
;# Collimator hole diameter := 0.150
;# Collimator hole septa := 0.020
;# Collimator thickness := 3.500
"""
SOURCE_RAS = SOURCE_LPS * (-1, -1, 1)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """The camera starts above the patient, and goes clockwise as seen from the feet."""
    monkeypatch.chdir(tmp_path)
    Path("a.h00").write_text(HEADER)
    np.array([view_from(180 - 15 * n) for n in range(24)], "<f4").tofile("a.a00")


def radii(scan):
    return np.linalg.norm(scan.geometry.orbits[0].positions_mm, axis=1)


def test_siminds_comments_give_the_radius_the_window_and_the_holes_in_cm():
    scan = read_spect("a.h00")
    assert radii(scan) == pytest.approx(150)
    assert scan.window_kev == ((126.45, 154.55),)
    holes = ParallelHoleCollimator(hole_diameter_mm=1.5, hole_length_mm=35, septa_mm=0.2)
    assert scan.geometry.collimators[0] == holes
    assert scan.geometry.detectors[0].intrinsic_fwhm_mm == pytest.approx(3.6)
    assert hottest_ras(emitomo.osem(scan)) == pytest.approx(SOURCE_RAS, abs=0.5)


def test_simind_8_writes_mm():
    edit("a.h00", "V7.0.1", "V8.0")
    edit("a.h00", "15.000", "150")
    assert radii(read_spect("a.h00")) == pytest.approx(150)


def test_an_orbit_file_gives_a_radius_for_each_view():
    edit("a.h00", "circular", "noncircular\n;# Non-Uniform Orbit File := /runs/a.cor")
    with pytest.raises(InputError, match=r"a\.cor, which is not beside it.*`radius_mm`"):
        read_spect("a.h00")
    assert radii(read_spect("a.h00", radius_mm=170)) == pytest.approx(170)
    Path("a.cor").write_text("".join(f"  {12 + n / 4:.3f}  64\r\n" for n in range(24)))
    assert radii(read_spect("a.h00")) == pytest.approx(120 + 2.5 * np.arange(24))
    Path("a.cor").write_text("12\n13\n")
    with pytest.raises(InputError, match="2 radii for 24 views"):
        read_spect("a.h00")


def test_scatter_comes_from_a_file_for_each_window(cli):
    Path("low.h00").write_text(
        HEADER.replace("154.55", "112.4").replace("126.45", "98.35").replace("a.a00", "low.a00")
    )
    (np.fromfile("a.a00", "<f4") / 4).tofile("low.a00")
    assert cli("recon a.h00 --scatter-files low.h00 -o out.nii")[::2] == (0, "")
    scatter = (
        emitomo.read_image("out.nii").data.sum() / emitomo.osem(read_spect("a.h00")).data.sum()
    )
    assert scatter == pytest.approx(1 - 0.5 * 2 / 4, abs=0.03)


@pytest.fixture
def plain():
    edit("a.h00", "simind", "a camera")
    edit("a.h00", ";# Radius := 15.000", "radius := 150")


def test_a_plain_header_says_what_is_assumed_and_options_settle_it(plain, cli):
    status, _, errors = cli("recon a.h00 -o assumed.nii")
    assert (status, "parallel holes" in errors, "--convention" in errors) == (0, True, True)
    options = "--convention interfile --blur-slope 0.0163 --blur-intercept 1.466"
    assert cli("recon a.h00 -o out.nii", options)[::2] == (0, "")
    assert hottest_ras(emitomo.read_image("out.nii")) == pytest.approx(SOURCE_RAS, abs=0.5)


@pytest.mark.parametrize(
    ("old", "new", "field", "option"),
    [
        ("radius := 150", "", "'radius'", "--radius 150"),
        ("radius := 150", "radii := {150, 160}", "'radii'", "--radius 150"),
        ("circular", "non-circular", "'orbit'", "--radius 150"),
        ("rotation := 360", "rotation := -360", "'extent of rotation'", "--extent 360"),
        ("start angle := 0.000", "", "'start angle'", "--start-angle 0"),
        ("scaling factor", ";", "'scaling factor (mm/pixel)'", "--pixel-size 4 4.5"),
    ],
)
def test_a_fault_in_the_geometry_names_its_field_and_its_option(
    plain, cli, old, new, field, option
):
    edit("a.h00", old, new)
    command = "recon a.h00 --convention interfile --hole-diameter 1.5 --hole-length 35 -o out.nii"
    assert re.search(f"a.h00.*{re.escape(field)}.*{option.split()[0]}", cli(command)[2])
    assert cli(command, option)[::2] == (0, "")
    assert hottest_ras(emitomo.read_image("out.nii")) == pytest.approx(SOURCE_RAS, abs=0.5)


def test_fbp_takes_half_a_turn_but_no_less():
    views = read_spect("a.h00").counts

    def first(count):
        edit(
            "a.h00",
            re.search(r"projections := \d+", Path("a.h00").read_text())[0],
            f"projections := {count}",
        )
        views[:count].tofile("a.a00")
        return read_spect("a.h00", extent_deg=15 * count)

    whole = emitomo.fbp(first(24))
    assert emitomo.compare(emitomo.fbp(first(12)), whole).rms_error_percent < 0.1
    with pytest.raises(InputError, match="FBP needs 180 degrees"):
        emitomo.fbp(first(8))


@pytest.mark.parametrize(("direction", "sense"), [("CW", -1), ("CCW", 1)])
def test_a_start_angle_is_counted_from_the_top_along_the_rotation(plain, direction, sense):
    np.array([view_from(180 + sense * (50 + 15 * n)) for n in range(24)], "<f4").tofile("a.a00")
    edit("a.h00", "start angle := 0.000", "start angle := 50")
    edit("a.h00", "rotation := CW", f"rotation := {direction}")
    emitomo.convert("a.h00", "copy.hs")
    holes = ParallelHoleCollimator()
    for name in ("a.h00", "copy.hs"):
        image = emitomo.osem(read_spect(name, convention="interfile", collimator=holes))
        assert hottest_ras(image) == pytest.approx(SOURCE_RAS, abs=0.5)
    given = read_spect("a.h00", convention="interfile", collimator=holes, start_deg=sense * 50)
    assert hottest_ras(emitomo.osem(given)) == pytest.approx(SOURCE_RAS, abs=0.5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Y_offset := 3", "'Y_offset' = 3"),
        ("Centre_of_rotation := For_every_angle", "for every angle"),
        ("acquisition mode := continuous", "half a step"),
        ("first projection angle in data set := 30", "first projection angle"),
        ("calibration factor := 2.5", "`calibration_cps_per_mbq`"),
        ("applied corrections := {scatter correction}", "corrected already"),
        ("time per projektion (sec) := 20", "is it 'time per projection"),
        ("number of gates := 8", "gated"),
    ],
)
def test_a_key_that_is_not_modelled_is_named(line, message):
    edit("a.h00", "orbit := circular", f"orbit := circular\n{line}")
    with pytest.raises((InputError, emitomo.EmitomoWarning), match=message):
        read_spect("a.h00")


def test_files_at_two_bed_positions_are_joined_unless_a_geometry_places_them():
    for name, mm in (("a.h00", 0), ("b.h00", 80)):
        Path(name).write_text(f"{HEADER}start horizontal bed position (mm) := {mm}")
    with pytest.warns(emitomo.EmitomoWarning) as caught:
        first, second = read_spect(["a.h00", "b.h00"]).geometry.orbits
    assert any("makers differ" in str(each.message) for each in caught)
    np.testing.assert_allclose((second.positions_mm - first.positions_mm)[0], [0, 0, 80])
    Path("beds.toml").write_text("[[orbit]]\n[[orbit]]\naxial_offset_mm = -80")
    placed = read_spect(["a.h00", "b.h00"], geometry="beds.toml").geometry
    assert placed.orbits[1].positions_mm[0, 2] == -80
