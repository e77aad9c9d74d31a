"""No command replaces a file that the user did not name and that it did not write."""

import errno
import os
import resource
import signal
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import emitomo
import sample_files
from conftest import thorough
from emitomo import FileError, Grid, Image
from emitomo._demo.files import FILES
from emitomo._io.checkpoint import Checkpoint
from emitomo._io.output import claimed, staged
from emitomo._io.ownership import LEDGER

SIMULATE = "simulate asymmetric --geometry v1/scanner.toml --size 10 --shape 8 -o out"
IMAGE = Image(np.random.default_rng(0).random((20, 21, 22)), Grid.centred((20, 21, 22), 2))


@pytest.fixture(autouse=True)
def _samples(tmp_path, monkeypatch):
    sample_files.copy_to(tmp_path)
    monkeypatch.chdir(tmp_path)
    Path("out").mkdir()


def contents():
    return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


def refusal(cli, *command):
    before = contents()
    status, _, errors = cli(*command)
    assert (status, contents()) == (1, before)
    return errors


def write(names):
    for name in names:
        with staged(path := Path("out", name)) as staging:
            staging.write_text(path, os.urandom(4).hex())


@pytest.mark.parametrize("name", ["orbit-1.hs", "orbit-2.s", "scanner.toml", "truth.nii.gz"])
def test_simulate_keeps_a_users_file(cli, name, monkeypatch):
    monkeypatch.setattr(emitomo.simulate, "spect_scan", None)  # the refusal comes first
    Path("out", name).write_text("mine")
    assert f"out/{name}: " in refusal(cli, SIMULATE)


@pytest.mark.parametrize("command", [SIMULATE, "demo -o out"])
def test_a_scan_that_the_user_saved_is_kept(cli, command):
    headers = sorted(Path("v1").glob("orbit-*.hs"))
    emitomo.read_spect(headers, geometry="v1/scanner.toml").save("out")
    IMAGE.save("out/truth.nii.gz")
    assert "not overwritten" in refusal(cli, command)


@thorough
def test_simulate_replaces_its_own_files_until_one_is_edited(cli):
    assert cli(SIMULATE)[0] == 0
    first = Path("out/orbit-1.s").read_bytes()
    assert cli(SIMULATE, "--seed 1")[0] == 0
    assert Path("out/orbit-1.s").read_bytes() != first
    with Path("out/scanner.toml").open("a") as file:
        file.write("# measured again\n")
    assert "scanner.toml: this file has changed" in refusal(cli, SIMULATE)


@thorough
def test_simulate_knows_its_own_run_without_a_ledger(cli):
    assert cli(SIMULATE)[0] == 0
    Path("out", LEDGER).unlink()
    assert "not overwritten" in refusal(cli, SIMULATE, "--counts 1e6")
    assert "not overwritten" in refusal(cli, SIMULATE.replace("asymmetric", "hot-rod"))
    assert cli(SIMULATE)[0] == 0


@pytest.mark.parametrize("demo", FILES)
def test_a_demo_refuses_before_its_work(cli, demo, monkeypatch):
    monkeypatch.setattr(f"emitomo._demo.{demo.replace('-', '_')}.run", None)
    Path("out", name := FILES[demo][-1]).write_text("mine")
    assert f"out/{name}: " in refusal(cli, f"demo {demo} -o out")


@thorough
def test_all_ranks_refuse_with_one_message(mpiexec):
    Path("out/scanner.toml").write_text("mine")
    done = mpiexec(2, "-m", "emitomo", "demo", "-o", "out", check=False)
    assert done.stderr.count("emitomo:") == done.stderr.count("scanner.toml") == 1
    assert contents() == {Path("out/scanner.toml"): b"mine"}


@pytest.mark.parametrize(
    ("name", "seconds"), [("scanner.toml", 20), ("scanner.toml", -20), ("two-orbit.png", 100)]
)
def test_a_demo_without_a_ledger_is_known_by_its_times(name, seconds):
    write(names := FILES["two-orbit"])
    for number, each in enumerate(names):
        os.utime(Path("out", each), (number + 1000,) * 2)
    with claimed(Path("out"), names):
        pass
    os.utime(Path("out", name), (names.index(name) + 1000 + seconds,) * 2)
    with pytest.raises(FileError, match="not overwritten"), claimed(Path("out"), names):
        pass


def test_a_claim_covers_files_that_it_does_not_list():
    Path("out/b").write_text("mine")
    with pytest.raises(FileError, match="out/b: "), claimed(Path("out"), ["a"]):
        write("ab")
    assert Path("out/b").read_text() == "mine"


def test_a_run_that_ends_halfway_can_be_repeated(monkeypatch):
    with claimed(Path("out"), "ab"):
        write("ab")
    first, replace = contents(), Path.replace
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", lambda a, b: 1 / 0 if b.name == "b" else replace(a, b))
        with pytest.raises(ZeroDivisionError), claimed(Path("out"), "ab"):
            write("ab")
    with claimed(Path("out"), "ab"):
        write("ab")
    assert Path("out/b").read_bytes() != first[Path("out/b")]


@pytest.mark.parametrize(
    ("source", "header", "data"),
    [("image.nii", "a.hv", "a.v"), ("image.nii", "a.h33", "a.i33"), ("orbit-1.hs", "a.hs", "a.s")],
)
def test_a_data_file_is_replaced_only_with_its_own_header(cli, source, header, data):
    command = f"convert v1/{source} out/{header}"
    Path("out", data).write_text("an ECAT image, or another header's data")
    assert f"{data}: is not the data file" in refusal(cli, command)
    Path("out", header).write_text("name of data file := other.raw")
    assert f"{data}: is not the data file" in refusal(cli, command)
    Path("out", data).unlink()
    assert [cli(command)[0] for _ in range(2)] == [0, 0]


def test_a_record_does_not_replace_the_times_of_another_file():
    timing = {"start_seconds": [0, 5], "seconds": [5, 5], "decay_corrected_to_s": 0}
    emitomo.DynamicImage(np.stack([IMAGE.data] * 2, 3), IMAGE.grid, **timing).save("out/a.nii")
    recorded = Image(IMAGE.data, IMAGE.grid, record={"note": 1})
    with pytest.raises(FileError, match=r"a\.json: describes a\.nii"):
        recorded.save("out/a.hv")
    assert emitomo.read_dynamic("out/a.nii").start_seconds.tolist() == [0, 5]
    recorded.save("out/a.nii")
    recorded.save("out/a.hv")


@thorough
@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("activation design.tsv --contrast task-rest --no-realign -o out", "mask.nii.gz"),
        ("realign s0.nii.gz s1.nii.gz -o out", "s1.nii.gz"),
        ("normalise s0.nii.gz s1.nii.gz --model rigid -o out", "template.nii.gz"),
    ],
)
def test_a_folder_of_results_keeps_a_users_file(cli, cases, command, name):
    for path in (cases / "brain/zeros-outside-view").iterdir():
        Path(path.name).symlink_to(path)
    IMAGE.save(Path("out", name))
    assert f"{name}: emitomo did not write" in refusal(cli, command)
    Path("out", name).unlink()
    assert [cli(command)[0] for _ in range(2)] == [0, 0]


def test_a_checkpoint_does_not_replace_another_file():
    np.savez("out/a.npz", mine=[1])
    before = contents()
    scan = emitomo.read_spect(sorted(Path("v1").glob("orbit-*.hs")), geometry="v1/scanner.toml")
    with pytest.raises(FileError, match="not a checkpoint"):
        emitomo.osem(scan, grid=Grid.centred(8, 2), subsets=1, checkpoint="out/a.npz")
    assert contents() == before


WRITERS = dict.fromkeys(("hv", "npy", "dcm", "nii", "nii.gz"), IMAGE.save) | {
    "tsv": lambda path: emitomo.write_table([{"a": n} for n in range(2000)], path),
    "png": lambda path: emitomo.show(IMAGE, path),
    "pdf": lambda path: emitomo.show(IMAGE, path),
    "npz": lambda path: Checkpoint(path, {}).save(1, {"image": IMAGE.data}, {}),
    "hs": lambda path: emitomo.convert("v1/orbit-1.hs", path),
}


@contextmanager
def largest_file(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("share", [0.3, 0.99])
@pytest.mark.parametrize("ending", WRITERS)
def test_a_write_without_room_names_the_cause(ending, share):
    WRITERS[ending](path := Path(f"out/a.{ending}"))
    before = contents()
    size = int(share * max(map(len, before.values())))
    with pytest.raises(FileError, match=r"out/a\..*\(File too large\)$"), largest_file(size):
        WRITERS[ending](path)
    assert contents() == before


def test_a_disk_that_is_found_full_only_on_flushing(monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(FileError, match=r"a\.nii: the disk is full"):
        IMAGE.save("out/a.nii")
    assert not contents()
