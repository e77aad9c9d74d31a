"""Threads after a fork, and under OpenMP's binding. Each job is a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from conftest import thorough

JOBS = Path(__file__).with_name("thread_jobs.py")
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
pytestmark = pytest.mark.skipif(len(CORES) < 2, reason="needs Linux, and two cores")


@pytest.fixture(autouse=True)
def _default_threads(monkeypatch):
    for name in ("OMP_NUM_THREADS", "OMP_PROC_BIND", "OMP_PLACES", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)


def run(job, **environment):
    command = [sys.executable, JOBS, job]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)


@thorough
def test_a_forked_child_reconstructs_and_registers_with_threads():
    before, *children, after = run("forked", OPENBLAS_NUM_THREADS="1")
    assert [each["image"] for each in (*children, after)] == [before["image"]] * 3
    for child in children:
        assert child["new_threads"] == 1
        assert child["shift_mm"] == pytest.approx(before["shift_mm"], abs=0.05)


@pytest.mark.parametrize(
    "binding", [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "threads", "OMP_PROC_BIND": "close"}]
)
def test_every_core_is_used_under_binding(binding):
    found = run("bound", **binding)
    assert found["threads"] == len(CORES)
    assert found["main"] == found["worker"] == found["child"] == CORES
    assert sorted(found["pinned"]) == CORES[1:]
    assert min(found["blas"]) > 1


@thorough
def test_ranks_that_share_cores_are_not_pinned_to_the_first(mpiexec):
    done = mpiexec(2, JOBS, "ranks", OMP_PROC_BIND="true")
    assert json.loads(done.stdout) == [[len(CORES) // 2, CORES]] * 2
