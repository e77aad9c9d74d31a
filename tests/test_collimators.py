"""Collimators by name, a measured point-spread function, and the faults of a prototype's header."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import emitomo
from conftest import thorough
from dicom_files import item, picture, save, tomo, with_tracer
from emitomo import EmitomoWarning, InputError, ParallelHoleCollimator
from emitomo._spect.catalogue import COLLIMATORS
from emitomo._spect.crystal import missing_crystal
from emitomo._spect.materials import attenuation_per_mm
from septa import counted_within

named = ParallelHoleCollimator.named
LU_177 = {"windows": ((187, 229), (102, 124))}


def tomo_file(path, name="MELP", maker="SIEMENS NM", model="Encore2", tracer="Lu-177", **options):
    dataset = with_tracer(tomo(**options or LU_177), tracer)
    dataset.Manufacturer, dataset.ManufacturerModelName = maker, model
    for head in dataset.DetectorInformationSequence:
        head.CollimatorGridName = name
    return save(dataset, path)


def holes_of(path, **options):
    return emitomo.read_spect(path, **{"energy_window": 1} | options).geometry.collimators[0]


def point_in_air(holes, distance_mm, pixels=81, pixel_mm=1.0, isotope="Tc-99m"):
    """The counts in a second from 1 MBq."""
    crystal = {"crystal_thickness_mm": 9.5, "intrinsic_fwhm_mm": 3.8}
    crystal["crystal_attenuation_per_mm"] = attenuation_per_mm("sodium iodide", 140.5)
    detector = emitomo.Detector(shape=pixels, pixel_mm=pixel_mm, **crystal)
    camera = emitomo.SpectGeometry(
        emitomo.Orbit.circular(1, radius_mm=distance_mm), holes, detector
    )
    scan = emitomo.SpectScan(np.ones(camera.shape), camera, view_seconds=1, isotope=isotope)
    grid = emitomo.Grid.centred((3, 3, 3), pixel_mm / 2)
    point = np.zeros(grid.shape)
    point[1, 1, 1] = 1e6 / grid.voxel_ml
    parts = scan.model(grid, support=point > 0)
    return (parts.gains() * parts.projector.forward(point))[0]


def fwhm_of(profile):
    half, peak = profile.max() / 2, profile.argmax()
    sides = profile[peak:], profile[peak::-1]
    return sum(np.interp(-half, -side, np.arange(len(side))) for side in sides)


# At 10 cm: the system's FWHM in mm, and cpm/uCi. Only the first row was confirmed, in quotations of
# the maker's figures. The others are recalled from data sheets, and serve to catch a wrong size.
@pytest.mark.parametrize(
    ("name", "fwhm_mm", "cpm_per_uci"),
    [
        ("Siemens LEHR", 7.5, 202),
        ("Siemens LEAP", 9.4, 330),
        ("Siemens ME", 12.5, None),
        ("Siemens HE", 13.4, None),
        ("GE LEHR", 7.4, 160),
        ("GE LEGP", 9.0, 270),
        ("GE ELEGP", 10.3, None),
        ("GE MEGP", 9.4, None),
        ("GE HEGP", 12.0, None),
    ],
)
def test_resolution_and_sensitivity_are_near_the_data_sheets(name, fwhm_mm, cpm_per_uci):
    isotope = "I-131" if " HE" in name else "Tc-99m"
    counts = point_in_air(named(name), 100, isotope=isotope)
    assert fwhm_of(counts.sum(axis=0)) == pytest.approx(fwhm_mm, rel=0.1)
    if cpm_per_uci:  # the model has no losses in the window or the housing
        assert 1 < 2.22 * counts.sum() / cpm_per_uci < 1.25


@pytest.mark.parametrize("name", COLLIMATORS)
def test_the_manual_lists_each_size(name, pytestconfig):
    manual = (pytestconfig.rootpath / "docs" / "collimators.md").read_text()
    assert "| {} | {:g} | {:g} | {:g} |".format(name, *COLLIMATORS[name]) in manual


@pytest.mark.parametrize(
    "spelling", ["siemens-me", "MELP", "SY-ME", "Symbia MELP", "Siemens medium energy collimator"]
)
def test_spellings(spelling):
    assert named(spelling) == named("Siemens ME")


@pytest.mark.parametrize(("name", "words"), [("LEHR", "needs its maker"), ("GE XY", "not known")])
def test_a_name_that_will_not_do_gets_the_known_ones(name, words):
    with pytest.raises(InputError, match=f"{words}.*Siemens LEHR, LEAP.*GE .*Mediso"):
        named(name)


@pytest.mark.parametrize(
    ("name", "maker", "known"),
    [
        ("MELP", "SIEMENS NM", "Siemens ME"),
        ("MEGP", "GE MEDICAL SYSTEMS", "GE MEGP"),
        ("MEGP", "Mediso", "Mediso MEGP"),
    ],
)
def test_the_header_names_the_collimator_and_each_window_has_its_energy(
    tmp_path, name, maker, known
):
    path = tomo_file(tmp_path / "a.dcm", name, maker)
    for window, kev in ((1, 208.4), (2, 112.9)):
        scan = emitomo.read_spect(path, energy_window=window)
        assert set(scan.geometry.collimators) == {named(known, energy_kev=kev)}
        detector = scan.geometry.detectors[0]
        crystal = attenuation_per_mm("sodium iodide", kev)
        assert detector.crystal_attenuation_per_mm == pytest.approx(crystal, rel=1e-3)
        assert detector.intrinsic_fwhm_mm == 3.8
    assert scan.replace(window_kev=(187, 229)).geometry.collimators[0].energy_kev == 208.4


@pytest.mark.parametrize(("maker", "model"), [("Acme", "One"), ("GE", "NM/CT 870 CZT"), ("", "")])
def test_another_cameras_name_is_not_guessed(tmp_path, maker, model):
    with pytest.warns(EmitomoWarning, match="known ones are.*blur is not modelled"):
        assert (
            holes_of(tomo_file(tmp_path / "a.dcm", "LEHR", maker, model))
            == ParallelHoleCollimator()
        )


def test_what_is_given_outranks_the_header(tmp_path):
    path = tomo_file(tmp_path / "a.dcm")
    sized = ParallelHoleCollimator(hole_diameter_mm=2, hole_length_mm=30)
    line = ParallelHoleCollimator(blur_slope=0.02, blur_intercept_mm=2)
    for given in (sized, line):
        assert holes_of(path, collimator=given) == given
    assert holes_of(path, collimator="none") == ParallelHoleCollimator()
    assert holes_of(path, collimator="HE") == named("Siemens HE", energy_kev=208.4)
    toml = tmp_path / "a.toml"
    toml.write_text('[collimator]\nname = "GE MEGP"\nsepta_mm = 0.9\n[[orbit]]\n')
    assert holes_of(path, geometry=toml) == replace(
        named("GE MEGP", energy_kev=208.4), septa_mm=0.9
    )


def test_a_checkpoint_from_without_the_name_resumes_as_its_refusal_says(cli, tmp_path):
    words = "recon a.dcm --energy-window 1 --calibration 9 --checkpoint state.npz -o a.nii"
    tomo_file(tmp_path / "a.dcm", name="")
    assert cli(words, "--iterations 1")[0] == 0
    tomo_file(tmp_path / "a.dcm")
    assert "give --collimator none" in cli(words)[2]
    assert cli(words, "--collimator none")[0] == 0
    assert json.loads((tmp_path / "a.json").read_text())["resumed_after_iteration"] == 1


def test_options_override_a_name(cli, tmp_path):
    tomo_file(tmp_path / "a.dcm")
    words = "recon a.dcm --energy-window 1 --iterations 1 --calibration 9 -o a.nii"
    assert cli(words, "--collimator GE-MEGP --hole-length 50 --penetration 0.3")[::2] == (0, "")
    holes = json.loads((tmp_path / "a.json").read_text())["acquisition"]["holes"]
    assert [holes[f"{key}_mm"] for key in ("hole_diameter", "hole_length")] == [3, 50]
    assert holes["attenuation_per_mm"] == 0.3
    assert holes["blur_tails"]
    assert cli(words, "--penetration 0")[::2] == (0, "")
    assert "holes" not in json.loads((tmp_path / "a.json").read_text())["acquisition"]


def test_a_name_survives_conversion_to_interfile(cli, tmp_path):
    path = tomo_file(tmp_path / "a.dcm", heads=(0,), **LU_177)
    assert cli("convert a.dcm a.hs --energy-window 1")[0] == 0
    assert holes_of(tmp_path / "a.hs") == holes_of(path) == named("Siemens ME", energy_kev=208.4)


def test_a_saved_scan_keeps_its_material_and_its_tails(tmp_path):
    path = tomo_file(tmp_path / "a.dcm")
    measured = {"blur_slope": 0.02, "blur_intercept_mm": 2, "blur_tails": [(0.3, 0.2, 9)]}
    for holes in (named("GE HEGP"), ParallelHoleCollimator(**measured)):
        scan = emitomo.read_spect(path, energy_window=1, collimator=holes)
        headers = scan.save(tmp_path / "saved")
        again = emitomo.read_spect(headers, geometry=tmp_path / "saved" / "scanner.toml")
        assert again.geometry.collimators == scan.geometry.collimators
        assert again.geometry.detectors == scan.geometry.detectors


def test_the_crystals_table_agrees_with_the_library():
    detector = emitomo.Detector(shape=4, pixel_mm=1)
    for kev in (28.4, 70.1, 112.9, 140.5, 208.4, 364.5, 583.2, 1157):
        found = missing_crystal(detector, [(kev, 1)])["crystal_attenuation_per_mm"]
        assert found == pytest.approx(attenuation_per_mm("sodium iodide", kev), rel=0.03)


def test_stated_optics_load_no_library(tmp_path):
    path = tomo_file(tmp_path / "a.dcm", "LEHR", tracer="Tc-99m", windows=((126, 154),))
    program = (
        "import sys, emitomo as e\n"
        "holes = e.ParallelHoleCollimator(hole_diameter_mm=1.1, hole_length_mm=24)\n"
        f"e.read_spect({str(path)!r}, collimator=holes).projector()\n"
        "assert 'xraylib' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def measured_point(distance_mm, random, pixel_mm=4.0):
    """I-131 through medium-energy holes, from traced rays, with a million counts."""
    holes, radii = named("Siemens ME"), np.geomspace(2, 400, 40)
    within = counted_within(radii, holes, attenuation_per_mm("lead", 364.5), distance_mm)
    radius = np.interp(random.random(10**6), np.append(0, within / within[-1]), [0, *radii**2])
    place = np.sqrt(radius) * np.exp(2j * np.pi * random.random(len(radius))) + (5.3 - 2.1j)
    x, z = (part + random.normal(0, 1.6, len(radius)) for part in (place.real, place.imag))
    pixels = (np.floor(np.array([z, x]) / pixel_mm) + 32).astype(int)
    rows, columns = pixels[:, ((pixels >= 0) & (pixels < 64)).all(axis=0)]
    return np.bincount(64 * rows + columns, minlength=64 * 64).reshape(64, 64)


@thorough
def test_a_fit_at_three_distances_predicts_a_fourth():
    random = np.random.default_rng(0)
    *pictures, unseen = (measured_point(distance, random) for distance in (50, 150, 250, 100))
    fit = emitomo.fit_psf(pictures, [50, 150, 250], pixel_mm=4)
    assert fit.collimator.blur_tails
    assert max(fit.misfit) < 0.03
    ours = point_in_air(fit.collimator, 100, 64, 4.0)
    rows, columns = 4 * (np.indices((64, 64)) - 31.5)
    for radius in (12, 25, 50, 100):
        expected = unseen[np.hypot(columns - 5.3, rows + 2.1) < radius].sum() / unseen.sum()
        found = ours[np.hypot(columns, rows) < radius].sum() / ours.sum()
        assert found == pytest.approx(expected, abs=0.03)


def test_measured_tails_add_no_sensitivity():
    line = replace(named("GE LEHR"), blur_slope=0.02, blur_intercept_mm=1)
    tailed = replace(line, blur_tails=[(0.5, 0.04, 2), (0.3, 0.3, 10)])
    assert point_in_air(tailed, 100).sum() == pytest.approx(point_in_air(line, 100).sum(), rel=0.01)


def line_picture(sigma_mm, random):
    """A line along the columns, a little tilted, in pixels of 1.4 mm."""
    along = random.uniform(-35, 35, 10**5)
    across = 1.3 + 0.02 * along + random.normal(0, sigma_mm, len(along))
    return np.histogram2d(along, across, [1.4 * np.arange(-32, 33)] * 2)[0]


def test_lines_in_files_give_the_blur(cli, tmp_path):
    random, distances = np.random.default_rng(0), (30, 60, 90)
    for distance in distances:
        frames = np.array([line_picture(0.7 + 0.025 * distance, random) for _ in range(2)])
        save(picture(frames, Modality="NM", PixelSpacing=[1.4, 1.4]), tmp_path / f"{distance}.dcm")
    tomo_file(tmp_path / "a.dcm")
    words = "recon a.dcm --energy-window 1 --iterations 1 --calibration 9 -o a.nii"
    assert cli(words, "--psf 30.dcm 60.dcm 90.dcm --psf-distances 30 60 90")[::2] == (0, "")
    record = json.loads((tmp_path / "a.json").read_text())
    expected = 2.355 * (0.7 + 0.025 * np.repeat(distances, 2))
    np.testing.assert_allclose(record["acquisition"]["psf"]["fwhm_mm"], expected, rtol=0.02)
    assert max(record["acquisition"]["psf"]["misfit"]) < 0.01
    assert "60.dcm" in str(record["inputs"])
    assert (
        "--psf-distances has 2 values"
        in cli(words, "--psf 30.dcm 60.dcm 90.dcm --psf-distances 3 6")[2]
    )


def test_pictures_that_will_not_do_are_explained():
    random = np.random.default_rng(0)
    narrow, wide = line_picture(1.5, random).T, line_picture(4, random).T
    with pytest.warns(EmitomoWarning, match="narrower far away"):
        emitomo.fit_psf([wide, narrow], [30, 90], pixel_mm=1.4)
    for pictures, distances, pixel_mm, words in [
        ([narrow, wide], [30, 30], 1.4, "two distances"),
        ([narrow, 0 * wide], [30, 90], 1.4, "picture 2 .* shows no source"),
        ([narrow, wide], [0.03, 0.09], 1.4, "are in mm"),
        ([narrow, wide], [30, 90], None, "no size of its pixels"),
        ([narrow, np.nan * wide], [30, 90], 1.4, "finite"),
    ]:
        with pytest.raises(InputError, match=words):
            emitomo.fit_psf(pictures, distances, pixel_mm=pixel_mm)


@thorough
def test_each_fault_of_a_prototypes_header_leads_to_its_option(cli, tmp_path):
    save(with_tracer(tomo(views=12, step=30), seconds=30), tmp_path / "clean.dcm")
    faulty = with_tracer(tomo(views=12, step=30), name="", seconds=0.03)
    faulty.Manufacturer, faulty.PixelSpacing = "Acme", [1.125, 1.0]  # before they were joined by 4
    only_head = item(
        StartAngle=0,
        CollimatorType="PARA",
        CollimatorGridName="lehr",
        CenterOfRotationOffset=-1,
        FieldOfViewDimensions=[95, 130],
        ZoomFactor=[1, 1],
    )
    faulty.DetectorInformationSequence = [only_head]
    faulty.RotationInformationSequence[0].ScanArc = 690
    save(faulty, tmp_path / "faulty.dcm")

    shared, given = "recon --iterations 1 --calibration 90", ""
    blur = "--blur-slope 0.02 --blur-intercept 1"
    for words, mend in [
        ("opposite heads would start at 0 180 (--start-angle", "--start-angle 0 180"),
        ("(--isotope)", "--isotope Tc-99m"),
        ("about 4.1 mm fit its FieldOfViewDimensions (--pixel-size", "--pixel-size 4 4.5"),
        ("only 30 ms, which may be meant as seconds (--view-seconds", "--view-seconds 30"),
        ("none for 2; taking 0 (--axis-offset", "--axis-offset 0"),
        ("a measured blur (--psf)", blur),
    ]:
        assert words in cli("recon faulty.dcm --iterations 1 -o a.nii", given)[2]
        given += f" {mend}"
    assert cli(shared, "faulty.dcm -o a.nii", given)[::2] == (0, "")
    assert cli(shared, "clean.dcm -o b.nii", blur)[::2] == (0, "")
    np.testing.assert_array_equal(*(emitomo.read_image(tmp_path / f"{n}.nii").data for n in "ab"))
    assert "two heads start at one angle" in cli("recon faulty.dcm -o a.nii --start-angle 0")[2]
