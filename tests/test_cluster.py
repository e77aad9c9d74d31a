"""Real MPI jobs. EMITOMO_TEST_MPIEXEC names another launcher than the one beside Python."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import emitomo
from conftest import thorough
from emitomo._cluster.balance import deal, divide
from emitomo._core.machine import usable_cores
from own_parts import penalised_jobs
from pet_scenes import pet_jobs
from scenes import GRID, PHANTOM, quantitative_jobs, small_geometry

JOBS = Path(__file__).with_name("mpi_jobs.py")
RECON = shlex.split(
    "recon orbit-1.hs orbit-2.hs --geometry scanner.toml --like truth.hv -o out.nii"
)
COMMAND = ["-m", "emitomo", *RECON]
BY_BLOCKS = [
    *RECON[:5],
    *shlex.split("--shape 96 9 9 --voxel-size 0.3 --projector sheets -o a.nii"),
]
# MPICH then takes odd and even ranks to be on two nodes.
TWO_NODES = {"MPIR_CVAR_NUM_CLIQUES": "2"}


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    scan = emitomo.simulate.spect_scan(PHANTOM, small_geometry(), total_counts=1e6)
    scan.save(tmp_path)
    PHANTOM.image(GRID).save("truth.hv")
    return scan


def read_json(name):
    return json.loads(Path(name).read_text())


def our_lines(done):
    assert "Traceback" not in done.stderr
    return [line for line in done.stderr.splitlines() if line.startswith("emitomo:")]


@pytest.mark.parametrize(
    ("ranks", "nodes"), [(1, 1), (2, 1), (3, 1), (7, 1), (2, 2), (5, 2)], ids=str
)
def test_slabs_give_the_serial_bits_and_views_the_serial_image(scan, mpiexec, ranks, nodes):
    if nodes == 2 and "EMITOMO_TEST_MPIEXEC" in os.environ:
        pytest.skip("only MPICH emulates nodes")
    jobs = {
        "slabs": ("osem", {}),
        "two-views-a-subset": ("osem", {"subsets": 24, "iterations": 1, "threads": 2}),
        "empty-slabs": ("mlem", {"iterations": 2, "support_radius_mm": 1.5}),
        "fdk": ("fdk", {}),
        "views": ("osem", {"decomposition": "views"}),
        "views-idle-ranks": ("osem", {"decomposition": "views", "subsets": 24, "iterations": 1}),
    }
    Path("jobs.json").write_text(json.dumps(jobs))
    mpiexec(ranks, JOBS, "reconstruct", **TWO_NODES if nodes == 2 else {})
    for name, (method, options) in jobs.items():
        serial = getattr(emitomo, method)(scan, grid=GRID, **options | {"threads": 1})
        first, *others = (emitomo.read_image(f"{name}-{rank}.npy") for rank in range(ranks))
        assert all(np.array_equal(first.data, other.data) for other in others)
        difference = emitomo.compare(first, serial)
        assert difference.identical or name.startswith("views"), name
        assert difference.max_relative_error_percent <= 0.001, name
        assert len({rank["node"] for rank in read_json(f"{name}-0.json")["per_rank"]}) == nodes


@thorough
def test_every_term_of_the_model_gives_the_serial_bits(mpiexec):
    mpiexec(3, JOBS, "whole_models")
    for name, (scan, options) in quantitative_jobs().items():
        serial = emitomo.osem(scan, **options)
        slabs, views = (emitomo.read_image(f"{name}-{way}.npy") for way in ("slabs", "views"))
        assert np.array_equal(slabs.data, serial.data), name
        assert emitomo.compare(views, serial).max_relative_error_percent <= 0.001, name


@thorough
def test_pet_gives_the_serial_bits(mpiexec):
    mpiexec(3, JOBS, "pet")
    for name, (method, scan, options) in pet_jobs().items():
        difference = emitomo.compare(emitomo.read_image(f"{name}.npy"), method(scan, **options))
        assert difference.identical or "views" in name, name
        assert difference.max_relative_error_percent <= 0.001, name


@thorough
def test_any_prior_gives_the_serial_bits(scan, mpiexec):
    mpiexec(3, JOBS, "penalised")
    jobs = penalised_jobs(scan)
    for name, options in (jobs | {"resumed": jobs["ours"] | {"iterations": 6}}).items():
        serial = emitomo.reconstruct(**options)
        for rank in range(3):
            difference = emitomo.compare(np.load(f"{name}-{rank}.npy"), serial)
            assert difference.identical or "views" in name, name
            assert difference.rms_error_percent < 0.01, name
    assert read_json("resumed-0.json")["resumed_after_iteration"] == 3


@thorough
def test_the_two_orbit_data_on_three_ranks(data, mpiexec, cli):
    folder = data / "two-orbit"
    recon = ["recon", folder / "orbit-1.hs", folder / "orbit-2.hs", "--geometry"]
    recon += [folder / "scanner.toml", "--like", folder / "truth.hv", "--no-blur"]
    assert cli(*recon, "-o serial.nii")[0] == 0
    for name in ("auto", "slabs", "views"):
        mpiexec(3, "-m", "emitomo", *recon, "--decomposition", name, "-o", f"{name}.nii")
    assert read_json("auto.json")["parameters"]["decomposition"] == "blocks"
    assert Path("auto.nii").read_bytes() == Path("serial.nii").read_bytes()
    assert Path("slabs.nii").read_bytes() == Path("serial.nii").read_bytes()
    errors = json.loads(cli("compare views.nii serial.nii --json")[1])
    assert errors["max_relative_error_percent"] <= 0.001


def test_views_are_dealt_as_in_table_2():
    first_subset = emitomo.SpectProjector(small_geometry(120), GRID).subsets(8)[0]
    owners = deal(30, np.full(7, 1 / 7))
    table = [
        [(view % 120 + 1, view // 120 + 1) for view in first_subset[owners == pc]]
        for pc in range(7)
    ]
    assert table == [
        [(1, 1), (57, 1), (113, 1), (49, 2), (105, 2)],
        [(9, 1), (65, 1), (1, 2), (57, 2), (113, 2)],
        [(17, 1), (73, 1), (9, 2), (65, 2)],
        [(25, 1), (81, 1), (17, 2), (73, 2)],
        [(33, 1), (89, 1), (25, 2), (81, 2)],
        [(41, 1), (97, 1), (33, 2), (89, 2)],
        [(49, 1), (105, 1), (41, 2), (97, 2)],
    ]


def test_a_seventh_rank_lightens_slabs_but_not_views():
    projector = emitomo.SpectProjector(
        emitomo.simulate.two_orbit_geometry(), emitomo.Grid.centred(128, 0.5), sheets=False
    )
    costs = projector._column_costs()[projector.subsets(8)[0]].ravel()
    six, seven = (divide(costs, np.full(n, 1 / n))[1].max() for n in (6, 7))
    assert seven / six == pytest.approx(6 / 7, abs=0.01)
    assert [np.bincount(deal(30, np.full(n, 1 / n))).max() for n in (6, 7)] == [5, 5]


@thorough
def test_a_slow_rank_gets_less_work(scan, mpiexec):
    mpiexec(2, JOBS, "slow_second_rank")
    fast, slow = read_json("rank-0.json"), read_json("rank-1.json")
    shares = {key: slow[key] / (slow[key] + fast[key]) for key in fast}
    expected = {"slabs True": 0.25, "slabs False": 0.5, "views True": 0.25, "views False": 0.5}
    assert shares == pytest.approx(expected, abs=0.04)
    assert np.array_equal(np.load("slabs True.npy"), emitomo.osem(scan, grid=GRID, subsets=3).data)


@thorough
def test_slabs_share_out_the_sensitivities(mpiexec):
    mpiexec(3, JOBS, "sensitivity_sizes")
    sizes = [read_json(f"rank-{rank}.json") for rank in range(3)]
    assert sum(sizes) == 8 * 4 * GRID.size
    assert max(sizes) < 0.45 * sum(sizes)


@thorough
def test_communicators_work_side_by_side(scan, mpiexec):
    mpiexec(4, JOBS, "halves")
    for rank in range(4):
        serial = emitomo.osem(scan, grid=GRID, subsets=2 + rank % 2)
        assert np.array_equal(np.load(f"{rank}.npy"), serial.data)


@thorough
def test_rank_0_alone_speaks_and_the_ranks_share_the_cores(mpiexec):
    done = mpiexec(2, *COMMAND, "--log-likelihood")
    assert (len(done.stdout.splitlines()), done.stderr) == (3, "")
    record = read_json("out.json")
    assert [rank["rank"] for rank in record["per_rank"]] == [0, 1]
    assert sum(rank["threads"] for rank in record["per_rank"]) <= max(2, len(usable_cores()))
    for rank in record["per_rank"]:
        assert min(rank["seconds"][name] for name in ("compute", "communication", "waiting")) > 0
    assert mpiexec(2, "-m", "emitomo", "info", "out.nii").stdout.count("NIfTI") == 1


@thorough
def test_an_exception_on_one_rank_is_raised_on_all(mpiexec):
    mpiexec(3, JOBS, "failures")
    outcomes = [read_json(f"rank-{rank}.json") for rank in range(3)]
    assert outcomes[0][0].startswith("InputError: rank 2: iterations must be")
    assert outcomes[0][1] == "ZeroDivisionError: division by zero"
    assert outcomes[1][1] == "EmitomoError: rank 0: ZeroDivisionError: division by zero"
    assert all("differ in their counts" in each[2] and each[3] == "done" for each in outcomes)


@thorough
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([*COMMAND, "--support", "gone.nii"], "gone.nii: No such file"),
        ([*COMMAND, "--iterations", "x"], "invalid int"),
        ([*COMMAND, "-o", "truth.hv"], "would overwrite an input"),
        ([JOBS, "command_with_fault", "raise", *RECON], "rank 1: MemoryError: no room"),
        ([JOBS, "command_with_fault", "stall", *RECON], "rank 1: MemoryError: no room"),
        ([JOBS, "command_with_fault", "interrupt", *RECON], "interrupted"),
        ([JOBS, "command_with_fault", "raise", *BY_BLOCKS], "rank 1: MemoryError: no room"),
        ([JOBS, "command_with_early_fault", *RECON], "rank 1: MemoryError: no room"),
    ],
    ids=[
        "missing file",
        "wrong option",
        "rank 0",
        "rank 1",
        "others stalled",
        "interrupt",
        "blocks",
        "early",
    ],
)
def test_a_failure_ends_the_job_with_one_message(mpiexec, arguments, cause):
    before = set(Path().iterdir())
    (line,) = our_lines(mpiexec(3, *arguments, check=False))
    assert cause in line
    assert set(Path().iterdir()) == before


@thorough
def test_a_killed_job_resumes_to_the_same_bits_on_other_ranks(scan, mpiexec):
    options = ["--iterations", "3", "--checkpoint", "state.npz"]
    mpiexec(2, JOBS, "command_with_fault", "kill", *RECON, *options, check=False)
    assert not list(Path().glob("*out*"))
    mpiexec(3, *COMMAND, *options)
    assert read_json("out.json")["resumed_after_iteration"] == 1
    whole = emitomo.osem(scan, grid=emitomo.read_grid("truth.hv"), iterations=3)
    assert np.array_equal(emitomo.read_image("out.nii").data, whole.data)


@thorough
@pytest.mark.parametrize("fault", ["no mpi4py", "no library"])
def test_without_mpi_the_launcher_is_told_what_to_install(mpiexec, fault):
    hide = "sys.modules['mpi4py'] = None; " if fault == "no mpi4py" else ""
    code = f"import sys; {hide}from emitomo._cli.main import main; sys.exit(main())"
    (line,) = our_lines(mpiexec(2, "-c", code, *RECON, check=False, MPI4PY_LIBMPI="/no/libmpi.so"))
    assert "emitomo[mpi]" in line
    assert not Path("out.nii").exists()


def test_a_launcher_of_another_mpi_is_noticed(launcher):
    environment = os.environ | {"MV2_COMM_WORLD_RANK": "0", "MV2_COMM_WORLD_SIZE": "4"}
    done = subprocess.run(
        [sys.executable, *COMMAND], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, "another MPI" in done.stderr) == (1, True)


@thorough
def test_a_serial_run_never_loads_mpi():
    code = "import sys, emitomo._cli.main as m; sys.exit(m.main() or 'mpi4py' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, *RECON], capture_output=True).returncode == 0
