"""Programs that test_threads.py runs: python thread_jobs.py NAME."""

import hashlib
import json
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import emitomo._kernels  # first, as on the command line: its OpenMP runtime pins this thread

# isort: split
import numpy as np
from threadpoolctl import threadpool_info

from emitomo._core.threads import in_threads
from scenes import small_geometry

GRID = emitomo.Grid.centred(16, 2.0)


def reconstruct(**options):
    geometry, counts = small_geometry(4, (0,)), np.random.default_rng(0).poisson(20, (4, 40, 44))
    return emitomo.osem(emitomo.SpectScan(counts, geometry), grid=GRID, subsets=2, **options)


def threads():
    return [int(each.name) for each in Path("/proc/self/task").iterdir()]


def cores(thread=0):
    return sorted(os.sched_getaffinity(thread))


def work(_=None):
    before = set(threads())
    image = hashlib.sha256(reconstruct(threads=2).data).hexdigest()
    new_threads = len(set(threads()) - before)
    x, y, z = GRID.coordinates()
    a, b = (np.exp(-((x - k) ** 2) / 50 - y**2 / 30 - z**2 / 75) for k in (0, 3))
    images = [emitomo.Image(each, GRID) for each in (a, b)]
    found = emitomo.realign(images, cost="mutual-information", threads=2)
    return {"image": image, "new_threads": new_threads, "shift_mm": found[1].motion()["x_mm"]}


def forked():
    before = work()
    with multiprocessing.get_context("fork").Pool(2, maxtasksperchild=1) as pool:
        children = pool.map_async(work, range(2), 1).get(60)
    return [before, *children, work()]


def bound():
    def worker(_):
        reconstruct(threads=1)
        return cores()

    count = reconstruct().record["threads"]
    child = subprocess.check_output(
        [sys.executable, "-c", "import os; print(sorted(os.sched_getaffinity(0)))"]
    )
    return {
        "threads": count,
        "pinned": [cores(each)[0] for each in threads() if len(cores(each)) == 1],
        "blas": [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"],
        "worker": in_threads(worker, [0], None)[0],
        "main": cores(),
        "child": json.loads(child),
    }


def ranks():
    from mpi4py.MPI import COMM_WORLD

    count = reconstruct(comm=COMM_WORLD).record["threads"]
    return COMM_WORLD.gather([count, min(map(cores, threads()), key=len)])


if result := globals()[sys.argv[1]]():
    print(json.dumps(result))
