"""Calibrations from sources whose counts are worked out here, by formula."""

import json
import pickle
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import dicom_files
import emitomo
from conftest import thorough
from emitomo import EmitomoWarning, Grid, Image, InputError
from sample_files import FOLDER

RATE = np.log(2) / (6.0067 * 3600)
CPS_PER_MBQ, MBQ, ASSAY = 91.0, 50.0, "--activity 50 --measured-at 2021-03-04T08:00"
WINDOWS = (126, 154), (112, 126)
CLOCK = {"AcquisitionDate": "20210304", "AcquisitionTime": "100000"}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def counts_in(start, seconds):
    """Of one head, from the source in air. It was measured two hours before the scan."""
    decays = (np.exp(-RATE * (7200 + start)) - np.exp(-RATE * (7200 + start + seconds))) / RATE
    return CPS_PER_MBQ * MBQ * decays


def store(dataset, frames, name, **changes):
    dataset.PixelData = np.rint(frames).astype("<u2").tobytes()
    dataset.update(dicom_files.item(**CLOCK | changes))
    return dicom_files.save(dataset, Path(name))


def point(name="point.dcm", scatter=0.0, **changes):
    """The side window is half as wide as the peak, so its counts are the peak's scatter."""
    dataset = dicom_files.with_tracer(dicom_files.tomo(windows=WINDOWS), seconds=100)
    spots = dataset.pixel_array[:24] / dataset.pixel_array[:24].sum(axis=(1, 2), keepdims=True)
    primary = spots * np.tile(counts_in(100 * np.arange(12), 100), 2)[:, None, None]
    return store(dataset, [primary * (1 + scatter), primary * scatter], name, **changes)


def cylinder(length_mm):
    """Water of radius 40 mm. Along a chord c, the attenuated integral is (1 - exp(-mu c)) / mu."""
    dataset = dicom_files.with_tracer(dicom_files.tomo(), seconds=100)
    across = ((np.arange(32 * 20) + 0.5) / 20 - 16) * 4
    chords = 2 * np.sqrt(np.maximum(40**2 - across**2, 0))
    paths = (-np.expm1(-0.015 * chords) / 0.015).reshape(32, 20).mean(axis=1)
    within = np.abs(np.arange(20) - 9.5) * 4.5 < length_mm / 2
    volume_mm3 = np.pi * 40**2 * length_mm
    view = np.outer(within, paths) * 4 * 4.5 / volume_mm3
    grid = Grid.centred((100, 100, 20), (1, 1, 4.5))
    x, y, _ = grid.coordinates()
    Image(0.15 * (np.hypot(x, y) < 40) * within, grid, unit="1/cm").save("mu.nii")
    frames = view * np.tile(counts_in(100 * np.arange(12), 100), 2)[:, None, None]
    return store(dataset, frames, "cylinder.dcm"), volume_mm3 / 1000


def measured(cli, *words):
    status, output, messages = cli("sensitivity", *words, "--json -o camera.toml")
    assert status == 0, messages
    return json.loads(output)["cps_per_mbq"], messages


@pytest.mark.parametrize("when", ["2021-03-04T08:00", "8:00", "2h", "120min"])
def test_a_point_source_with_its_own_decay(when, cli):
    value, messages = measured(cli, point(), "--activity 50 --measured-at", when)
    assert value == pytest.approx(CPS_PER_MBQ, rel=1e-3)
    assert "source" not in messages


def test_the_file_gives_back_the_sources_activity_as_the_number_does(cli):
    value, _ = measured(cli, point(scatter=0.2), ASSAY, "--scatter-windows 2")
    assert value == pytest.approx(CPS_PER_MBQ, rel=2e-3)
    command = "recon point.dcm --scatter-windows 2 --keep-zeros --iterations 4 --calibration"
    for name, given in (("a.nii", "camera.toml"), ("b.nii", repr(value))):
        status, _, messages = cli(command, given, "-o", name)
        assert (status, "calibration" in messages) == (0, False)
    a, b = map(emitomo.read_image, ("a.nii", "b.nii"))
    assert np.array_equal(a.data, b.data)
    assert a.data.sum() * a.grid.voxel_ml == pytest.approx(5e7 * np.exp(-RATE * 7200), rel=0.03)
    assert "camera.toml" in json.loads(Path("a.json").read_text())["inputs"]
    assert (
        "measured with a correction for scatter"
        in cli("recon point.dcm --calibration camera.toml -o a.nii")[2]
    )


@pytest.mark.parametrize("kind", ["dcm", "h33", "npy"])
def test_a_planar_picture_less_the_rooms_background(kind, cli):
    spot = dicom_files.view_from(0) / dicom_files.view_from(0).sum()
    frames = np.array([0.98, 1.02])[:, None, None] * spot * counts_in(0, 64) + 30 * 64 / spot.size
    words = [f"static.{kind}", "--background 30 --activity 50 --measured-at"]
    if kind == "dcm":
        dataset = dicom_files.with_tracer(dicom_files.tomo(views=1))
        del dataset.AngularViewVector, dataset.RotationVector, dataset.RotationInformationSequence
        static = ["ORIGINAL", "PRIMARY", "STATIC", "EMISSION"]
        store(dataset, frames, words[0], ImageType=static, ActualFrameDuration=64000)
    elif kind == "h33":
        frames.astype(">f4").tofile("static.i33")
        Path(words[0]).write_text(
            "!INTERFILE :=\nname of data file := static.i33\ntype of data := Static\n"
            "total number of images := 2\nmatrix size [1] := 32\nmatrix size [2] := 20\n"
            "number format := short float\nnumber of bytes per pixel := 4\n"
            "imagedata byte order := BIGENDIAN\nimage duration (sec) := 64\n"
            "isotope name := Tc-99m\nstudy time := 10:00:00\n"
        )
    else:
        np.save(words[0], frames)
    when = "2h --isotope Tc-99m --view-seconds 64" if kind == "npy" else "08:00"
    assert measured(cli, *words, when)[0] == pytest.approx(CPS_PER_MBQ, rel=1e-3)
    by_head = emitomo.info("camera.toml")["photopeaks"][0]["measurement"]["cps_per_mbq_by_head"]
    assert by_head == pytest.approx([0.98 * CPS_PER_MBQ, 1.02 * CPS_PER_MBQ], rel=1e-3)


@pytest.mark.parametrize(("length_mm", "by_volume"), [(54, False), (54, True), (200, True)])
def test_a_cylinder_through_its_reconstruction(length_mm, by_volume, cli):
    path, ml = cylinder(length_mm)
    value, messages = measured(
        cli, path, ASSAY, "--mu mu.nii --keep-zeros", f"--volume {ml}" * by_volume
    )
    assert value == pytest.approx(CPS_PER_MBQ, rel=0.015)
    assert "phantom" not in messages


@thorough
def test_a_cylinder_that_is_taken_for_something_else_is_warned_of(cli):
    path, ml = cylinder(200)
    assert "taken to be in air" in measured(cli, path, ASSAY)[1]
    assert "--volume" in measured(cli, path, ASSAY, "--mu mu.nii")[1]
    assert "fills about" in measured(cli, path, ASSAY, f"--mu mu.nii --volume {ml / 10}")[1]
    assert "needs its attenuation" in cli("sensitivity", path, ASSAY, "--volume 9 -o a.toml")[2]


def test_a_pinholes_sensitivity_is_that_at_the_centre_wherever_the_source_is():
    """A hole of diameter d at a distance h takes d^2 / 16 h^2 of the photons."""
    geometry = emitomo.SpectGeometry(
        emitomo.Orbit.circular(16, radius_mm=50),
        emitomo.PinholeCollimator(focal_length_mm=60, diameter_mm=2),
        emitomo.Detector(shape=32, pixel_mm=2.5),
    )
    source = emitomo.simulate.Sphere(radius_mm=6, centre_mm=(14, 0, 8), value=1e6)
    terms = {"view_seconds": 10, "isotope": "Tc-99m", "noise": False}
    scan = emitomo.simulate.spect_scan(emitomo.simulate.Phantom([source]), geometry, **terms)
    value = emitomo.measure_sensitivity(
        scan, activity_mbq=4 / 3 * np.pi * 0.6**3, measured_at=timedelta()
    )
    assert value == pytest.approx(1e6 * 0.885 * 2**2 / (16 * 50**2), rel=0.02)
    farther = geometry.replace(orbits=emitomo.Orbit.circular(16, radius_mm=60))
    with pytest.raises(InputError, match="radius_mm is 50"):
        scan.replace(geometry=farther, calibration_cps_per_mbq=value)


@pytest.mark.filterwarnings("ignore:.*(axis|origin|zero)")
def test_a_calibration_is_refused_or_doubted_where_it_does_not_fit():
    holes = emitomo.ParallelHoleCollimator(hole_diameter_mm=1.1, hole_length_mm=24)
    scan = emitomo.read_spect(point(ManufacturerModelName="One"), collimator=holes)
    value = emitomo.measure_sensitivity(scan, activity_mbq=50, measured_at=datetime(2021, 3, 4, 8))
    value.save("camera.toml")
    wider = emitomo.ParallelHoleCollimator(hole_diameter_mm=2.9, hole_length_mm=24)
    for given in ("camera.toml", pickle.loads(pickle.dumps(value))):
        fitted = scan.replace(calibration_cps_per_mbq=given)
        assert fitted.calibration_cps_per_mbq == value
        for message, change in {
            "the scan is of Co-57": {"isotope": "Co-57"},
            "the scan is of Tc-99m at 60-80": {"window_kev": (60, 80)},
            "hole_diameter_mm is 1.1": {"geometry": scan.geometry.replace(collimator=wider)},
        }.items():
            with pytest.raises(InputError, match=message):
                fitted.replace(**change)
    other = emitomo.read_spect(point(ManufacturerModelName="Two"), collimator=holes)
    for message, misfit in {
        "scan's is 130-151 keV": fitted.replace(window_kev=(130, 151)),
        "without a correction for scatter": fitted.replace(background=scan.counts / 9),
        "the camera 'One'": other.replace(calibration_cps_per_mbq=value),
    }.items():
        with pytest.warns(EmitomoWarning, match=message):
            emitomo.osem(misfit, grid=Grid.centred(8, 12.0), iterations=1)


def test_a_folders_photopeaks_share_one_file(cli):
    Path("study").mkdir()
    dataset = dicom_files.tomo(windows=((102, 124), (187, 229)))
    dicom_files.with_tracer(dataset, "^177^Lutetium")
    store(dataset, dataset.pixel_array, "study/1")
    totals = dataset.pixel_array.reshape(2, -1).sum(axis=1) / (24 * 20 * 50)
    measure = "sensitivity study --ct none --activity 50 --measured-at 0 -o camera.toml"
    use = "recon study --ct none --calibration camera.toml --shape 8 -o a.nii"
    for option, expected in (("--energy-window 2", totals[1:]), ("", totals[::-1])):
        assert cli(measure, option)[0] == cli(use)[0] == 0
        scan = json.loads(Path("a.json").read_text())["acquisition"]
        used = [each["calibration_cps_per_mbq"] for each in scan.get("stack", [scan])]
        assert used == pytest.approx(expected, rel=1e-3)
    assert cli(measure, "--energy-window 1")[0] == 0
    assert len(emitomo.info("camera.toml")["photopeaks"]) == 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--activity 0 --measured-at 2h -o a.toml", "--activity must"),
        ("--activity 5 --measured-at 2021-03-04 -o a.toml", "--measured-at must be like"),
        ("--activity 5 --measured-at 2020-03-04T08:00 -o a.toml", "check its date"),
        (f"{ASSAY} --background 1e6 -o a.toml", "no counts above"),
        (f"{ASSAY} -o mine.toml", "not overwritten"),
    ],
)
def test_bad_input_names_its_cause(words, message, cli):
    Path("mine.toml").write_text("[[orbit]]")
    status, _, errors = cli("sensitivity", point(), words)
    assert (status, message in errors, Path("mine.toml").read_text()) == (1, True, "[[orbit]]")


def test_the_stored_sample_opens_and_a_later_version_is_refused(cli):
    sample, command = FOLDER / "v2/sensitivity.toml", "recon point.dcm --shape 8 -o a.nii"
    point()
    assert cli(command, "--calibration", sample)[0] == 0
    used = json.loads(Path("a.json").read_text())["acquisition"]["calibration_cps_per_mbq"]
    assert used == pytest.approx(CPS_PER_MBQ, rel=1e-3)
    Path("later.toml").write_text(sample.read_text().replace("version = 1", "version = 2"))
    assert "has version 2" in cli(command, "--calibration later.toml")[2]
    assert "neither a number nor a file" in cli(command, "--calibration point.dcm")[2]
