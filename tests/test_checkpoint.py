import json

import numpy as np
import pytest

import emitomo
from emitomo import FileError, Grid, SpectScan
from scenes import GRID, PHANTOM, small_geometry


@pytest.fixture(scope="module")
def scan():
    return emitomo.simulate.spect_scan(PHANTOM, small_geometry(), total_counts=1e6)


@pytest.fixture
def saved(scan, tmp_path):
    emitomo.osem(scan, grid=GRID, iterations=2, checkpoint=tmp_path / "state")
    return tmp_path / "state"


@pytest.mark.parametrize("iterations", [2, 4])
def test_a_resumed_run_equals_an_unbroken_one(scan, saved, iterations):
    steps = []
    options = {"grid": GRID, "iterations": iterations}
    resumed = emitomo.osem(scan, checkpoint=saved, callback=steps.append, threads=3, **options)
    assert [step.number for step in steps] == list(range(3, iterations + 1))
    assert np.array_equal(resumed.data, emitomo.osem(scan, **options).data)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda scan: {"scan": SpectScan(scan.counts + 1, scan.geometry)}, "other counts;"),
        (
            lambda scan: {"scan": SpectScan(scan.counts, small_geometry(start_deg=1))},
            "other poses;",
        ),
        (
            lambda scan: {"scan": SpectScan(scan.counts, scan.geometry, view_seconds=2)},
            "other times",
        ),
        (lambda _: {"grid": Grid.centred(GRID.shape, 1.3)}, "other grid"),
        (lambda _: {"support_radius_mm": 9}, "other support;"),
        (lambda _: {"subsets": 4}, "other subsets;"),
        (lambda _: {"iterations": 1}, "after iteration 2"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(scan, saved, change, cause):
    before = saved.read_bytes()
    with pytest.raises(FileError, match=cause):
        emitomo.osem(**{"scan": scan, "grid": GRID, "checkpoint": saved} | change(scan))
    assert saved.read_bytes() == before


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-99], lambda b: b[:9000] + b"?" + b[9001:], lambda _: b"notes"]
)
def test_a_damaged_or_foreign_file_is_refused(scan, saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(FileError, match="damaged"):
        emitomo.osem(scan, grid=GRID, checkpoint=saved)


def test_a_newer_format_is_refused(scan, saved):
    stored = dict(np.load(saved))
    header = json.loads(stored["header"].item()) | {"format_version": 3}
    with saved.open("wb") as file:
        np.savez(file, image=stored["image"], header=json.dumps(header))
    with pytest.raises(FileError, match="newer emitomo"):
        emitomo.osem(scan, grid=GRID, checkpoint=saved)
