"""Tiny inputs for every command, on which each option can show its effect."""

import shutil
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np

import dicom_files
import emitomo
import oxygen_scenes
import study_files
from emitomo import Detector, Grid, Image, Orbit, PinholeCollimator, SpectGeometry, simulate
from emitomo._core.dynamic import changed
from pet_scenes import SPOTS
from sample_files import FOLDER

SCANNER = emitomo.RingScanner(rings=3, crystals_per_ring=48, radius_mm=110, ring_pitch_mm=14)
SOURCES = np.array([[12, -3, 11], [-9, 10, -1], [-2, -13, -12]])
RANDOM = np.random.default_rng(0)


def write_all():
    """Into the current folder."""
    for write in (_images, _spect, _point_sources, _pet, _dual_isotope, _oxygen, _brains):
        write()
    _dosimetry()
    _studies()
    _oxygen_study()
    _without_orientation()


def _studies():
    for day, z_mm in enumerate((0, 20)):
        scan = study_files.bed(z_mm, minutes=1440 * day, views=4)
        study_files.write(scan, f"export/{day}")
    study_files.write_ct("export", -90, 90)


def _without_orientation():
    Path("bare").mkdir()
    for path in (*Path().glob("brain-*.nii"), Path("water-scan.nii"), Path("labels.nii")):
        image = nibabel.load(path)
        bare = nibabel.Nifti1Image(image.get_fdata(), None)
        bare.header.set_zooms(image.header.get_zooms())
        bare.header.set_xyzt_units("mm", "sec")
        bare.to_filename("bare" / path)
    for name in ("design.csv", "water-scan.json"):
        shutil.copy(name, "bare")


def _images():
    grid = Grid.centred((12, 11, 10), 14)
    x, y, z = np.broadcast_arrays(*grid.coordinates())
    body = np.hypot(x - 4, 1.1 * y) < 68
    Image(body * (0.012 + x / 2e4), grid).save("mu.nii")
    Image(body * 0.1, grid, unit="1/cm").save("mu-per-cm.nii")
    Image(np.where(body, 3 * x, -1000), grid, unit="HU").save("ct.nii")
    Image(x + y / 2 + z / 3 > -8, grid).save("half.nii")
    Image(1 + (x > 0), grid).save("labels.nii")
    Image(np.ones((7, 7, 5)), Grid.centred((7, 7, 5), (5, 5, 7))).save("like.nii")
    for name in ("a", "b"):
        np.save(f"{name}.npy", values := RANDOM.random(grid.shape) + body * (x + 90) / 20)
        Image(values, grid).save(f"{name}.nii")


def _dosimetry():
    exam = {"isotope": "Tc-99m", "time_zero": "2021-03-04T10:00", "injection_s": -3600}
    record = {"exam": exam | {"dose_mbq": 500, "weight_kg": 80}}
    image = emitomo.read_image("a.nii")
    Image(image.data, image.grid, unit="Bq/mL", record=record).save("activity.dcm")
    peaks = dicom_files.tomo(views=4, step=45, windows=((187, 229), (102, 124)))
    dicom_files.save(dicom_files.with_tracer(peaks, "Lu-177"), "two-peaks.dcm")
    shutil.copy(FOLDER / "foreign/rt-utils.dcm", "contours.dcm")


def _spect():
    geometry = SpectGeometry(
        Orbit.circular(8, radius_mm=60),
        PinholeCollimator(focal_length_mm=70, diameter_mm=3),
        Detector(shape=(20, 32), pixel_mm=4),
    )
    for name, level in (("pinhole", 1), ("side", 0.1)):
        scan = simulate.spect_scan(simulate.asymmetric(40), geometry, total_counts=1e5, rays=1)
        timing = {"view_seconds": 600, "isotope": "Tc-99m", "window_kev": (126 * level, 154)}
        scan.replace(counts=np.rint(scan.counts * level), **timing).save(name)
    lost = scan.counts * (np.arange(8) != 3)[:, None, None]
    scan.replace(counts=lost, **timing).save("lost")
    crystal = "[detector]\ncrystal_thickness_mm = 9\ncrystal_attenuation_per_mm = 0.2\n"
    holes = "[collimator]\ndiameter_mm = 3\nfocal_length_mm = 70\n"
    Path("camera.toml").write_text(holes + crystal + "[[orbit]]")
    shutil.copy("pinhole/scanner.toml", "whole.toml")
    Path("other.toml").write_text(Path("whole.toml").read_text().replace("= 70", "= 75"))
    narrow = Path("whole.toml").read_text().replace("= 70", "= 200")
    Path("narrow.toml").write_text(narrow)
    for name in ("detector.txt", "collimator.txt", "stir.hs", "stir.s"):
        shutil.copy(FOLDER / "foreign" / name, name)
    for name, old, new in (("detector", "0.04", "0.4"), ("collimator", "0.1 0.2 5", "0.3 0.2 5")):
        Path(f"{name}-2.txt").write_text(Path(f"{name}.txt").read_text().replace(old, new))
    windows = (126, 154), (110, 126), (154, 170)
    for name, heads in (("tomo.dcm", (0, 180)), ("one-head.dcm", (0,))):
        views = dicom_files.tomo(heads, views=4, step=45, windows=windows)
        dicom_files.save(dicom_files.with_tracer(views, seconds=600), name)
    squares = ((np.indices((31, 31)) - 15) ** 2).sum(axis=0)
    for name, sigmas in (("psf.npy", (1.5, 2.5)), ("psf-wide.npy", (3, 4))):
        np.save(name, [np.exp(-squares / (2 * sigma**2)) for sigma in sigmas])
    np.save("flood.npy", RANDOM.poisson(1000, (20, 32)))
    np.save("dead.npy", RANDOM.random((20, 32)) < 0.05)


def _point_sources():
    """Gaussian spots where a pinhole at 60 mm, with a focal length of 70 mm, shows them."""
    orbit = Orbit.circular(16, radius_mm=60)
    rows, columns = np.ogrid[:48, :48]
    counts = np.zeros((16, 48, 48))
    poses = zip(orbit.positions_mm, orbit.column_directions, orbit.row_directions, strict=True)
    for view, (position, across, along) in zip(counts, poses, strict=True):
        for ray in position - SOURCES:
            spot = 23.5 + 70 / 1.2 * np.array([ray @ along, ray @ across]) / (ray @ position / 60)
            view += 900 * np.exp(-((rows - spot[0]) ** 2 + (columns - spot[1]) ** 2) / 2)
    camera = PinholeCollimator(focal_length_mm=70, diameter_mm=1)
    geometry = SpectGeometry(orbit, camera, Detector(shape=(48, 48), pixel_mm=1.2))
    emitomo.SpectScan(RANDOM.poisson(counts), geometry).save("points")
    holes = "[collimator]\ndiameter_mm = 2\nfocal_length_mm = 72\n"
    Path("points-2.toml").write_text(holes + "[[orbit]]")


def _pet():
    def events(level, seed, phantom=SPOTS):
        terms = {"seconds": 10, "window_ns": 8000, "seed": seed}
        scan = simulate.pet_events(phantom.scaled(level), SCANNER, **terms)
        return emitomo.ListModeScan(scan.events, SCANNER, seconds=10, isotope="O-15")

    (scan := events(40, 0)).save("events.npy")
    scan.sinograms().replace(window_kev=(400, 650), energy_resolution=0.2).save("sinograms.hs")
    timing = emitomo.TimeOfFlight(fwhm_ps=200, bin_ps=200, bins=9)
    simulate.pet_events(SPOTS.scaled(10), SCANNER, seconds=10, time_of_flight=timing).save(
        "timed.npy"
    )
    layout = emitomo.SinogramLayout(SCANNER)
    for name, mean in (("blank", 300), ("passed", 200), ("weak", 1), ("blank-2", 400)):
        counts = RANDOM.poisson(mean, layout.shape)
        late = RANDOM.poisson(mean / 20, layout.shape)
        emitomo.PetScan(counts, layout, delayeds=late, seconds=10).save(f"{name}.hs")
    scan.sinograms(emitomo.SinogramLayout(SCANNER, span=3)).save("span-3.hs")
    wide = simulate.Phantom([simulate.Cylinder(radius_mm=80, length_mm=200)])
    events(15, 1, wide).sinograms().save("cylinder.hs")
    efficiencies = RANDOM.uniform(0.6, 1, len(SCANNER))
    emitomo.Normalisation(SCANNER, crystals=efficiencies).save("norm.npz")
    ring = "[pet]\nrings = 3\ncrystals_per_ring = 48\nradius_mm = 120\nring_pitch_mm = 14\n"
    Path("ring.toml").write_text(ring)
    np.savetxt("crystals.csv", SCANNER.positions_mm * 1.1, "%g", ",", header="x,y,z", comments="")


def _dual_isotope():
    wide = simulate.Phantom([simulate.Cylinder(radius_mm=70, length_mm=200)])
    for name, phantom, share in (("scan", SPOTS, 0.06), ("cylinder", wide, 0.2)):
        scan = simulate.pet_events(phantom.scaled(30), SCANNER, seconds=10, window_ns=3000)
        events = emitomo.Events.joined(scan.chunks())
        events.gamma_kev = RANDOM.uniform(700, 1300, len(events))
        events.gamma_kev *= RANDOM.random(len(events)) < share
        events.gamma_ns = RANDOM.normal(0, RANDOM.choice([3, 3, 40], len(events)))
        scan = emitomo.ListModeScan(events, SCANNER, seconds=10)
        scan.save(f"{name}-gammas.npy")
        (dual := emitomo.sort_coincidences(scan, 800)).save(name)
        other = emitomo.sort_coincidences(scan, 800, window_ns=8)
        other.save(f"{name}-2")
        scan.replace(events=events[::2]).save(f"{name}-gammas-2.npy")
    normalisation = emitomo.DualIsotopeNormalisation.from_cylinders(dual)
    normalisation.save("dual.npz")
    replace(normalisation, detectors=emitomo.read_normalisation("norm.npz")).save("dual-2.npz")
    true = np.outer(0.5 ** np.arange(4), [9e3, 700])
    rates = enumerate(true / (1 + true * [36e-6, 50e-6]))
    rows = "".join(f"{n * 210960},100,{doubles},{triples}\n" for n, (doubles, triples) in rates)
    Path("rates.csv").write_text("start_s,duration_s,doubles_cps,triples_cps\n" + rows)


def _oxygen():
    for order in ("water-oxygen", "oxygen-water", "water", "oxygen"):
        truth = oxygen_scenes.inputs(order)
        image = oxygen_scenes.scan(truth, [30, 45, 60, 50], [0.3, 0.45, 0.4, 0.35])
        image.grid = Grid.centred((4, 1, 1), 14)
        image.save(f"{order}-scan.nii")
        curve = oxygen_scenes.blood(truth, 0.003)
        rows = np.column_stack([curve.seconds, curve.activity, curve.activity * 0.9])[::2]
        heading = "time (s),whole blood (Bq/mL),second (Bq/mL)"
        np.savetxt(f"{order}.csv", rows, "%.7g", ",", header=heading, comments="")
        times = np.array([100, 160, 300, 400])
        water = np.interp(times, oxygen_scenes.T, truth.water * 1.05 / 0.87)
        rows = np.column_stack([times, water * np.exp(-oxygen_scenes.DECAY * times)])
        heading = "time (s),plasma (Bq/mL) not decay corrected"
        np.savetxt(f"{order}-plasma.csv", rows, "%.7g", ",", header=heading, comments="")
    for name, flow in (("cbf", 45), ("cbf-2", 55)):
        Image(np.full((4, 1, 1), flow), image.grid, unit="mL/100g/min").save(f"{name}.nii")
    times = {"start_seconds": [60, 120], "seconds": [60, 60], "decay_corrected_to_s": 0}
    for name, level in (("co", 400), ("co-2", 500)):
        frames = np.full((4, 1, 1, 2), level)
        emitomo.DynamicImage(frames, image.grid, **times, unit="Bq/mL").save(f"{name}-scan.nii")
        rows = f"70,{level * 20}\n120,{level * 15}\n170,{level * 11}\n"
        Path(f"{name}.csv").write_text("time (s),whole blood (Bq/mL)\n" + rows)


def _oxygen_study():
    for name in ("a", "b"):
        for suffix in (".nii", ".json"):
            shutil.copy(f"water-scan{suffix}", f"{name}-water{suffix}")
        rows = np.loadtxt("water.csv", delimiter=",", skiprows=1)[:, [0, 1 + (name == "b")]]
        np.savetxt(f"{name}-water.csv", rows, "%.7g", ",", header="time (s),blood (Bq/mL)")
    keys = 'image = "{subject}-water.nii"', 'blood = "{subject}-water.csv"', "delay_s = 0"
    top = 'subject = "a"', 'blood_decay = "uncorrected"', "[water]"
    frames, heads = (
        emitomo.read_dynamic("water-oxygen-scan.nii"),
        emitomo.read_dynamic("frames.nii"),
    )
    moving = heads.data[..., (frames.start_seconds >= 180).astype(int)] / 50
    changed(frames, data=moving * frames.data[1, 0, 0], grid=heads.grid).save("moving.nii")
    Path("study.toml").write_text("\n".join([*top, *keys]))


def _brains():
    grid = Grid.centred((14, 16, 12), 11)
    spots = (30, 20, 10), (-25, 30, -15), (5, -40, 20)
    rows, markers, frames = ["image,subject,condition,score"], ["image,x_mm,y_mm,z_mm"], []
    for number in range(12):
        shift = RANDOM.normal(0, 1.5, 3)
        x, y, z = (each - by for each, by in zip(grid.coordinates(), shift, strict=True))
        values = 50 / (1 + np.exp(9 * (np.sqrt((x / 55) ** 2 + (y / 68) ** 2 + (z / 45) ** 2) - 1)))
        for n, (a, b, c) in enumerate(spots):
            height = 60 + 15 * n + 20 * (number % 2) * (n == 0)
            values = values + height * np.exp(-((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) / 250)
            markers += [f"brain-{number}.nii,{a + shift[0]},{b + shift[1]},{c + shift[2]}"]
        frames.append(values * RANDOM.normal(1, 0.02, grid.shape))
        Image(frames[-1], grid).save(f"brain-{number}.nii")
        condition = "task" if number % 2 else "rest"
        rows.append(f"brain-{number}.nii,{number // 2},{condition},{RANDOM.random()}")
    Path("design.csv").write_text("\n".join(rows) + "\n")
    Path("markers.csv").write_text("\n".join(markers) + "\n")
    times = {"start_seconds": [0, 60], "seconds": [60, 60], "decay_corrected_to_s": 0}
    emitomo.DynamicImage(np.stack(frames[:2], 3), grid, **times).save("frames.nii")
