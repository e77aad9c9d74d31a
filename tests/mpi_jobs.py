"""Programs that test_cluster.py runs under mpiexec: python mpi_jobs.py NAME FOLDER."""

import gc
import json
import os
import signal
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

import emitomo
from emitomo._core.acquisition import Acquisition
from emitomo._core.poisson import PoissonModel
from emitomo._spect.sheets.kernel import SheetKernel
from own_parts import block_jobs, penalised_jobs
from pet_scenes import pet_jobs, share_jobs
from scenes import GRID, quantitative_jobs

COMM = MPI.COMM_WORLD


def read_scan():
    return emitomo.read_spect(sorted(Path().glob("orbit-*.hs")), geometry="scanner.toml")


def report(value):
    Path(f"rank-{COMM.rank}.json").write_text(json.dumps(value))


def reconstruct():
    """Every rank stores what it got, for each set of arguments in jobs.json."""
    for name, (method, options) in json.loads(Path("jobs.json").read_text()).items():
        image = getattr(emitomo, method)(read_scan(), grid=GRID, comm=COMM, **options)
        image.save(f"{name}-{COMM.rank}.npy")


def whole_models():
    for name, (scan, options) in quantitative_jobs().items():
        for decomposition in ("slabs", "views"):
            image = emitomo.osem(scan, comm=COMM, decomposition=decomposition, **options)
            if COMM.rank == 0:
                image.save(f"{name}-{decomposition}.npy")


def pet():
    for name, (method, scan, options) in pet_jobs().items():
        image = method(scan, comm=COMM, **options)
        if COMM.rank == 0:
            image.save(f"{name}.npy")


def penalised():
    jobs = penalised_jobs(read_scan())
    for name, options in jobs.items():
        emitomo.reconstruct(comm=COMM, **options).save(f"{name}-{COMM.rank}.npy")
    for iterations in (3, 6):
        options = jobs["ours"] | {"iterations": iterations, "checkpoint": "state.npz"}
        emitomo.reconstruct(comm=COMM, **options).save(f"resumed-{COMM.rank}.npy")


def blocks():
    for name, (method, options) in block_jobs().items():
        method(comm=COMM, **options).save(f"{name}-{COMM.rank}.npy")


def blocks_from_checkpoint():
    for name, (method, options) in block_jobs().items():
        if name in ("whole model", "prior"):
            saving = {"iterations": int(sys.argv[2]), "checkpoint": f"{name}.npz"}
            method(comm=COMM, **options | saving).save(f"{name}-{COMM.rank}.npy")


def slow_second_owner():
    """Counts the planes that each rank ends with. Rank 1's clock makes it three times slower."""
    clock, planes, back = [0.0], {}, SheetKernel.from_patches
    time.perf_counter = lambda: clock[0]

    def counted(self, buffer, views, starts, slab, first, add=False):
        planes[key] = len(slab)
        clock[0] += 1e-6 * len(slab) * len(views) * (1 + 2 * COMM.rank)
        back(self, buffer, views, starts, slab, first, add)

    SheetKernel.from_patches = counted
    for name, balance in (("whole model", True), ("whole model", False), ("prior", True)):
        (method, options), key = block_jobs()[name], f"{name} {balance}"
        method(comm=COMM, balance=balance, **options).save(f"{key}-{COMM.rank}.npy")
    report(planes)


def shares():
    """Reports the sizes of the arrays that each rank's model holds."""
    sizes, sensitivity = {}, PoissonModel.sensitivity

    def watched(self, views):
        held = self.likelihood.counts, self.likelihood.efficiencies, self.likelihood.background
        sizes[name] = [each.size for each in held]
        return sensitivity(self, views)

    PoissonModel.sensitivity = watched
    for name, (method, scan, options) in share_jobs().items():
        values = []
        image = method(scan, comm=COMM, callback=partial(note_likelihood, values), **options)
        image.record["log_likelihood"] = values
        image.save(f"{name}-{COMM.rank}.npy")
    report(sizes)


def note_likelihood(values, iteration):
    values.append(iteration.log_likelihood)


def command_that_reports_sinograms():
    """The command line. It reports the bins of the scans that are alive in the first update."""
    from emitomo._cli.main import main
    from emitomo._recon.em import OrderedSubsets

    update = OrderedSubsets.update

    def watched(*arguments):
        OrderedSubsets.update = update
        report(sum(each.counts.size for each in gc.get_objects() if isinstance(each, Acquisition)))
        update(*arguments)

    OrderedSubsets.update = watched
    sys.exit(main(sys.argv[2:]))


def pet_after_rank_0_alone():
    method, scan, options = pet_jobs()["events"]
    if COMM.rank == 0:
        method(scan, **options).save("alone.npy")
    for turn in range(2):
        method(scan, comm=COMM, **options).save(f"{turn}-{COMM.rank}.npy")


def halves():
    half = COMM.Split(COMM.rank % 2)
    emitomo.osem(read_scan(), grid=GRID, comm=half, subsets=2 + COMM.rank % 2).save(
        f"{COMM.rank}.npy"
    )


def slow_second_rank():
    """Counts the work that each rank is given. Rank 1's clock makes it look three times slower."""
    projector, clock, work = emitomo.SpectProjector, [0.0], {}
    adjoint, time.perf_counter = projector._adjoint, lambda: clock[0]

    def counted(self, data, views, slab, first_plane):
        amount = len(views) * int(self.support[first_plane : first_plane + len(slab)].sum())
        work[key] = amount
        clock[0] += 1e-9 * amount * (1 + 2 * COMM.rank)
        adjoint(self, data, views, slab, first_plane)

    projector._adjoint = counted
    for decomposition in ("slabs", "views"):
        for balance in (True, False):
            key = f"{decomposition} {balance}"
            options = {"decomposition": decomposition, "balance": balance, "subsets": 3}
            emitomo.osem(read_scan(), grid=GRID, comm=COMM, **options).save(f"{key}.npy")
    report(work)


def failures():
    """One rank after another fails, and the communicator stays usable."""
    scan, outcomes = read_scan(), []
    other = emitomo.SpectScan(scan.counts + COMM.rank, scan.geometry)
    for arguments in (
        {"iterations": 0 if COMM.rank == 2 else 1},
        {"callback": lambda _: 1 / 0, "decomposition": "views"},
        {"scan": other},
        {},
    ):
        try:
            emitomo.osem(**{"scan": scan, "grid": GRID, "comm": COMM} | arguments)
            outcomes.append("done")
        except Exception as error:
            outcomes.append(f"{type(error).__name__}: {error}")
    report(outcomes)


def command_with_fault():
    """The command line, with rank 1 struck in its 20th back-projection."""
    from emitomo._cli.main import main

    owner, name = emitomo.SpectProjector, "_adjoint"
    if "sheets" in sys.argv:
        owner, name = SheetKernel, "from_patches"
    fault, adjoint, calls = sys.argv[2], getattr(owner, name), []

    def faulty(*arguments):
        calls.append(1)
        if len(calls) == 20 and COMM.rank == 1:
            if fault == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            raise KeyboardInterrupt if fault == "interrupt" else MemoryError("no room")
        if len(calls) == 20 and fault == "stall":
            time.sleep(600)
        adjoint(*arguments)

    setattr(owner, name, faulty)
    # Balancing may take all work from a rank that the machine holds up, and then none is struck.
    sys.exit(main([*sys.argv[3:], "--no-balance"]))


def command_with_early_fault():
    """The command line, with rank 1 struck after the inputs are read, and before it joins in."""
    from emitomo._cli.main import main

    def faulty(*_, **__):
        raise MemoryError("no room")

    if COMM.rank == 1:
        emitomo.osem = faulty
    sys.exit(main(sys.argv[2:]))


def sensitivity_sizes():
    from emitomo._recon.em import OrderedSubsets

    update, sizes = OrderedSubsets.update, []

    def watched(self, *arguments):
        sizes.append(sum(each.nbytes for each in self.sensitivities))
        update(self, *arguments)

    OrderedSubsets.update = watched
    emitomo.osem(read_scan(), grid=GRID, comm=COMM, balance=False)
    report(int(np.max(sizes)))


globals()[sys.argv[1]]()
