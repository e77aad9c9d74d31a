"""Ranks that own blocks of the image, shares of the data, or whole frames."""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import emitomo
from conftest import thorough
from emitomo._pet.event_loading import find_share, load
from emitomo._pet.list_mode import frame_of
from own_parts import block_jobs
from pet_scenes import share_jobs

JOBS = Path(__file__).with_name("mpi_jobs.py")
only_mpich = pytest.mark.skipif("EMITOMO_TEST_MPIEXEC" in os.environ, reason="MPICH's settings")
pytestmark = pytest.mark.filterwarnings("ignore::emitomo.EmitomoWarning")  # of random counts


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_json(name):
    return json.loads(Path(name).read_text())


@cache
def serial(name, **changes):
    method, options = block_jobs()[name]
    return method(**options | changes).data


@pytest.mark.parametrize(("ranks", "nodes"), [(2, 1), (3, 3), (5, 2), (7, 7), (16, 4)], ids=str)
def test_blocks_are_the_default_and_give_the_serial_bits(mpiexec, ranks, nodes):
    mpiexec(ranks, JOBS, "blocks", MPIR_CVAR_NUM_CLIQUES=str(nodes))
    for name in block_jobs():
        assert read_json(f"{name}-0.json")["parameters"]["decomposition"] == "blocks"
        assert serial(name).any()
        for rank in range(ranks):
            assert np.array_equal(np.load(f"{name}-{rank}.npy"), serial(name)), name


@thorough
@only_mpich
@pytest.mark.skipif(not Path("/proc/net/dev").exists(), reason="it needs Linux's counters")
def test_a_run_over_tcp_sends_what_its_record_says(mpiexec):
    def loopback_bytes():
        lines = Path("/proc/net/dev").read_text().splitlines()
        return next(int(line.split(":")[1].split()[0]) for line in lines if " lo:" in line)

    tcp = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
    before = loopback_bytes()
    mpiexec(2, JOBS, "blocks", MPIR_CVAR_NOLOCAL="1", **tcp)
    records = [read_json(f"{name}-0.json") for name in block_jobs()]
    counted = sum(rank["bytes_received"] for each in records for rank in each["per_rank"])
    assert loopback_bytes() - before > counted > 10**6
    assert all(np.array_equal(np.load(f"{name}-1.npy"), serial(name)) for name in block_jobs())


@thorough
def test_a_slow_rank_hands_over_blocks_and_the_bits_stay(mpiexec):
    mpiexec(2, JOBS, "slow_second_owner")
    expected = {"whole model True": 30, "whole model False": 60, "prior True": 30}
    assert read_json("rank-1.json") == pytest.approx(expected, abs=4)
    for key in expected:
        assert np.array_equal(np.load(f"{key}-1.npy"), serial(key.rpartition(" ")[0]))


@thorough
def test_a_checkpoint_resumes_on_other_ranks(mpiexec):
    mpiexec(2, JOBS, "blocks_from_checkpoint", 1)
    mpiexec(3, JOBS, "blocks_from_checkpoint", 3)
    for name in ("whole model", "prior"):
        assert read_json(f"{name}-0.json")["resumed_after_iteration"] == 1
        assert np.array_equal(np.load(f"{name}-2.npy"), serial(name, iterations=3))


@pytest.fixture(scope="module")
def pet():
    return share_jobs()


@thorough
def test_pet_ranks_hold_shares_and_give_the_serial_image(mpiexec, pet):
    mpiexec(3, JOBS, "shares", MPIR_CVAR_NUM_CLIQUES="2")
    for name, (method, scan, options) in pet.items():
        steps = []
        alone = method(scan, callback=steps.append, **options)
        record, difference = (
            read_json(f"{name}-0.json"),
            emitomo.compare(np.load(f"{name}-2.npy"), alone),
        )
        assert record["parameters"]["decomposition"] == "data"
        assert record["acquisition"]["prompts"] == alone.record["acquisition"]["prompts"]
        assert difference.rms_error_percent < (0.1 if "prior" in name else 0.001), name
        likelihoods = [step.log_likelihood for step in steps]
        assert record["log_likelihood"] == pytest.approx(
            likelihoods, rel=1e-3 if "prior" in name else 1e-6
        )
        for rank in range(3):
            assert max(read_json(f"rank-{rank}.json")[name]) < 0.35 * scan.counts.size


@pytest.mark.parametrize("count", [0, 1, 239, 241, 5000])
@pytest.mark.parametrize("ranks", [2, 7])
def test_shares_of_events_make_up_the_serial_subsets(pet, count, ranks):
    scan = pet["events"][1]
    frame = frame_of(scan.replace(events=scan.events[:count]))
    parts = [load(frame, "none", find_share(frame, rank, ranks))[0] for rank in range(ranks)]
    whole = load(frame, "none")[0]
    assert np.array_equal(
        np.concatenate([whole[:0], *(p for p in parts if p.any())]), whole[: count and None]
    )


@thorough
def test_the_command_keeps_only_a_share_of_a_sinogram(mpiexec, pet):
    scan = pet["sinograms"][1]
    scan.save("scan.hs")
    mpiexec(
        3,
        JOBS,
        "command_that_reports_sinograms",
        "recon",
        "scan.hs",
        "--shape",
        21,
        21,
        11,
        "-o",
        "out.nii",
    )
    assert read_json("out.json")["parameters"]["decomposition"] == "data"
    assert read_json("rank-1.json") == read_json("rank-2.json") == scan.counts.size / 3


@thorough
@pytest.mark.parametrize("ranks", [2, 5])
def test_frames_are_dealt_whole(mpiexec, cli, pet, ranks):
    pet["events"][1].save("events.npy")
    recon = "recon events.npy --frames 2 0.001 2.999 --shape 21 21 11 --voxel-size 6.8 6.8 3.5"
    _, _, warnings = cli(recon, "--subsets 8 --algorithm map --iterations 2 -o serial.nii")
    done = mpiexec(
        ranks,
        "-m",
        "emitomo",
        *recon.split(),
        "--subsets",
        8,
        "--algorithm",
        "map",
        "--iterations",
        2,
        "-o",
        "out.nii",
    )
    assert set(done.stderr.splitlines()) == set(warnings.splitlines())
    record = read_json("out.json")
    assert (record["parameters"]["decomposition"], record["ranks"]) == ("frames", ranks)
    ours, alone = (emitomo.read_dynamic(f"{name}.nii").data for name in ("out", "serial"))
    assert np.array_equal(ours[..., 2], alone[..., 2])  # which had one rank
    assert np.linalg.norm(ours - alone) < (0.01 if ranks > 3 else 1e-30) * np.linalg.norm(alone)


@thorough
def test_a_division_that_a_scan_cannot_have_is_named(mpiexec, pet):
    pet["sinograms"][1].save("scan.hs")
    recon = "recon scan.hs --shape 21 21 11 --decomposition blocks -o out.nii"
    done = mpiexec(2, "-m", "emitomo", *recon.split())
    assert "cannot be divided by blocks, so --decomposition is slabs" in done.stderr
