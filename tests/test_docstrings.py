"""Each public function and class explains its arguments, and has an example that runs."""

import contextlib
import doctest
import inspect
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import emitomo
import oxygen_scenes
import study_files
import surface
from conftest import thorough
from emitomo import Grid, Image, Orbit, SpectGeometry, simulate
from pet_scenes import SPOTS

ENTRIES = {name: (value, lines) for name, value, lines in surface._entries()}
NAMES = [
    name
    for name, (value, _) in ENTRIES.items()
    if not (inspect.isclass(value) and issubclass(value, Exception))
]
TOO_SLOW = {"demo"}
GRID = Grid.centred((16, 16, 8), 10)
SCANNER = emitomo.RingScanner(rings=3, crystals_per_ring=48, radius_mm=110, ring_pitch_mm=14)
CYLINDER = simulate.Phantom([simulate.Cylinder(radius_mm=80, length_mm=200)])
TWO_FRAMES = {"start_seconds": [60, 120], "seconds": [60, 60], "decay_corrected_to_s": 0}


def write_images(random):
    image = Image(1000 * SPOTS.image(GRID).data, GRID, unit="Bq/mL")
    image.save("image.nii.gz")
    image.data.T.tofile("image.raw")
    (mu := SPOTS.attenuation(GRID)).save("mu.nii.gz")
    Image(1000 * (mu.data / mu.data.max() - 1), GRID, unit="HU").save("ct.nii.gz")
    left = np.broadcast_to(GRID.coordinates()[0] > 0, GRID.shape)
    Image(1 + left, GRID).save("labels.nii.gz")


def write_spect(random):
    orbit = Orbit.circular(24, radius_mm=150)
    detector = emitomo.Detector(shape=(8, 16), pixel_mm=10)
    geometry = SpectGeometry(orbit, emitomo.ParallelHoleCollimator(), detector)
    mean = simulate.spect_scan(SPOTS, geometry, total_counts=3e5, noise=False, rays=1).counts
    windows = {"scan": (126, 154), "repeat": (126, 154), "lower": (112, 126), "upper": (154, 168)}
    for name, window in windows.items():
        counts = random.poisson(mean if window == windows["scan"] else mean / 10)
        terms = {"view_seconds": 20, "isotope": "Tc-99m", "window_kev": window}
        (header,) = emitomo.SpectScan(counts, geometry, **terms).save(name)
        named = header.read_text().replace("!END", "collimator name := Siemens LEHR\n!END")
        header.write_text(named)
        bring_out(header, name)
    np.save("flood.npy", random.poisson(1000, detector.shape))
    squares = ((np.indices((31, 31)) - 15) ** 2).sum(axis=0)
    for name, sigma in (("near", 1.5), ("far", 2.5), ("source", 2)):
        np.save(f"{name}.npy", 54000 * np.exp(-squares / (2 * sigma**2)) / (2 * np.pi * sigma**2))
    study_files.write(study_files.bed(views=4), "export/tomo")
    study_files.write_ct("export", -90, 90)


def bring_out(header, name):
    """Move an orbit's header and data from their folder to here, under a name of their own."""
    Path(f"{name}.hs").write_text(header.read_text().replace(header.stem, name))
    header.with_suffix(".s").rename(f"{name}.s")
    shutil.rmtree(header.parent)


def write_point_sources(random):
    """Gaussian spots where a pinhole shows three sources."""
    orbit = Orbit.circular(16, radius_mm=60)
    rows, columns = np.ogrid[:48, :48]
    counts = np.zeros((16, 48, 48))
    poses = zip(orbit.positions_mm, orbit.column_directions, orbit.row_directions, strict=True)
    for view, (position, across, along) in zip(counts, poses, strict=True):
        for ray in position - [[12, -3, 11], [-9, 10, -1], [-2, -13, -12]]:
            spot = 23.5 + 70 / 1.2 * np.array([ray @ along, ray @ across]) / (ray @ position / 60)
            view += 900 * np.exp(-((rows - spot[0]) ** 2 + (columns - spot[1]) ** 2) / 2)
    pinhole = emitomo.PinholeCollimator(focal_length_mm=70, diameter_mm=1)
    geometry = SpectGeometry(orbit, pinhole, emitomo.Detector(shape=48, pixel_mm=1.2))
    (header,) = emitomo.SpectScan(random.poisson(counts), geometry).save("points")
    shutil.copy("points/scanner.toml", "scanner.toml")
    bring_out(header, "points")


def write_pet(random):
    def measured(phantom, **terms):
        events = simulate.pet_events(phantom, SCANNER, seconds=10, **terms).events
        return emitomo.ListModeScan(events, SCANNER, seconds=10, isotope="F-18")

    ring = "[pet]\nrings = 3\ncrystals_per_ring = 48\nradius_mm = 110\nring_pitch_mm = 14\n"
    Path("ring.toml").write_text(ring)
    (events := measured(SPOTS.scaled(100), window_kev=(400, 650))).save("events.npy")
    scan = events.sinograms()
    for name in ("sinograms", "bed-1", "bed-2"):
        scan.save(f"{name}.hs")
    measured(CYLINDER.scaled(20)).sinograms().save("cylinder.hs")
    passed = np.exp(
        -emitomo.SinogramProjector(scan.layout, GRID).forward(SPOTS.attenuation(GRID)) / 10
    )
    for name, share in (("blank", np.ones_like(passed)), ("transmission", passed)):
        emitomo.PetScan(random.poisson(300 * share), scan.layout, seconds=10).save(f"{name}.hs")
    crystals = random.uniform(0.8, 1, len(SCANNER))
    emitomo.Normalisation(SCANNER, crystals=crystals).save("normalisation.npz")
    emitomo.write_corrections(scan, "petric")
    (first := emitomo.osem(scan)).save("petric/OSEM_image.hv")
    Image(np.ones(first.grid.shape), first.grid).save("petric/kappa.hv")


def write_dual_isotope(random):
    for name, phantom, share in (("mouse", SPOTS, 0.06), ("cylinder", CYLINDER, 0.2)):
        events = simulate.pet_events(phantom.scaled(30), SCANNER, seconds=10).events
        events.gamma_kev = 1275 * (random.random(len(events)) < share)
        events.gamma_ns = random.normal(0, random.choice([3, 3, 40], len(events)))
        (scan := emitomo.ListModeScan(events, SCANNER, seconds=10)).save(f"{name}-events.npy")
        (dual := emitomo.sort_coincidences(scan, 800)).save(name)
    emitomo.DualIsotopeNormalisation.from_cylinders(dual).save("dual-normalisation.npz")


def write_oxygen(random):
    def write_blood(name, seconds, activity):
        heading = "time (s)\twhole blood (Bq/mL) decay corrected"
        rows = np.column_stack([seconds, activity])
        np.savetxt(f"{name}-blood.tsv", rows, "%.7g", "\t", header=heading, comments="")

    for name, order in (("water", "water"), ("dual", "water-oxygen")):
        truth = oxygen_scenes.inputs(order)
        (image := oxygen_scenes.scan(truth, [30, 45, 60, 50], 0.4)).save(f"{name}.nii.gz")
        curve = oxygen_scenes.blood(truth).corrected()
        write_blood(name, curve.seconds, curve.activity)
    frames = np.full((*image.grid.shape, 2), 400)
    emitomo.DynamicImage(frames, image.grid, unit="Bq/mL", **TWO_FRAMES).save("co.nii.gz")
    write_blood("co", [60, 120, 180], [11000] * 3)
    Path("study.toml").write_text('[water]\nimage = "water.nii.gz"\nblood = "water-blood.tsv"\n')


def write_brains(random):
    grid = Grid.centred((14, 16, 12), 11)
    x, y, z = grid.coordinates()
    head = 50 / (1 + np.exp(9 * (np.sqrt((x / 55) ** 2 + (y / 68) ** 2 + (z / 45) ** 2) - 1)))
    spots = [
        np.exp(-((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / 250)
        for a, b, c in ((30, 20, 10), (-25, 30, -15), (5, -40, 20))
    ]
    rows, frames = ["image\tsubject\tcondition"], []
    for subject in range(1, 7):
        for condition, rise in (("rest", 0), ("task", 20)):
            values = head + 70 * sum(spots) + rise * spots[0]
            frames.append(values * random.normal(1, 0.02, grid.shape))
            Image(frames[-1], grid).save(name := f"{condition}-{subject}.nii.gz")
            rows.append(f"{name}\t{subject}\t{condition}")
    Path("design.tsv").write_text("\n".join(rows) + "\n")
    emitomo.DynamicImage(np.stack(frames[:2], 3), grid, **TWO_FRAMES).save("frames.nii.gz")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A folder with every file that an example reads."""
    writers = write_images, write_spect, write_point_sources, write_pet, write_dual_isotope
    with contextlib.chdir(folder := tmp_path_factory.mktemp("examples")):
        for write in (*writers, write_oxygen, write_brains):
            write(np.random.default_rng(0))
    return folder


def section(name, *titles):
    """The indented lines under these headings of a docstring."""
    text = inspect.getdoc(ENTRIES[name][0])
    return "".join(re.findall(rf"^(?:{'|'.join(titles)}):\n((?: .*\n?|\n)+)", text, re.MULTILINE))


@pytest.mark.parametrize("name", NAMES)
def test_each_argument_is_explained(name):
    arguments = inspect.signature(ENTRIES[name][0]).parameters
    explained = re.findall(r"^ {4}\**(\w+): \S", section(name, "Args", "Attributes"), re.MULTILINE)
    assert sorted(explained) == sorted(each for each in arguments if not each.startswith("_"))


def test_each_member_has_a_summary():
    assert [line for _, lines in ENTRIES.values() for line, text in lines if not text] == []


@thorough
@pytest.mark.parametrize("name", NAMES)
def test_the_example_runs(name, files, tmp_path, monkeypatch, request):
    assert ">>> " in section(name, "Example")
    if name.startswith("torch."):
        request.getfixturevalue("torch")
    known = {"emitomo": emitomo, "np": np, "simulate": simulate}
    text = inspect.getdoc(ENTRIES[name][0])
    test = doctest.DocTestParser().get_doctest(text, known, name, None, None)
    assert name in TOO_SLOW or not any(each.options.get(doctest.SKIP) for each in test.examples)
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "files"))
    report = []
    result = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert not result.failed, "".join(report)
