"""Whole oxygen-15 studies, from the files of a laboratory. The scans come from an ODE solver."""

import json
import re
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import emitomo
import oxygen_scenes as scenes
from conftest import thorough
from emitomo import BloodCurve, EmitomoWarning, Grid, Image, InputError, OxygenStudy, TracerScan
from emitomo._core.dynamic import changed
from emitomo._demo import brain
from oxygen_scenes import DECAY, T
from sample_files import FOLDER

CBF, OEF, CBV = np.array([[25, 60, 45, 35], [0.6, 0.35, 0.4, 0.45], [0.02, 0.05, 0.04, 0.03]])
TRUTH = {"cbf": CBF, "oef": OEF, "cbv": CBV, "cmro2": 0.19 * CBF * OEF}
STATIC = {"starts": np.array([22.0]), "durations": np.array([40.0])}
DYNAMIC = {"starts": np.arange(0.0, 150, 6), "durations": np.full(25, 6.0)}
CO_LEVEL, K = 2e4, 0.13


def carbon_monoxide(cbv, frames=1):
    starts = np.linspace(30, 270, frames, endpoint=False)
    return emitomo.DynamicImage(
        np.multiply.outer(np.reshape(cbv, (-1, 1, 1)), np.full(frames, 0.85 * CO_LEVEL)),
        Grid.centred((np.size(cbv), 1, 1), 2),
        start_seconds=starts,
        seconds=np.full(frames, 240 / frames),
        decay_corrected_to_s=0,
        unit="Bq/mL",
    )


CO_BLOOD = BloodCurve([20, 150, 280], [CO_LEVEL] * 3, decay_corrected=True)


@cache
def measured(name, dynamic):
    truth = scenes.inputs(name, k=K)
    image = scenes.scan(truth, CBF, OEF, CBV, corrected=False, **DYNAMIC if dynamic else STATIC)
    plasma = BloodCurve([130], [np.interp(123, T, truth.water) / 0.87], decay_corrected=True)
    return image, scenes.blood(truth, delay=7), plasma


def study(dynamic, **options):
    water, oxygen = measured("water", dynamic), measured("oxygen", dynamic)
    delay = None if dynamic else 7
    return OxygenStudy(
        water=TracerScan(*water[:2], delay_s=delay),
        oxygen=TracerScan(*oxygen, delay_s=delay),
        carbon_monoxide=TracerScan(carbon_monoxide(CBV), CO_BLOOD),
        **{"oxygen_content": 0.19, "settings": {"density": 1}} | options,
    )


def assert_true(images, rel=0.01):
    for name, values in TRUTH.items():
        assert images[name].data.ravel() == pytest.approx(values, rel=rel), name


@pytest.mark.parametrize("dynamic", [False, True])
def test_three_scans_give_four_maps_and_each_regions_fit(dynamic):
    maps = study(dynamic).maps()
    assert_true(maps)
    rows = maps.region_table(Image(np.reshape([1, 2, 0, 3], (4, 1, 1)), maps.flags.grid))
    for name, values in TRUTH.items():
        own = [row for row in rows if row["image"] == name]
        assert [row["from_curve"] for row in own] == pytest.approx(values[[0, 1, 3]], rel=0.01)
        assert np.isfinite(own[0]["standard_error"]) == (dynamic and name != "cbv")


@thorough
def test_the_standard_errors_are_the_spread_over_noisy_studies():
    """Each voxel is one study's region. The error of OEF includes those of flow and volume."""
    count, random = 300, np.random.default_rng(0)
    grid, whole, scans = Grid.centred((count, 1, 1), 2), study(True), {}
    co = replace(whole.carbon_monoxide, image=carbon_monoxide(CBV, 12))
    for name, scan in {"water": whole.water, "oxygen": whole.oxygen, "carbon_monoxide": co}.items():
        curve = scan.image.data[2, 0, 0]
        spread = 0.04 * np.sqrt(np.maximum(curve, 0.2 * curve.max()) * curve.max())
        noisy = random.normal(curve, spread * (4 if scan is co else 1), (count, 1, 1, len(curve)))
        image = changed(scan.image, data=noisy, grid=grid)
        scans[name] = replace(scan, image=image, delay_s=0 if scan is co else 7)
    labels = Image(np.arange(1, count + 1).reshape(grid.shape), grid)
    rows = replace(whole, **scans).maps().region_table(labels)
    for name, values in TRUTH.items():
        own = np.array([[r["from_curve"], r["standard_error"]] for r in rows if r["image"] == name])
        assert own[:, 0].mean() == pytest.approx(values[2], rel=0.01), name
        assert np.sqrt(np.mean(own[:, 1] ** 2)) == pytest.approx(own[:, 0].std(), rel=0.2), name


@pytest.mark.parametrize("algorithm", ["lookup", "basis"])
def test_a_dual_tracer_scans_regions_are_fitted(algorithm):
    truth = scenes.inputs("water-oxygen")
    image = scenes.scan(truth, CBF, OEF, CBV)
    cbv = None if algorithm == "basis" else Image(CBV.reshape(4, 1, 1), image.grid)
    options = {"algorithm": algorithm, "cbv": cbv, "oxygen_content": 0.19}
    maps = emitomo.oxygen_maps(image, truth, delay_s=0, density=1, **options)
    rows = maps.region_table(Image(np.arange(1, 5).reshape(4, 1, 1), image.grid))
    for name in maps.images:
        found = [row["from_curve"] for row in rows if row["image"] == name]
        assert found == pytest.approx(TRUTH[name], rel=0.005), name


@pytest.mark.filterwarnings("ignore:.*(pole|no unique|median CBV)")
def test_voxels_near_the_pole_do_not_spoil_a_mean():
    truth, random = scenes.inputs("oxygen"), np.random.default_rng(1)
    cbv = np.append(np.full(60, 0.04), np.linspace(0.1, 0.3, 40))
    image = scenes.scan(truth, 40, 0.4, cbv, **STATIC)
    image.data = image.data * random.normal(1, 0.04, image.data.shape)
    known = {"cbv": Image(cbv.reshape(-1, 1, 1), image.grid), "delay_s": 0, "density": 1}
    everywhere = Image(np.ones(image.grid.shape), image.grid)
    flow = Image(40 * everywhere.data, image.grid)
    maps = emitomo.oxygen_maps(image, truth, cbf=flow, oxygen_content=0.19, **known)
    row = maps.region_table(everywhere)[1]
    assert np.nanstd(maps["oef"].data) > 2 * row["sd"]
    assert row["mean"] == pytest.approx(0.4, abs=0.02)
    assert 0 < row["share_left_out"] < 0.4


HEAD = Grid.centred((36, 44, 30), 5, axes="RAS", centre_mm=brain.GRID.centre_mm)


def head_scan(image, motion=None, frames=slice(None)):
    """White matter, grey matter and vessels, whose centre is far from the brain's."""
    grey, white = (each.smoothed(7).resampled(HEAD).data for each in brain.tissues())
    vein = np.exp(-(brain.blob((3, -85, 20), (7, 7, 35), HEAD) ** 2))
    vein += np.exp(-(brain.blob((0, 45, -45), (22, 25, 18), HEAD) ** 4))  # in the nose
    data = np.stack([white, grey, vein], axis=3) @ image.data[:3, 0, 0]
    for n in range(len(image))[frames] if motion else ():
        back = emitomo.Transform(np.linalg.inv(motion.matrix))
        data[..., n] = back.resample(Image(data[..., n], HEAD), HEAD).data
    return changed(image, data=data, grid=HEAD)


def motion(mm, degrees):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_euler("xyz", degrees, True).as_matrix(), mm
    return emitomo.Transform(matrix)


@pytest.mark.filterwarnings("ignore::emitomo.EmitomoWarning")
@pytest.mark.parametrize("first", ["water", "dual"])
def test_scans_that_moved_are_realigned(first):
    tissues = [22, 65, 1], 0.4, [0.025, 0.05, 0.4]
    moves = motion((5, -3, 4), (3, -2, 4)), motion((-4, 4, -3), (-2, 3, 2))

    def built(moved):
        second, last = moves if moved else (None, None)
        scans = {
            "carbon_monoxide": TracerScan(head_scan(carbon_monoxide(tissues[2]), last), CO_BLOOD)
        }
        for name in ("water", "oxygen") if first == "water" else ("water-oxygen",):
            truth = scenes.inputs(name)
            edges = {"starts": np.arange(0, 360.0, 60), "durations": np.full(6, 60.0)}
            image = scenes.scan(truth, *tissues, **edges if "-" in name else STATIC)
            image = head_scan(
                image, second if name != "water" else None, slice(3 * ("-" in name), None)
            )
            scans["dual" if "-" in name else name] = TracerScan(image, truth, delay_s=0)
        return OxygenStudy(**scans, oxygen_content=0.19)

    still, moved = built(False).maps(), built(True)
    inside = still["cbf"].data > 30
    plain, mended = moved.maps(), replace(moved, realign=True).maps()
    errors = [
        np.nanmedian(np.abs(m["oef"].data - still["oef"].data)[inside]) for m in (plain, mended)
    ]
    assert errors[1] < 0.5 * errors[0]  # the rest is from interpolating twice
    for row, move in zip(mended.record["motion"], moves, strict=True):
        expected = list(move.motion(HEAD.centre_mm).values())
        assert list(row.values())[1:] == pytest.approx(expected, abs=1.5), row["image"]


STUDY = """\
version = 1
density = 1
regions = "labels.nii"
shape = [4, 1, 1]
dtype = ">f4"
voxel_mm = 2
header_bytes = 16
axes = "LPI"
image_calibration = 50
image_values = "counts"
image_decay = "uncorrected"
oxygen_content = 0.19
blood_calibration = 12
delay_s = 7
start_s = 22
duration_s = 40

[water]
image = "{subject}/water.img"
blood = "{subject}/water.crt"

[oxygen]
image = "{subject}/oxygen.img"
blood = "{subject}/oxygen.crt"
plasma_s = 130
plasma_activity = PLASMA

[carbon_monoxide]
image = "{subject}/co.img"
blood = "{subject}/co.crt"
start_s = 30
duration_s = 240
image_decay = "scan start"
delay_s = 0
"""


@pytest.fixture
def files(cli):
    """Images of the scanner's counts with no header, and the sampler's counts."""
    Path("s1").mkdir()
    co = carbon_monoxide(CBV)
    co_blood = BloodCurve(T[::20], CO_LEVEL * np.exp(-DECAY * T[::20]), decay_corrected=False)
    scans = {name: measured(name, False)[:2] for name in ("water", "oxygen")}
    scans["co"] = changed(co, data=co.data * np.exp(-30 * DECAY)), co_blood
    for name, (image, blood) in scans.items():
        counts = image.data * image.seconds / 50
        Path(f"s1/{name}.img").write_bytes(bytes(16) + counts.astype(">f4").tobytes())
        rows = [
            f"{t:5.1f} {a / 12:.2f} 0" for t, a in zip(blood.seconds, blood.activity, strict=True)
        ]
        Path(f"s1/{name}.crt").write_text("\n".join(["a.CRV", f"{len(rows)} 3", *rows, "\0"]))
    Image(np.reshape([1, 1, 2, 0], (4, 1, 1)), co.grid).save("labels.nii")
    plasma = measured("oxygen", False)[2].activity[0]
    Path("study.toml").write_text(STUDY.replace("PLASMA", str(plasma)))


def test_one_command_takes_a_study_from_its_counts_to_its_report(files, cli):
    status, printed, errors = cli("oxygen-study study.toml --subject s1 -o out")
    assert (status, errors, "cmro2" in printed) == (0, "", True)
    assert_true({name: emitomo.read_image(f"out/{name}.nii.gz") for name in TRUTH})
    record = json.loads(Path("out/record.json").read_text())
    assert record["scans"]["oxygen"]["inputs"]["k_per_min"] == pytest.approx(K, rel=0.02)
    assert "from_curve\tstandard_error" in Path("out/regions.tsv").read_text()
    assert Path("out/report.png").exists()
    assert emitomo.info("study.toml")["scans"] == ["water", "oxygen", "carbon_monoxide"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "has version 2"),
        ("delay_s = 7\n", "", "water scan: .* too few early frames.*'delay_s'"),
        ("image_calibration = 50\n", "", "scan: the image's unit.*give 'image_calibration'"),
        ('image_decay = "uncorrected"\n', "", r"\[water\]: .* give 'image_decay'"),
        ("duration_s = 40\n", "", r"\[water\]: its image has no times"),
        ("header_bytes = 16\n", "", "has 32 bytes.*take 16"),
        ("plasma_s", "plasma_time", "unknown key 'plasma_time'"),
        ("{subject}/co.crt", "co.crt", r"\[carbon_monoxide\]: 'co.crt' does not exist"),
        ("[water]", "[dual]", "'order' is missing"),
        ("density", "cbv = 0.04\ndensity", "not both"),
    ],
)
def test_a_faulty_study_is_named(files, cli, old, new, message):
    Path("study.toml").write_text(Path("study.toml").read_text().replace(old, new))
    status, _, errors = cli("oxygen-study study.toml --subject s1 -o out")
    assert (status, Path("out").exists()) == (1, False)
    assert re.search(message, errors), errors


def test_a_study_of_version_1_opens():
    found = emitomo.read_oxygen_study(FOLDER / "v1-oxygen/study.toml")
    assert (found.oxygen_content, found.settings) == (0.18, {"cbv": 0.04, "partition": 0.9})
    assert found.water.image.data.ravel("F") * 40 == pytest.approx([1500, 2000, 2500, 1000])
    assert (found.water.image.start_seconds, found.oxygen.delay_s) == ([10], 2)
    assert found.oxygen.blood.record["plasma"]["water"] == pytest.approx([400 * (1 - 0.4 * 0.234)])


def test_a_dcv_file_loses_its_edge_and_keeps_its_samples_by_hand():
    blood = emitomo.read_blood(path := FOLDER / "foreign/oxygen.dcv")
    assert (blood.seconds[-3:].tolist(), blood.activity[-1]) == ([53, 54, 70], 1900)
    assert (blood.decay_corrected, blood.unit) == (True, "well counts")
    assert emitomo.read_blood(path, column="plasma").activity == [400]


def test_ecat_6_as_medcon_writes_it(medcon, tmp_path):
    """foreign/ecat-6.img is by MedCon too. Each plane has a scale of its own."""
    grid = Grid.centred((9, 7, 35), (2, 2, 3.375))  # more planes than one block can list
    values = np.random.default_rng(0).random(grid.shape) * np.arange(1, 36) ** 2
    Image(values, grid).save(tmp_path / "a.h33")
    words = ["-f", "a.h33", "-c", "ecat6", "-qs", "-o", "b"]
    subprocess.run([medcon, *words], cwd=tmp_path, check=True)
    with pytest.warns(EmitomoWarning, match="gives no orientation"):
        image = emitomo.read_image(tmp_path / "b.img")
    assert (image.grid, image.data) == (grid, pytest.approx(values, abs=0.05))
    stored = emitomo.read_image(FOLDER / "foreign/ecat-6.img", axes="HFS").data
    assert stored == pytest.approx(np.arange(90).reshape(6, 5, 3) * [1.5, 10.1, 0.1], abs=0.03)


def test_ecat_6_frames_have_their_times_and_their_decay(tmp_path):
    raw = bytearray((FOLDER / "foreign/ecat-6.img").read_bytes())
    directory = np.frombuffer(raw, "<i4", 128, 512).reshape(32, 4)

    def put(start, value):
        raw[start : start + 4] = np.roll(np.array([4 * value], "<f4").view("<u2"), 1).tobytes()

    put(86, 122.24)
    for n, entry in enumerate(directory[1:4]):
        entry[0], header = 0x01010000 + n + 1, 512 * (entry[1] - 1)
        raw[header + 192 : header + 200] = np.array([20000, 20000 * n], "<i4").tobytes()
        put(header + 304, 20 * DECAY / (np.exp(-DECAY * 20 * n) - np.exp(-DECAY * 20 * (n + 1))))
    (tmp_path / "a.img").write_bytes(raw)
    frames = emitomo.read_dynamic(tmp_path / "a.img", axes="HFS")
    assert (frames.start_seconds.tolist(), frames.decay_corrected_to_s) == ([0, 20, 40], 0)
    assert frames.data[5, 4, 0] == pytest.approx([130.5, 888.8, 8.9], rel=1e-3)


def test_a_raw_array_has_x_fastest_and_its_order_of_bytes_is_checked(tmp_path):
    values = np.round(900 * brain.tissues()[0].smoothed(6).data[::2, ::2, ::2])
    values.astype(">i2").ravel("F").tofile(path := tmp_path / "a.img")
    options = {"shape": values.shape, "voxel_mm": 4, "axes": "RAS"}
    assert np.array_equal(emitomo.read_raw(path, dtype=">i2", **options).data, values)
    with pytest.warns(EmitomoWarning, match="other order of bytes, '>i2'"):
        emitomo.read_raw(path, dtype="<i2", **options)
    with pytest.raises(InputError, match="needs `read_raw`"):
        emitomo.read_image(path)
