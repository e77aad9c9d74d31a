import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import emitomo
from scenes import GRID, PHANTOM, small_geometry

RECON = "recon orbit-1.hs orbit-2.hs --geometry scanner.toml"
BODY = emitomo.simulate.Cylinder(radius_mm=13, length_mm=40, centre_mm=(1, 0, 0), mu_per_cm=0.15)
MU = emitomo.simulate.Phantom([BODY]).attenuation(emitomo.Grid.centred(20, 2.1, axes="RAS"))


@pytest.fixture
def scan(tmp_path):
    scan = emitomo.simulate.spect_scan(PHANTOM, small_geometry(), total_counts=1e6)
    scan.save(tmp_path)
    PHANTOM.image(GRID).save(tmp_path / "truth.hv")
    return scan


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("options", "method", "arguments"),
    [
        ("", "osem", {}),
        ("--iterations 1 --subsets 5 --threads 3", "osem", {"iterations": 1, "subsets": 5}),
        ("--algorithm mlem --support-radius 13", "mlem", {"support_radius_mm": 13}),
        ("--algorithm fdk --filter ramp --cutoff 0.8", "fdk", {"filter": "ramp", "cutoff": 0.8}),
        ("--mrp 0.2", "osem", {"mrp": 0.2}),
        ("--support truth.hv", "osem", {"support": PHANTOM.image(GRID)}),
    ],
)
def test_recon_gives_what_python_gives(scan, cli, options, method, arguments):
    status, output, errors = cli(RECON, "--like truth.hv -o new/out.nii.gz", options)
    assert (status, errors) == (0, "")
    assert "26 x 28 x 24" in output
    image, expected = (
        emitomo.read_image("new/out.nii.gz"),
        getattr(emitomo, method)(scan, grid=GRID, **arguments),
    )
    assert emitomo.compare(image, expected).rms_error_percent < 1e-3
    record = json.loads(Path("new/out.json").read_text())
    assert record["parameters"]["algorithm"] == method
    assert record["kernel"] == emitomo.active_kernel()
    assert record["seconds"]["reconstruction"] > 0
    assert "orbit-2.s" in record["inputs"]


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ("--no-blur", {"blur": False}),
        ("--rays 2", {"rays": 2}),
        ("--mu mu.nii", {"mu": MU}),
        ("--mu tenth.hv --mu-unit 1/mm", {"mu": MU}),
        ("--isotope I-123 --view-seconds 60", {"isotope": "I-123", "view_seconds": 60}),
    ],
)
def test_recon_builds_the_model_that_python_builds(scan, cli, options, model):
    emitomo.Image(MU.data, MU.grid).save("mu.nii")
    emitomo.Image(MU.data / 10, MU.grid).save("tenth.hv")
    assert cli(RECON, "--like truth.hv -o out.nii", options)[0] == 0
    image, expected = emitomo.read_image("out.nii"), emitomo.osem(scan.replace(**model), grid=GRID)
    assert emitomo.compare(image, expected).rms_error_percent < 0.01
    assert image.unit == expected.unit


def test_a_map_in_another_unit_is_pointed_out(scan, cli):
    emitomo.Image(MU.data / 10, MU.grid).save("mu.nii")
    status, _, errors = cli(RECON, "--like truth.hv --mu mu.nii -o out.nii")
    assert (status, "0.015 /cm" in errors, "--mu-unit" in errors) == (0, True, True)


@pytest.mark.parametrize(
    ("options", "shape", "voxel_mm"),
    [
        ("--shape 10 12 14 --voxel-size 3 2.5 2", (10, 12, 14), (3, 2.5, 2)),
        ("--shape 10 --voxel-size 3", (10, 10, 10), (3, 3, 3)),
        ("--voxel-size 4", (14, 14, 16), (4, 4, 4)),
        ("--shape 20", (20, 20, 20), (2.67, 2.67, 2.67)),
    ],
)
def test_the_grid_follows_the_options(scan, cli, options, shape, voxel_mm):
    assert cli(RECON, options, "--quiet -o out.npy") == (0, "", "")
    assert emitomo.read_grid("out.npy") == emitomo.Grid.centred(shape, voxel_mm)


def test_a_grid_without_an_orientation_takes_the_scans(scan, cli):
    Path("truth.hv").write_text(Path("truth.hv").read_text().replace("patient", ";"))
    assert cli(RECON, "--axes FFP --like truth.hv -o out.nii")[0] == 0
    image = emitomo.read_image("out.nii")
    assert image.grid.axes == "LAS"
    assert np.corrcoef(image.data.ravel(), PHANTOM.image(GRID).data.ravel())[0, 1] > 0.9


def test_the_log_likelihood_is_printed_and_recorded(scan, cli):
    output = cli(RECON, "--like truth.hv --log-likelihood -o out.nii")[1]
    first, second = json.loads(Path("out.json").read_text())["log_likelihood"]
    assert first < second
    assert f"iteration 2: log-likelihood {second:.10g}" in output


def poke(value):
    with Path("orbit-2.s").open("r+b") as file:
        file.write(np.float32(value).tobytes())


@pytest.mark.parametrize(
    ("damage", "command", "cause"),
    [
        (lambda: Path("orbit-2.s").write_bytes(b"short"), f"{RECON} -o o.nii", "too short"),
        (lambda: Path("orbit-2.s").write_bytes(b"short"), "info orbit-2.hs", "too short"),
        (lambda: poke(np.nan), f"{RECON} -o o.nii", "orbit-2.hs: the file holds NaN"),
        (lambda: poke(-2), f"{RECON} -o o.nii", "negative counts"),
        (
            None,
            f"{RECON} --shape 60 --voxel-size 2 --support-radius 55 -o o.nii",
            "inside the support",
        ),
        (None, f"{RECON} --shape 50000 -o o.nii", "GB of memory"),
        (None, f"{RECON} --voxel-size 0 -o o.nii", "--voxel-size must be positive"),
        (None, f"{RECON} --like truth.hv -o truth.hv", "would overwrite an input"),
        (None, f"{RECON} --like truth.hv --shape 4 -o o.nii", "--like cannot go with"),
        (None, f"{RECON} -o o.tiff", "must end in"),
        (None, f"{RECON} -o truth.v/o.nii", "is not a folder"),
        (None, f"{RECON} --algorithm fdk --subsets 3 -o o.nii", "--subsets does not apply"),
        (None, f"{RECON} --isotope Xx-1 -o o.nii", "not known"),
        (None, f"{RECON} --isotope Tc-99m -o o.nii", "--view-seconds"),
        (None, f"{RECON} --ct truth.hv -o o.nii", "--isotope"),
        (None, f"{RECON} --mu truth.hv --ct truth.hv -o o.nii", "not allowed with"),
        (None, f"{RECON} --scatter-windows 2 -o o.nii", "no energy window 2"),
        (None, f"{RECON} --scatter-factor 1 -o o.nii", "give the side windows"),
        (None, f"{RECON} --uniformity truth.hv -o o.nii", "the flood has no counts"),
        (None, f"{RECON} --blur-slope 0.01 -o o.nii", "go together"),
        (None, f"{RECON} --post-filter -1 -o o.nii", "--post-filter must be positive"),
        (None, f"{RECON} --iterations two -o o.nii", "invalid int"),
        (None, "recon orbit-1.hs -o o.nii", "--geometry"),
        (None, "recon orbit-1.s --geometry scanner.toml -o o.nii", "give its Interfile header"),
        (None, "recon gone.hs --geometry scanner.toml -o o.nii", "gone.hs: No such file"),
        (None, "convert truth.hv truth.hv", "would overwrite an input"),
        (None, "convert orbit-1.hs o.nii", "projections can be written as"),
        (None, "compare orbit-1.hs truth.hv", "holds projections"),
        (None, "simulate hot-rod --geometry scanner.toml -o .", "is not overwritten"),
        (None, "", "COMMAND"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(scan, cli, damage, command, cause):
    if damage:
        damage()
    before = snapshot()
    status, output, errors = cli(command)
    assert status != 0
    assert (output, errors.count("\n")) == ("", 1)
    assert cause in errors
    assert snapshot() == before


def test_ctrl_c_stops_a_run_and_leaves_nothing(scan, cli):
    before = snapshot()
    command = f"{RECON} --like truth.hv --iterations 100000000 --log-likelihood -o out.nii"
    with subprocess.Popen(
        [sys.executable, "-m", "emitomo", *command.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert "iteration 1" in process.stdout.readline()
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (process.returncode, errors) == (130, "emitomo: interrupted\n")
    assert snapshot() == before


def test_info_compare_convert_and_show(scan, cli):
    facts = json.loads(cli("info orbit-1.hs --json")[1])
    assert (facts["shape"], facts["sum"]) == ([24, 40, 44], scan.counts[:24].sum())
    assert "tilt deg" in cli("info scanner.toml")[1]
    assert cli("convert truth.hv truth.nii") == (0, "", "")
    assert json.loads(cli("info truth.nii --json")[1])["voxel_mm"] == [1.3, 1.2, 1.4]
    assert json.loads(cli("compare truth.nii truth.hv --json")[1])["identical"]
    assert cli("show truth.nii -o view.png") == (0, "", "")
    assert imread("view.png").std() > 0.1


def test_a_simulation_reconstructs_to_its_truth(scan, cli):
    grid = "--shape 30 --voxel-size 1.2"
    assert cli("simulate asymmetric --size 30 --geometry scanner.toml -o made", grid)[0] == 0
    made = "made/orbit-1.hs made/orbit-2.hs --geometry made/scanner.toml"
    assert cli("recon", made, grid, "-o out.nii")[0] == 0
    assert json.loads(cli("compare out.nii made/truth.nii.gz --json")[1])["correlation"] > 0.9


def test_tuy_needs_only_a_geometry(scan, cli):
    status, output, _ = cli("tuy --geometry scanner.toml --shape 5 --voxel-size 2 -o tuy.nii")
    assert (status, output.split()[-1]) == (0, "1")
    assert (emitomo.read_image("tuy.nii").data == 1).all()


def test_help_imports_nothing_heavy():
    code = "import sys, emitomo._cli.main as m; m.build_parser(); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numpy", "scipy", "matplotlib", "nibabel", "rich"} & set(loaded.stdout.split())
