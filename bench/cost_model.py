"""A cost model of OSEM 2 x 8 on 240 views: its check against runs, and a projection."""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

import emitomo
import harness

SUBSETS, UPDATES, VIEWS = 8, 16, 30
SCHEMES = ("slabs", "views")


@dataclass(frozen=True)
class Job:
    """Seconds on one core, for one subset unless said otherwise."""

    forward: float
    back: float
    repeated: float = 0.0  # in a step of slabs, what each rank does whatever its share
    setup: float = 0.0  # once, on each rank
    image_bytes: int = 4 * 128**3
    view_bytes: int = 4 * 128**2
    sensitivities: int = SUBSETS

    def compute(self, scheme: str, ranks: int, threads: int = 1) -> float:
        """On the busiest rank."""
        shared = UPDATES * self.forward + (UPDATES + self.sensitivities) * self.back
        if scheme == "views":
            return self.setup + shared * math.ceil(VIEWS / ranks) / VIEWS / threads
        repeated = (UPDATES + self.sensitivities) * self.repeated
        return self.setup + (repeated + (shared - repeated) / ranks) / threads

    def bytes_received(self, scheme: str, nodes: int) -> float:
        """By a node of one rank, without any that balancing moves."""
        foreign = (nodes - 1) / nodes
        if scheme == "views":
            return foreign * 2 * self.image_bytes * (UPDATES + self.sensitivities)
        views = UPDATES * (VIEWS + nodes - 1) * self.view_bytes
        return foreign * ((UPDATES + 2) * self.image_bytes + views)

    def seconds(self, scheme: str, nodes: int, bytes_per_second: float, threads: int = 1) -> float:
        travel = self.bytes_received(scheme, nodes) / bytes_per_second
        return self.compute(scheme, nodes, threads) + travel


def timed(job: Callable[[], object]) -> float:
    times = []
    for _ in range(9):
        began = time.perf_counter()
        job()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def measure() -> Job:
    geometry, grid = emitomo.simulate.two_orbit_geometry(), emitomo.Grid.centred(128, 0.5)
    scan = emitomo.SpectScan(np.ones(geometry.shape), geometry)
    projector, image = scan.projector(grid, threads=1), np.ones(grid.shape, np.float32)
    views = projector.subsets(SUBSETS)[0]
    data = projector.forward(image, views=views)
    return Job(
        forward=timed(lambda: projector.forward(image, views=views)),
        back=timed(lambda: projector.adjoint(data, views=views, out=image)),
        repeated=timed(lambda: projector._adjoint(data, views, image[:1], 0)),
        setup=timed(lambda: (scan.projector(grid), projector._column_costs())),
    )


def check(data, rounds: int) -> Job:
    """More ranks than cores take turns, so their processor time is compared, not the clock's."""
    print("| Scheme | Ranks | Model (s) | Measured (s) | Model (MB) | Counted (MB) |")
    print("|---|---|---|---|---|---|")
    jobs = []
    for scheme, ranks in [("slabs", 1), *((s, n) for s in SCHEMES for n in (2, 3, 6, 7))]:
        arguments = [*harness.two_orbit_arguments(data), "--threads", 1, "--no-balance"]
        predicted, measured = [], []
        for _ in range(rounds):
            jobs.append(job := measure())
            record, _ = harness.recon_record(
                [*arguments, "--decomposition", scheme],
                (harness.MPIEXEC, "-n", ranks),
                MPIR_CVAR_NUM_CLIQUES=str(ranks),  # MPICH then takes each rank for a node
            )
            predicted.append(job.compute(scheme, ranks))
            measured.append(max(rank["seconds"]["compute_cpu"] for rank in record["per_rank"]))
        counted = statistics.mean(rank["bytes_received"] for rank in record["per_rank"])
        print(
            f"| {scheme} | {ranks} | {statistics.median(predicted):.2f} "
            f"| {statistics.median(measured):.2f} "
            f"| {job.bytes_received(scheme, ranks) / 1e6:.0f} | {counted / 1e6:.0f} |"
        )
    return sorted(jobs, key=lambda job: job.forward)[len(jobs) // 2]


def main() -> None:
    options = harness.parse_options(__doc__)
    job = check(options.data, options.rounds)

    paper = Job(forward=3258 / UPDATES / 2, back=3258 / UPDATES / 2, sensitivities=0)
    six, seven = (paper.seconds("views", pcs, 125e6) for pcs in (6, 7))
    print("\nThe paper's cluster, from 3258 s on one PC and 1 Gbit/s:")
    print(f"six PCs {six:.0f} s (it measured 602), seven {seven:.0f} s (it found no gain)")
    print(f"seven with slabs {paper.seconds('slabs', 7, 125e6):.0f} s")

    large = replace(
        job,
        forward=64 * job.forward,
        back=64 * job.back,
        repeated=16 * job.repeated,
        setup=64 * job.setup,
        image_bytes=64 * job.image_bytes,
        view_bytes=16 * job.view_bytes,
    )
    print("\nA projection, not a measurement: 512^3 voxels, 512^2 pixels, 8 cores a node, 10 GB/s")
    print("| Nodes | slabs (s) | views (s) |\n|---|---|---|")
    for nodes in (1, 4, 16, 64):
        slabs, views = (large.seconds(scheme, nodes, 10e9, threads=8) for scheme in SCHEMES)
        print(f"| {nodes} | {slabs:.1f} | {views:.1f} |")


if __name__ == "__main__":
    main()
